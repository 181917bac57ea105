"""Writing a Triton kernel as text, and launching it."""

import hashlib
import linecache
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
import triton

BLOCK = 128
"""Threads of a program: four warps."""


class Source:
    """A kernel's parameters and lines."""

    def __init__(self) -> None:
        self.parameters: dict[str, str] = {}
        """The Triton type of each, such as "*fp32" or "i64"."""
        self._lines: list[str] = []

    def declare(self, kind: str, *names: str) -> None:
        self.parameters |= dict.fromkeys(names, kind)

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
        annotations = {"i32": ": tl.int32", "i64": ": tl.int64"}
        header = ", ".join(name + annotations.get(kind, "") for name, kind in self.parameters.items())
        text = f"def kernel({header}):\n" + "".join(f"    {line}\n" for line in self._lines)
        # Triton reads a kernel's source through `inspect`, which finds it here.
        filename = f"<torch_hpss kernel {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
        linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
        namespace: dict[str, Any] = {"tl": triton.language, "__name__": __name__}
        exec(compile(text, filename, "exec"), namespace)
        return triton.jit(namespace["kernel"], do_not_specialize=list(self.parameters))


def launch(kernel: Any, programs: int, device: torch.device, *arguments: object) -> None:
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():  # Triton's interpreter runs on a CPU
        kernel[(programs,)](*arguments, num_warps=BLOCK // 32)
