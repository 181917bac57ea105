"""The networks' `BandBlock` as one kernel. Only the CPU has one: on a GPU, cuDNN does the convolution."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from . import backends, probes
from .backends import can_fuse
from .grid import dense_layout

_MAX_FRAME_SIZE = 2048
"""Bands times channels. The kernel keeps about fifty such frames on the stack."""
_PROBE_FRAMES = 27


def fused_band_block(
    x: Tensor,
    parameters: Iterable[Tensor],
    frames: Tensor | None,
    dilation: int,
    eps: float,
    tensor_form: Callable[[Tensor, Tensor | None], Tensor],
) -> Tensor:
    """`tensor_form(x, frames)` for (item, frames, bands, channels), by the kernel if it suits these tensors."""
    *_, bands, width = x.shape
    if not (can_fuse(x) and backends.runs_llvm(x) and can_fuse(x, *(weights := list(parameters)))):
        return tensor_form(x, frames)
    if bands % 4 or width % 8 or width < 16 or bands * width > _MAX_FRAME_SIZE or dilation > 4:
        return tensor_form(x, frames)

    def kernel(x: Tensor, frames: Tensor | None) -> Tensor:
        counts = x.new_full((1,), x.shape[1], dtype=torch.long) if frames is None else frames.flatten()
        return backends.backend_module("cpu", "band_block").band_block(x, weights, counts.expand(len(x)), dilation, eps)

    def check() -> None:
        layouts = [dense_layout((2, _PROBE_FRAMES, bands, width), x.dtype, transposed=False)]
        probes.compare(
            lambda x: [kernel(x[0], None)], lambda x: [tensor_form(x[0], None)], layouts, x.device, probes.ROUNDING
        )

    result = backends.attempt("band block", x.device, lambda: kernel(x, frames), check, (bands, width, dilation))
    return tensor_form(x, frames) if result is None else result
