"""The sliding median as one kernel."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import backends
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


def has_kernel(x: Tensor, size: int) -> bool:
    fits = backends.is_plain(x) and x.dtype == torch.float32 and size <= MAX_SIZE and x.shape[1] * x.shape[2] < 2**30
    return fits and backends.has_kernels(x.device.type)
