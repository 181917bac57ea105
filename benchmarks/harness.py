"""Timing, peak memory, test signals and tables."""

import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_hpss import jobs

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"


@dataclass(frozen=True)
class Setup:
    device: torch.device
    data: Path | None
    docs: Path
    py2shpss: str
    corpus: Path | None

    def folder(self, name: str) -> Path:
        assert self.data is not None
        return self.data / name

    def music(self, seconds: float, rate: int = 44100) -> Tensor:
        """Mono audio: a real song if there is one, or else the demo song over a little noise."""
        if self.data:
            from torch_hpss.audio.reading import open_audio  # the demo song needs no package for files

            source = open_audio(min(self.folder("songs").glob("*/mixture.*")), rate=rate).read()[0]
        else:
            source = jobs.demo_song(rate).mixture[0]
            source = source + 1e-3 * torch.randn(len(source), generator=torch.Generator().manual_seed(0))
        size = round(seconds * rate)
        return source.repeat(-(-size // len(source)))[:size].to(self.device)

    def pair(self, seconds: float) -> Tensor:
        """Two channels at 16 kHz, of two sources from different sides."""
        first = self.music(seconds, 16000)
        second = first.flip(0)
        return torch.stack([first + 0.7 * second.roll(1), 0.7 * first.roll(2) + second])

    def race(self, *runs: Callable[[], object], rounds: int = 3) -> list[float]:
        """Each one's median seconds. They take turns, so that a busy spell on the machine slows them alike."""
        times: list[list[float]] = [[] for _ in runs]
        for run in runs:
            run()
        for _ in range(rounds):
            for run, record in zip(runs, times):
                spent = 0.0
                while spent < 0.7:
                    record.append(self._once(run))
                    spent += record[-1]
        return [statistics.median(record) for record in times]

    def _once(self, run: Callable[[], object]) -> float:
        wait = torch.cuda.synchronize if self.device.type == "cuda" else lambda *_: None
        wait(self.device)
        start = time.perf_counter()
        run()
        wait(self.device)
        return time.perf_counter() - start

    def peak_memory(self, prepare: str, work: str) -> float:
        """The megabytes that the statement `work` adds at its peak, in a new process. Tensors go on `device`."""
        script = _PEAK.format(device=self.device, prepare=prepare, work=work)
        # With this, glibc returns each large block when it is freed, so resident size follows live tensors.
        environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536"}
        return float(subprocess.check_output([sys.executable, "-c", script], env=environment)) / 2**20

    def evaluate(self, **options: Any) -> dict[str, Any]:
        """The `methods` of an evaluation of the songs."""
        with tempfile.TemporaryDirectory() as out:
            dataset, keep = options.pop("dataset", None) or self.folder("songs"), options.pop("keep", None)
            outcome = jobs.evaluate(dataset, out, device=self.device, **options)
            if outcome.failures:
                raise RuntimeError(outcome.failures)
            if keep:
                (self.docs / "images" / keep).write_bytes((Path(out) / keep).read_bytes())
        return outcome.summary["methods"]


_PEAK = """
import re, torch, torch_hpss
from torch_hpss import functional
device = torch.device("{device}")
def status(key):
    return 1024 * int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
{prepare}
if device.type == "cuda":
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
else:
    open("/proc/self/clear_refs", "w").write("5")
    before = status("VmRSS")
{work}
print((torch.cuda.max_memory_allocated(device) if device.type == "cuda" else status("VmHWM")) - before)
"""


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{found[1] if found else platform.processor()}, {os.cpu_count()} cores"


def hardware(setup: Setup) -> str:
    ours = f"ours ran on {torch.cuda.get_device_name(setup.device)}" if setup.device.type == "cuda" else "no GPU"
    installed = {package.name: package.version for package in metadata.distributions()}
    packages = [f"{x} {installed[x]}" for x in ("torch", "librosa", "scipy", "ssspy", "museval") if x in installed]
    return f"{processor()}; **{ours}**. Python {platform.python_version()}, {', '.join(packages)}."


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        return "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def ms(seconds: float) -> str:
    return f"{seconds * 1000:,.{0 if seconds >= 0.01 else 2}f} ms"


def times(ratio: float) -> str:
    return f"{ratio:,.{0 if ratio >= 20 else 1 if ratio >= 3 else 2}f}x"
