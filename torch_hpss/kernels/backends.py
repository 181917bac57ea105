"""Whether kernels are in use on a device, and the way back to the tensor form when one fails."""

import importlib.util
import os
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple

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


BACKENDS = {"cpu": Backend("llvm", "cpu", "llvmlite", False), "cuda": Backend("triton", "cuda", "triton", True)}

_enabled = os.environ.get("TORCH_HPSS_KERNELS") != "0"
_failed: set[str] = set()
_checked: set[Hashable] = set()
_this_thread = threading.local()
_SINGLE_PRECISION = {torch.float32, torch.complex64}
_PROBE_SIZE = 272
"""Along each of the last two axes: over twice the longest median, and more than a block of threads."""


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


def suit_kernels(*arguments: object) -> bool:
    """Whether these are numbers, and single-precision tensors on a device with kernels, with no compiler to serve."""
    if torch.compiler.is_compiling() or torch._C._is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    device = None
    for x in arguments:
        if isinstance(x, Tensor):
            if x.dtype not in _SINGLE_PRECISION or not is_plain(x) or (device is not None and x.device != device):
                return False
            device = device or x.device
    if device is None or getattr(_this_thread, "tensor_forms", False):
        return False
    return has_kernels(device.type) and forward_ad._current_level < 0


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
    )
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(sign in text for sign in signs)


Form = Callable[[Sequence[Tensor]], Sequence[Tensor]]


def attempt_on_cpu(kernel: Callable[[], Sequence[Tensor]], x: Tensor) -> Any:
    """`attempt`, for a kernel that only the CPU has, and so is never compared."""
    return attempt(None, lambda _: kernel(), None, [x], 0)


def attempt(name: Hashable, kernel: Form, tensor_form: Form | None, inputs: Sequence[Tensor], tolerance: float) -> Any:
    """`kernel(inputs)`, or `None` if the tensor form must stand in. The first failure switches a device's kernels off.

    On a GPU, each `name` is first compared with `tensor_form`, to within `tolerance` of the largest value. Both must
    take smaller inputs for that.
    """
    device = inputs[0].device
    try:
        if tensor_form and BACKENDS[device.type].self_checking and (name, device) not in _checked:
            if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                return None  # the comparison reads its answer on the host, which a CUDA graph cannot
            _compare(kernel, tensor_form, inputs, tolerance)
            _checked.add((name, device))
        return kernel(inputs)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        if device.type in _failed:  # a formula within this one has already given the warning
            return None
        _failed.add(device.type)
        cause = f"{type(error).__name__}: {str(error).strip()[:300]}"
        warnings.warn(f"torch_hpss: no fused kernels on {device.type}, so it will be slower. {cause}", stacklevel=2)
        return None


def _compare(kernel: Form, tensor_form: Form, inputs: Sequence[Tensor], tolerance: float) -> None:
    """On random values laid out as `inputs` are. Real ones may be silence, on which a wrong kernel can be right."""
    generator = torch.Generator(inputs[0].device).manual_seed(0)
    probes = [_probe(x, generator) for x in inputs]
    for actual, expected in zip(kernel(probes), tensor_form(probes), strict=True):
        close = (actual - expected).abs() <= tolerance * expected.abs().max()
        # A gradient jumps where a clamp sets in, and rounding may put a rare value on the other side.
        if (~close).sum() > (close.numel() // 10_000 if tolerance else 0):
            raise ArithmeticError("a kernel's result differs from the tensor form's")


def _probe(x: Tensor, generator: torch.Generator) -> Tensor:
    """A few megabytes at most, with `x`'s order of axes in memory, and its broadcast and contiguous ones."""
    shape = [min(size, _PROBE_SIZE if axis >= x.ndim - 2 else 2) for axis, size in enumerate(x.shape)]
    strides, extent = list(x.stride()), 1
    for axis in sorted(range(x.ndim), key=x.stride):
        if strides[axis] > 1:
            strides[axis] = extent + 1
        extent += (shape[axis] - 1) * strides[axis]
    values = torch.rand(extent, generator=generator, dtype=x.dtype, device=x.device) * 0.8 + 0.1
    return values.as_strided(shape, strides)
