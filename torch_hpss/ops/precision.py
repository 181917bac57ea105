"""Precision that holds whatever torch's global switches say, and on devices that have no float64."""

from typing import Any

import torch
from torch import Tensor

from .blocks import apply_own_gradient, is_captured

WITHOUT_FLOAT64 = ("mps",)


def rounds_products() -> bool:
    """Whether torch may round the inputs of a float32 matrix product to TF32 or bfloat16, on any device."""
    if is_captured():  # the graph may run under any setting
        return True
    if hasattr(torch._C, "_get_fp32_precision_getter"):  # since torch 2.9
        backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
        return any(backend.fp32_precision not in ("none", "ieee") for backend in backends)
    return torch.get_float32_matmul_precision() != "highest"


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
    if first.dtype not in (torch.float32, torch.complex64) or not rounds_products():
        return apply_own_gradient(_ContiguousGradient, first @ second)
    wide, device = torch.promote_types(first.dtype, torch.float64), float64_device(first.device)
    return (first.to(device).to(wide) @ second.to(device).to(wide)).to(first.dtype).to(first.device)


def float64_device(device: torch.device) -> torch.device:
    """Where to do the work of `device` that needs float64."""
    return torch.device("cpu") if device.type in WITHOUT_FLOAT64 else device
