"""Damping of the gradient where a recording is nearly empty.

Demixing gives each frequency the same say whatever its level, so a frequency's gradient grows as its level falls. Above
the cut-off of a resampler or a codec, it would be a million times that of the bands that hold the music. The same goes
for silence, and for the difference between two close microphones, which in the bass is nearly empty too.
"""

import torch
from torch import Tensor

from ..kernels import fused
from ..ops.damping import may_get_gradient, with_full_last_frame, with_scaled_gradient
from ..ops.levels import FLOOR, FREQ, energy, mean_over_time
from ..ops.neighbours import moving_average

_KNEE = 0.01
"""Where a frequency has less than this share of the mean energy, its gradient is damped in proportion."""
_LOCAL_KNEE = 0.001
"""The same for a few bins of one frame."""
_BINS = 9
"""A frame's level and the weaker direction are found over this many, since one bin may be weak by chance."""


def with_damped_gradient(spectrogram: Tensor, frames: Tensor | None) -> Tensor:
    """The same values, (..., channel, freq, frames). Frames of padding must be zero."""
    if not may_get_gradient(spectrogram):
        return spectrogram
    energies = energy(spectrogram.detach())
    levels = mean_over_time(energies, frames)
    knee = _KNEE * levels.mean((-3, FREQ), keepdim=True) + FLOOR
    gains = (levels.mean(-3, keepdim=True) / knee).clamp_max(1)
    local = with_full_last_frame(moving_average(energies.mean(-3, keepdim=True), _BINS, FREQ), frames)
    local = (local / (knee * (_LOCAL_KNEE / _KNEE))).clamp_max(1)
    if spectrogram.shape[-3] != 2:
        return with_scaled_gradient(spectrogram, torch.minimum(gains, local))
    spectrogram = with_scaled_gradient(spectrogram, (local / (gains + FLOOR)).clamp_max(1))
    first, second = spectrogram.chunk(2, -3)
    cross = mean_over_time(first.detach() * second.detach().conj(), frames)
    covariance = (moving_average(x / knee, _BINS, FREQ) for x in (*levels.chunk(2, -3), cross.real, cross.imag))
    channels = _with_mixed_gradient(first, second, *_damping_matrix(gains, *covariance))
    return torch.cat([x.mT for x in channels], -3).mT  # as the STFT lays it out, so that sums round as they do undamped


def _damping_matrix(gains: Tensor, first: Tensor, second: Tensor, real: Tensor, imag: Tensor) -> tuple[Tensor, ...]:
    """`gains`, but less along the weaker eigenvector of a covariance that is in units of the knee.

    Both matrices are Hermitian, and are given as their diagonal and the two parts of their upper entry.
    """
    half = (first - second) / 2
    radius = (half * half + real * real + imag * imag + 1e-12).sqrt()
    weaker = ((first + second) / 2 - radius).clamp_min(0)
    cut = (gains - weaker).clamp_min(0) / (2 * radius)
    return gains - cut * (radius - half), gains - cut * (radius + half), cut * real, cut * imag


@fused
def _with_mixed_gradient(
    first: Tensor, second: Tensor, top: Tensor, bottom: Tensor, real: Tensor, imag: Tensor
) -> tuple[Tensor, Tensor]:
    upper, of_first, of_second = torch.complex(real, imag), first - first.detach(), second - second.detach()
    return (
        first.detach() + (of_first * top + of_second * upper),
        second.detach() + (of_first * upper.conj() + of_second * bottom),
    )
