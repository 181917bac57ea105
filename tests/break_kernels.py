"""Break the kernels in one way at a time, in a copy of the package, and see that a test notices each."""

# ruff: noqa: E501

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
FAST_FORMS = "tests/kernels/test_fast_forms.py"
BREAKS = {
    "a sum takes half of its second term": ("kernels/cpu/formula.py", '"add": operator.add', '"add": lambda a, b: a + b / 2'),
    "the exponential is off in its fourth digit": ("kernels/cpu/functions.py", "0.693359375", "0.6934"),
    "rsqrt's gradient is 2% short": ("kernels/derivatives.py", "result * -0.5", "result * -0.49"),
    "a clamp passes no gradient": ("kernels/derivatives.py", "((b > a).where(0, grad), ", "(None, "),
    "a neighbour's gradient goes the wrong way": ("kernels/derivatives.py", "(-shift[0], -shift[1])", "(-shift[0], shift[1])"),
    "a chain drops earlier gradients": ("kernels/derivatives.py", "reduce(add, loads, part) for", "part for"),
    "a chain overwrites what it still reads": ("kernels/chains/schedule.py", "return not any(stage", "return True or any(stage"),
    "a sweep runs a row ahead": ("kernels/cpu/sweep.py", "lags[makers[index]] + reach)", "lags[makers[index]])"),
    "an even median takes the lower value": ("kernels/network.py", "size]), size // 2))", "size]), (size - 1) // 2))"),
    "a band block's norm has another floor": ("kernels/cpu/band_block.py", "self.shape.eps)", "1.1 * self.shape.eps)"),
    "the live network's norm has another floor": ("kernels/cpu/frame_program.py", "step.eps)", "1.1 * step.eps)"),
    "a tape skips copies": ("kernels/tape.py", "partial(result.copy_, arguments[0])", "partial(result.copy_, result)"),
    "a banded matrix loses its last row": ("kernels/cpu/banded.py", "len(matrix) - used", "len(matrix) - 1 - used"),
    "TFMBSS relaxes the wrong way": ("bss/tfmbss/pair_steps.py", "(alpha - 1) * entry", "(1 - alpha) * entry"),
    "a padded median's gradient is not mirrored": ("ops/stages.py", "device=x.device), frames.long())", "device=x.device), x.shape[TIME] + 0 * frames.long())"),
    "Triton's rsqrt is 1% too large": ("kernels/cuda/formula.py", '"1.0 / tl.sqrt({})"', '"1.01 / tl.sqrt({})"'),
}  # fmt: skip


def first_failure(name, old, new):
    """The table of fast forms is tried first, and then the kernels' other tests. They must pass before any break."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("torch_hpss", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        source = Path(folder, "torch_hpss", name)
        assert source.read_text().count(old) == 1, f"{name} has changed"
        source.write_text(source.read_text().replace(old, new))
        for tests in ([FAST_FORMS], ["tests/kernels", f"--ignore={FAST_FORMS}"]):
            command = [sys.executable, "-m", "pytest", "-qx", "--tb=no", *tests]
            environment = os.environ | {"PYTHONPATH": folder, "OMP_NUM_THREADS": "1"}
            printed = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True).stdout
            if failures := [line for line in printed.splitlines() if line.startswith(("FAILED", "SUBFAILED"))]:
                return failures[0]
    return None


if __name__ == "__main__":
    missed = 0
    for title, change in BREAKS.items():
        if any(word in title for word in sys.argv[1:] or [""]):
            missed += (failure := first_failure(*change)) is None
            print(f"{title}: {failure or 'NO TEST FAILED'}", flush=True)
    sys.exit(missed)
