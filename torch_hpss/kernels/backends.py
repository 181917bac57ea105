"""Whether kernels are in use on a device, and the way back to the tensor form when one fails."""

import importlib.util
import os
import platform
import sys
import warnings
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..host.resources import is_out_of_memory
from ..host.torch_state import NO_KERNELS, is_fake, is_intact


class Backend(NamedTuple):
    name: str
    package: str
    """Ours, under `kernels`."""
    needs: str
    self_checking: bool
    """Whether each kernel is compared with its tensor form when it is first used."""
    has_double: bool
    """Whether formulas have kernels in double precision too."""


def is_tested_processor() -> bool:
    """Whether this is the kind of system on which every change to the CPU kernels is tested."""
    return sys.platform == "linux" and platform.machine() == "x86_64"


BACKENDS = {
    "cpu": Backend("llvm", "cpu", "llvmlite", self_checking=not is_tested_processor(), has_double=False),
    "cuda": Backend("triton", "cuda", "triton", self_checking=True, has_double=True),
}

T = TypeVar("T")

_enabled = os.environ.get("TORCH_HPSS_KERNELS") != "0"
_failed: set[str] = set()
"""The device types that have been warned of."""
_checked: set[Hashable] = set()


class use_kernels:
    """Switch the fused kernels on or off for the whole process. Off, every layer runs as plain tensor operations.

    It takes effect at a layer's next call, or for `StreamingHPSS.process` with its next stream. In a `with` statement,
    it is undone at the end. The switch starts on, unless the environment variable `TORCH_HPSS_KERNELS` is `0`.

    Args:
        enabled: Whether to use kernels wherever there are some.

    Returns:
        A context manager, which need not be used.

    Examples:
        >>> import torch_hpss
        >>> with torch_hpss.use_kernels(False):
        ...     torch_hpss.kernels_in_use("cpu")
        'tensor'
    """

    def __init__(self, enabled: bool) -> None:
        global _enabled
        self._before, _enabled = _enabled, bool(enabled)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        use_kernels(self._before)


def kernels_in_use(device: str | torch.device = "cpu") -> str:
    """What computes float32 on a device.

    Args:
        device: Such as "cpu" or "cuda:1".

    Returns:
        "llvm" or "triton" for fused kernels. Otherwise "tensor", when the device has no kernels, they
        are switched off, their compiler is not installed, or one of them has failed.

    Examples:
        >>> import torch_hpss
        >>> torch_hpss.kernels_in_use("meta")
        'tensor'
    """
    kind = torch.device(device).type
    return BACKENDS[kind].name if has_kernels(kind) and is_intact() else "tensor"


def are_switched_on() -> bool:
    return _enabled


def has_kernels(device_type: str) -> bool:
    usable = _enabled and device_type in BACKENDS and device_type not in _failed
    return usable and _is_installed(BACKENDS[device_type].needs)


@cache
def _is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def backend_module(device_type: str, name: str) -> Any:
    """Our module of that `name` for the device. Importing it is what loads the compiler."""
    return importlib.import_module(f".{BACKENDS[device_type].package}.{name}", __package__)


def serves(x: Tensor, is_double: bool) -> bool:
    """Whether the device of `x` has kernels. If only their compiler is missing, the first no comes with a warning."""
    kind = x.device.type
    if has_kernels(kind):
        return not is_double or BACKENDS[kind].has_double
    if _enabled and kind in BACKENDS and kind not in _failed and not is_fake(x):
        _give_up(kind, missing_compiler(kind))
    return False


def writes_llvm(device_type: str) -> bool:
    return device_type in BACKENDS and BACKENDS[device_type].name == "llvm"


def missing_compiler(device_type: str) -> str:
    """What to install for a device whose compiler is not there."""
    needs = BACKENDS[device_type].needs
    package = "triton-windows" if needs == "triton" and sys.platform == "win32" else needs
    return f"They need `pip install {package}`. TORCH_HPSS_KERNELS=0 does without them, and without this warning."


def attempt(
    name: str, device: torch.device, work: Callable[[], T], check: Callable[[], object], build: Hashable = None
) -> T | None:
    """`work()`, which builds or runs the kernel `name`; or `None` if the tensor form must stand in.

    The first failure switches a device's kernels off. Where they are self-checking, `check` is called first, once for
    each `build` of the kernel. It raises if the kernel is wrong.
    """
    if device.type in _failed:
        return None
    try:
        if BACKENDS[device.type].self_checking and (name, build, device) not in _checked:
            if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                return None  # the comparison reads its answer on the host, which a CUDA graph cannot
            check()
            _checked.add((name, build, device))
        return None if device.type in _failed else work()
    except Exception as error:
        if is_out_of_memory(error):
            raise
        if device.type in _failed:  # a formula within this one has already given the warning
            if isinstance(error, Warning):  # which a filter made an error
                raise
            return None
        # The cause of a compiler's error comes last, after the source.
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"
        _give_up(device.type, f"The kernel {name} failed with {cause}")
        return None


def _give_up(device_type: str, why: str) -> None:
    _failed.add(device_type)
    warnings.warn(f"{NO_KERNELS} on {device_type}, so it will be slower. {why}", stacklevel=3)


def forget_failures() -> None:
    """Try the kernels again on every device."""
    _failed.clear()


def check_every_kernel() -> None:
    """Make the kernels of every device self-checking."""
    BACKENDS.update({kind: backend._replace(self_checking=True) for kind, backend in BACKENDS.items()})


def checked_kernels() -> int:
    """How many have passed their check."""
    return len(_checked)
