"""Whether kernels are in use on a device, and the way back to the tensor form when one fails."""

import importlib.util
import os
import platform
import sys
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import forward_ad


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
NO_KERNELS = "torch_hpss: no fused kernels"
"""How each warning of a fall-back to the tensor forms starts."""

T = TypeVar("T")

_enabled = os.environ.get("TORCH_HPSS_KERNELS") != "0"
_failed: set[str] = set()
"""The device types that have been warned of."""
_checked: set[Hashable] = set()
_this_thread = threading.local()
_SINGLE_PRECISION = {torch.float32, torch.complex64}
_DOUBLE_PRECISION = {torch.float64, torch.complex128}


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
    return BACKENDS[kind].name if has_kernels(kind) else "tensor"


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


def can_fuse(*arguments: object) -> bool:
    """Whether a kernel may be given these, and no gradient is wanted of them."""
    return suit_kernels(*arguments) and not records_gradient(arguments)


def suit_kernels(*arguments: object, or_double: bool = False) -> bool:
    """Whether these are numbers, and single-precision tensors on a device with kernels, with no compiler to serve.

    With `or_double`, they may all be in double precision instead, if the device has such kernels.
    """
    if torch.compiler.is_compiling() or torch._C._is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    first = None
    for x in arguments:
        if isinstance(x, Tensor):
            if first is None:
                first, device = x, x.device
                is_double = or_double and x.dtype in _DOUBLE_PRECISION
                types = _DOUBLE_PRECISION if is_double else _SINGLE_PRECISION
            if x.dtype not in types or not is_plain(x) or x.device != device:
                return False
    if first is None or getattr(_this_thread, "tensor_forms", False) or forward_ad._current_level >= 0:
        return False
    if has_kernels(device.type):
        return not is_double or BACKENDS[device.type].has_double
    if _enabled and device.type in BACKENDS and device.type not in _failed and type(first) is not FakeTensor:
        _give_up(device.type, missing_compiler(device.type))
    return False


def missing_compiler(device_type: str) -> str:
    """What to install for a device whose compiler is not there."""
    needs = BACKENDS[device_type].needs
    package = "triton-windows" if needs == "triton" and sys.platform == "win32" else needs
    return f"They need `pip install {package}`. TORCH_HPSS_KERNELS=0 does without them, and without this warning."


def records_gradient(arguments: Sequence[object]) -> bool:
    return torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in arguments)


@contextmanager
def tensor_forms() -> Iterator[None]:
    """Formulas run as they are written, in this thread alone."""
    before, _this_thread.tensor_forms = getattr(_this_thread, "tensor_forms", False), True
    try:
        yield
    finally:
        _this_thread.tensor_forms = before


@contextmanager
def as_outside_operators(*, autograd: bool = False) -> Iterator[None]:
    """For the body of an operator. There torch switches autograd off, and under a dispatch mode it ignores `conj`."""
    keys = ["Conjugate", "Negative", "ZeroTensor"]
    keys += ["AutogradFunctionality", "AutogradOther", "AutogradNestedTensor", "ADInplaceOrView"] * autograd
    with ExitStack() as stack:
        for key in keys:
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, key), False))
        yield


def is_plain(x: Tensor) -> bool:
    """Whether `x` is a block of memory of a known size, or fakes one. Some of autograd's gradients have no memory."""
    if type(x) not in (Tensor, torch.nn.Parameter, FakeTensor):
        return False
    return torch._C._has_storage(x) and not x._is_zerotensor() and type(count := x.numel()) is int and count > 0


def is_watched(x: Tensor) -> bool:
    """Whether a kernel must be called as an operator, since a fake tensor or a dispatch mode has to see it."""
    return type(x) is FakeTensor or torch._C._len_torch_dispatch_stack() > 0


def runs_llvm(x: Tensor) -> bool:
    """Whether a kernel that only the CPU has, and that is no operator, may be given `x`."""
    return x.is_cpu and BACKENDS["cpu"].name == "llvm" and not is_watched(x)


def is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    signs = (
        "out of memory",
        "can't allocate memory",
        "not enough memory",
        "bad allocation",
        "bad_alloc",
        "alloc_failed",
        "fft_internal_error",  # what cuFFT and hipFFT raise when they cannot make a plan's workspace
    )
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(sign in text for sign in signs)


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
