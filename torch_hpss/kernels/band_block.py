"""The networks' `BandBlock` as one kernel. Only the CPU has one: on a GPU, cuDNN does the convolution."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from . import backends
from .backends import can_fuse

_MAX_FRAME_SIZE = 2048
"""Bands times channels. The kernel keeps about fifty such frames on the stack."""


def fused_band_block(
    x: Tensor,
    weights: Sequence[Tensor],
    frames: Tensor | None,
    dilation: int,
    eps: float,
    tensor_form: Callable[[], Tensor],
) -> Tensor:
    """For (item, frames, bands, channels), by the kernel if it suits these tensors."""
    *_, bands, width = x.shape
    if not (can_fuse(x, *weights) and backends.runs_llvm(x)):
        return tensor_form()
    if bands % 4 or width % 8 or width < 16 or bands * width > _MAX_FRAME_SIZE or dilation > 4:
        return tensor_form()
    counts = (x.new_full((1,), x.shape[1], dtype=torch.long) if frames is None else frames.flatten()).expand(len(x))
    results = backends.attempt_on_cpu(
        lambda: [backends.backend_module("cpu", "band_block").band_block(x, weights, counts, dilation, eps)], x
    )
    return results[0] if results else tensor_form()
