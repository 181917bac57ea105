"""Precision that holds whatever torch's global switches say, and on devices that have no float64."""

from typing import Any

import torch
from torch import Tensor

from ..host.torch_state import is_captured, rounds_float32_products
from .blocks import apply_own_gradient

WITHOUT_FLOAT64 = ("mps",)


class _ContiguousGradient(torch.autograd.Function):
    """Given a gradient with gaps in its matrices, a CPU's backward pass would copy and multiply them one at a time."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad.contiguous()


def matmul(first: Tensor, second: Tensor) -> Tensor:
    """`first @ second` with no rounding of its inputs, which an ill-conditioned demixing magnifies a thousand times.

    Where torch would round them, it works in double precision, and so does its gradient.
    """
    # A graph may run under any setting.
    if first.dtype not in (torch.float32, torch.complex64) or not (is_captured() or rounds_float32_products()):
        return apply_own_gradient(_ContiguousGradient, first @ second)
    wide, device = torch.promote_types(first.dtype, torch.float64), float64_device(first.device)
    return (first.to(device).to(wide) @ second.to(device).to(wide)).to(first.dtype).to(first.device)


def float64_device(device: torch.device) -> torch.device:
    """Where to do the work of `device` that needs float64."""
    return torch.device("cpu") if device.type in WITHOUT_FLOAT64 else device
