"""Writing a Triton kernel as text, and launching it."""

import hashlib
import linecache
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
import triton

from ...host.slow_steps import PATIENCE_SECONDS, tell_once

THREADS = 128
"""Of a program: four warps, or two on a GPU whose warps have 64 lanes."""

OPTIONS = {"sanitize_overflow": False}
"""Those checks do nothing outside Triton's debug mode, but slow a build."""

_PARAMETERS_AT_ONCE = 16

_seconds_building = 0.0


class Source:
    """A kernel's name, parameters and lines."""

    def __init__(self, name: str) -> None:
        self.name = "hpss_" + re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
        self.parameters: list[str] = []
        self._lines: list[str] = []

    def declare(self, kind: str | None, *names: str) -> None:
        """Parameters of a Triton type, such as "tl.int32". With `None`, they stay the 64-bit integers that all are."""
        self.parameters += names
        self.write(*(f"{name} = {name}.to({kind})" for name in names if kind))

    def declare_pointer(self, kind: str, name: str) -> None:
        """It arrives as an address."""
        self.parameters.append(name)
        self.write(f"{name} = {name}.to(tl.int64).to(tl.pointer_type({kind}))")

    @property
    def signature(self) -> dict[str, str]:
        """Up to Triton 3.6 at least, each signature needs a launcher from the C compiler. Padding leaves only a few."""
        spare = [f"spare{index}" for index in range(-len(self.parameters) % _PARAMETERS_AT_ONCE)]
        return dict.fromkeys(self.parameters + spare, "i64")

    def write(self, *lines: str) -> None:
        self._lines += lines

    @contextmanager
    def block(self, header: str) -> Iterator[None]:
        """Indent what is written meanwhile under `header`."""
        self.write(header)
        first = len(self._lines)
        yield
        self._lines[first:] = [f"    {line}" for line in self._lines[first:]]

    def value(self, expression: str) -> str:
        """Assign `expression` to a new variable, and give its name."""
        self.write(f"v{len(self._lines)} = {expression}")
        return f"v{len(self._lines) - 1}"

    def operation(self, template: str) -> Callable[..., str]:
        return lambda *operands: self.value(template.format(*operands))

    def compile(self) -> Any:
        """Declared types and no specialising leave one binary for all sizes, which is thus the one that was checked."""
        header = ", ".join(f"{name}: tl.int64" for name in self.signature)
        text = f"def {self.name}({header}):\n" + "".join(f"    {line}\n" for line in self._lines)
        # Triton reads a kernel's source through `inspect`, which finds it here.
        filename = f"<torch_hpss kernel {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
        linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
        namespace: dict[str, Any] = {"tl": triton.language, "__name__": __name__}
        exec(compile(text, filename, "exec"), namespace)
        return triton.jit(namespace[self.name], do_not_specialize=list(self.signature))


class Kernel:
    """Triton builds it at its first launch."""

    def __init__(self, source: Source) -> None:
        self._function, self._is_built = source.compile(), False
        self._spare = [0] * (len(source.signature) - len(source.parameters))

    def launch(self, programs: int, device: torch.device, *arguments: int) -> None:
        if device.type == "cuda" and not isinstance(self._function, triton.JITFunction):
            raise RuntimeError("TRITON_INTERPRET is set, and the interpreter cannot read a GPU's addresses")
        start = time.perf_counter()
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():  # the interpreter runs on a CPU
            self._function[(programs,)](*arguments, *self._spare, num_warps=THREADS // _warp_size(device), **OPTIONS)
        if not self._is_built:
            self._is_built = True
            _count_building(time.perf_counter() - start)


@cache
def _warp_size(device: torch.device) -> int:
    """Of the current device, which must be `device`."""
    return triton.runtime.driver.active.get_current_target().warp_size if device.type == "cuda" else 32


def _count_building(seconds: float) -> None:
    global _seconds_building
    _seconds_building += seconds
    if _seconds_building > 2 * PATIENCE_SECONDS:  # loading them all from the cache stays under this
        tell_once("building GPU kernels, which later runs will reuse ...")
