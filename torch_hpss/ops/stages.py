"""What a chain of fused formulas can use beside them: medians, a sum over frequency, and the ends of padded items."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels import unfused
from .levels import FREQ, TIME, existing
from .median import median_over_time, mirror, mirror_time, sliding_median, sliding_median_gradient
from .neighbours import pad_axis


class Extent(NamedTuple):
    """Where each item of a spectrogram ends, in floating point, which is all that a chain takes."""

    frames: Any
    """How many it has. Without padding, a number."""
    present: Any
    """1 for each frame that exists and 0 for the others. Without padding, the number 1."""

    @classmethod
    def of(cls, x: Tensor, frames: Tensor | None) -> "Extent":
        if frames is None:
            return cls(x.shape[TIME], 1.0)
        return cls(frames.to(x.dtype), existing(frames, x.shape[TIME]).to(x.dtype))


def medians(harmonic: Tensor, percussive: Tensor, sizes: Sequence[int], extent: Extent) -> tuple[Tensor, Tensor]:
    """Of two non-negative spectrograms: the first along time, and the second along frequency."""
    if isinstance(extent.present, float):
        steady = _median(harmonic, size=sizes[0], dim=TIME)
    else:
        steady = _padded_median(harmonic, extent.frames, size=sizes[0])
    return steady, _median(percussive, size=sizes[1], dim=FREQ)


@unfused(sliding_median_gradient)
def _median(x: Tensor, *, size: int, dim: int) -> Tensor:
    return sliding_median(x, size, dim)


def _padded_median_gradient(grad: Tensor, x: Tensor, frames: Tensor, *, size: int) -> Tensor:
    extended = mirror_time(x, frames.long(), 0, size // 2)
    spread = sliding_median_gradient(pad_axis(grad, TIME, 0, size // 2), extended, size, TIME)
    sources = mirror(torch.arange(extended.shape[TIME], device=x.device), frames.long())
    return torch.zeros_like(x).scatter_add_(TIME, sources.expand_as(spread), spread)


@unfused(_padded_median_gradient)
def _padded_median(x: Tensor, frames: Tensor, *, size: int) -> Tensor:
    return median_over_time(x, size, frames.long())


@unfused(None, shape=lambda shape: (*shape[:FREQ], 1, shape[TIME]))
def frame_totals(x: Tensor) -> Tensor:
    return x.sum(FREQ, keepdim=True)
