"""The sliding median as one kernel."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import backends
from .backends import can_fuse
from .network import MAX_SIZE


def fused_slide(x: Tensor, size: int, locate: bool, tensor_form: Callable[[Tensor], Tensor]) -> Tensor:
    """The medians down axis 1 of (batch, length, width), or with `locate` their indices, by a kernel if any."""
    if not has_kernel(x, size):
        return tensor_form(x)
    results = backends.attempt(
        ("median", size, locate, x.shape[1] < 2 * size),
        lambda inputs: [backends.backend_module(x.device.type, "median").slide(inputs[0], size, locate)],
        lambda inputs: [tensor_form(inputs[0])],
        [x.resolve_neg()],
        tolerance=0,
    )
    return results[0] if results else tensor_form(x)


def fused_gradient(x: Tensor, size: int, grad: Tensor, tensor_form: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """The gradient of `x` from that of its medians, by a kernel if any."""
    if not (has_gradient_kernel(x, size) and can_fuse(x, grad)):
        return tensor_form(x, grad)
    results = backends.attempt(
        ("median gradient", size),
        lambda inputs: [backends.backend_module("cpu", "median").spread_gradient(inputs[0], size, inputs[1])],
        lambda inputs: [tensor_form(*inputs)],
        [x.resolve_neg(), grad.resolve_neg()],
        tolerance=0,
    )
    return results[0] if results else tensor_form(x, grad)


def has_gradient_kernel(x: Tensor, size: int) -> bool:
    """Only the CPU has one. A GPU's would have to add in no fixed order, whatever torch's deterministic mode says."""
    return has_kernel(x, size) and backends.runs_llvm(x)


def has_kernel(x: Tensor, size: int) -> bool:
    fits = backends.is_plain(x) and x.dtype == torch.float32 and size <= MAX_SIZE and x.shape[1] * x.shape[2] < 2**30
    return fits and backends.has_kernels(x.device.type)
