"""The sliding median as one kernel."""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from . import backends, probes
from .backends import can_fuse
from .grid import layout_of
from .network import MAX_SIZE


def fused_slide(x: Tensor, size: int, locate: bool, tensor_form: Callable[[Tensor], Tensor]) -> Tensor:
    """The medians down axis 1 of (batch, length, width), or with `locate` their indices, by a kernel if any."""
    if not has_kernel(x, size):
        return tensor_form(x)

    def kernel(x: Tensor) -> Tensor:
        return backends.backend_module(x.device.type, "median").slide(x, size, locate)

    return _checked(f"median of {size}", kernel, tensor_form, [x], (locate, x.shape[1] < 2 * size))


def fused_gradient(x: Tensor, size: int, grad: Tensor, tensor_form: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """The gradient of `x` from that of its medians, by a kernel if any."""
    if not (has_gradient_kernel(x, size) and can_fuse(x, grad)):
        return tensor_form(x, grad)

    def kernel(x: Tensor, grad: Tensor) -> Tensor:
        return backends.backend_module("cpu", "median").spread_gradient(x, size, grad)

    return _checked(f"median of {size} gradient", kernel, tensor_form, [x, grad], None, probes.ROUNDING)


def _checked(
    name: str,
    kernel: Callable[..., Tensor],
    tensor_form: Callable[..., Tensor],
    inputs: list[Tensor],
    build: Hashable,
    tolerance: float = 0.0,
) -> Tensor:
    inputs, device = [x.resolve_neg() for x in inputs], inputs[0].device

    def check() -> None:
        layouts = [probes.shrunk(layout_of(x)) for x in inputs]
        probes.compare(lambda x: [kernel(*x)], lambda x: [tensor_form(*x)], layouts, device, tolerance)

    result = backends.attempt(name, device, lambda: kernel(*inputs), check, build)
    return tensor_form(*inputs) if result is None else result


def has_gradient_kernel(x: Tensor, size: int) -> bool:
    """Only the CPU has one. A GPU's would have to add in no fixed order, whatever torch's deterministic mode says."""
    return has_kernel(x, size) and backends.runs_llvm(x)


def has_kernel(x: Tensor, size: int) -> bool:
    fits = backends.is_plain(x) and x.dtype == torch.float32 and size <= MAX_SIZE and x.shape[1] * x.shape[2] < 2**30
    return fits and backends.has_kernels(x.device.type)
