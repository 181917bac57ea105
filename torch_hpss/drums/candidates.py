"""Onset candidates, and the pieces of spectrogram that start at them. Spectra here are (bands, frames)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv1d, max_pool1d, pad

FRAME_SECONDS = 0.01


class Hits(NamedTuple):
    """One drum's hits, as `DrumDetector` returns them.

    Examples:
        >>> import torch, torch_hpss
        >>> from torch_hpss.jobs import demo_song
        >>> hits = torch_hpss.DrumDetector(sample_rate=16000)(demo_song(16000).mixture)
        >>> hits["kick"].times.shape == hits["kick"].strengths.shape
        True
    """

    times: Tensor
    """Onsets in seconds, ascending, as float64."""

    strengths: Tensor
    """Each hit's amplitude relative to the template's, so a typical hit is near 1."""

    template: Tensor
    """The adapted template in dB, (bands, frames)."""


def no_hits(template: Tensor) -> Hits:
    return Hits(template.new_zeros(0, dtype=torch.float64), template.new_zeros(0), template)


def rises(levels: Tensor, lag: int, before: float) -> Tensor:
    """How far each value is above that `lag` frames earlier, or zero. Before the start, the level is `before`."""
    return (levels - pad(levels, (lag, 0), value=before)[..., :-lag]).clamp_min(0)


def local_peaks(strength: Tensor, reach: int, least: float | Tensor) -> Tensor:
    """The frames above `least` that are highest within `reach`, which merges near-duplicates."""
    highest = (strength >= max_pool1d(strength[None], 2 * reach + 1, 1, reach)[0]) & (strength > least)
    return (highest & ~pad(highest, (1, 0))[:-1]).nonzero()[:, 0]


def steady_rises(levels: Tensor, weights: Tensor) -> Tensor:
    """The paper's S(t), equations 1 and 2: the weighted slope of bins that rise over three frames running."""
    slope = levels.diff(dim=-1, prepend=torch.zeros_like(levels[:, :1]))
    up = pad(slope > 0, (1, 1), value=True)
    return weights @ (slope * (up[:, :-2] & up[:, 1:-1] & up[:, 2:]))


def smoothed_peaks(strength: Tensor) -> Tensor:
    """Where the 7-point Savitzky-Golay derivative falls through zero, to the nearer frame."""
    kernel = torch.arange(-3, 4, device=strength.device, dtype=strength.dtype) / 28
    slope = conv1d(pad(strength, (4, 3))[None], kernel[None, None])[0]
    after = ((slope[:-1] > 0) & (slope[1:] <= 0)).nonzero()[:, 0]
    return (after - (slope[after] < -slope[after + 1]).long()).clamp_min(0)


def segments(levels: Tensor, starts: Tensor, frames: int, fill: float) -> Tensor:
    """(len(starts), bands, frames). Past the end, the level is `fill`."""
    return pad(levels, (0, frames), value=fill).unfold(1, frames, 1)[:, starts].transpose(0, 1)


def kth_smallest(x: Tensor, k: int, dim: int) -> tuple[Tensor, Tensor]:
    """Values and indices, with `k` from 1. On CUDA, deterministic mode may refuse `kthvalue` and `median`."""
    values, indices = x.sort(dim=dim, stable=True)
    return values.select(dim, k - 1), indices.select(dim, k - 1)


def median_piece(pieces: Tensor) -> Tensor:
    """The lower median over axis 0."""
    return kth_smallest(pieces, (len(pieces) + 1) // 2, 0)[0]
