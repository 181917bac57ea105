"""What the live network sees of each frame. It is what `neural` sees, but from that frame and earlier ones alone."""

import math

import torch
from torch import Tensor

from ....kernels import Banded, fused, with_pooled_results
from ....ops.checks import Scalar
from ....ops.levels import sum_of_squares
from ...neural.features import ALONG_FREQ, BINS, Complex, total_energy
from .memory import Memory

FEATURES = 14
LEVEL_FRAMES, TREND_FRAMES = 87, 16
REACH = LEVEL_FRAMES + TREND_FRAMES
"""How many earlier frames a feature can depend on."""

_FLOOR = 1e-5
"""Energies this far under the level count as silence."""
_RECENT_FRAMES, _MOST_OVER_RECENT = 12, 5.0
"""The level is the mean of the last second, but only so far over that of the last few frames, to follow a fade."""
_POOLED = 15


def planes(z: Tensor, gain: Tensor) -> Complex:
    return Complex(z.real * gain, z.imag * gain)


@fused
def _of_bins(*arguments: Tensor) -> tuple[Tensor, ...]:
    """Values whose means in each band make the features."""
    *newest_first, gain, cos, sin = arguments
    x, before, earlier, _ = frames = [planes(z, gain) for z in newest_first]
    energy, *old = (sum_of_squares(*frame) for frame in frames)
    lifted, past = energy + _FLOOR, old[1].lerp(old[2], 0.5)
    magnitude = lifted.sqrt()
    of_magnitudes = energy, old[0], lifted.log(), magnitude, magnitude * (energy - past) / (lifted + past)
    # Along frequency, phase tells where in the window the energy lies.
    unscaled = Complex(newest_first[0].real, newest_first[0].imag)
    above, further = (higher.scaled(gain) for higher in unscaled.shifts(ALONG_FREQ, 1, 2))
    places = *above.against(x), *further.against(x), sum_of_squares(*above).lerp(sum_of_squares(*further), 0.5)
    # Along time, it tells the exact frequency, and then how much that changes.
    around = energy.lerp(old[1], 0.5).lerp(old[0], 0.5) + _FLOOR
    advance = x.against(before)
    change = advance.scaled(1 / around).against(before.against(earlier))
    return *of_magnitudes, *places, *advance.against(Complex(cos, sin)), *change, around


@fused
def _of_bands(log_band: Tensor, trend: Tensor, has_phase: Scalar, *pooled: Tensor) -> tuple[Tensor, ...]:
    energy, previous, log_energy, magnitude, rise = pooled[:5]
    places, higher, advance, change, around = pooled[5:9], pooled[9], pooled[10:12], pooled[12:14], pooled[14]
    band, before = energy + _FLOOR, previous + _FLOOR
    of_magnitudes = [
        (log_band + math.log(_FLOOR)) / 4 + 0.5,
        (log_band - trend) / 2,
        log_energy - band.log(),  # flatness
        3 * band / (band + 30),  # whether the band is loud enough to matter
        (band * band - before * before) / (band * band + before * before),
        2 * rise / magnitude,
    ]
    # Four phase differences, as vectors of length about 1 at most.
    sizes = [(band + higher + _FLOOR) / 2] * 4 + [(band + before) / 2] * 2 + [around] * 2
    return *of_magnitudes, *(has_phase * 1.5 * x / size for x, size in zip((*places, *advance, *change), sizes))


def describe(
    newest_first: list[Tensor], pooling: Banded, rotation: Complex, memory: Memory, has_phase: Scalar
) -> tuple[Tensor, Tensor]:
    """(item, frames, bands, FEATURES), and the logarithm of each band's energy.

    `newest_first` is the complex (item, frames, BINS) spectrogram, and the same delayed by 1, 2 and 3 frames.
    """
    second = memory.windows("level", total_energy(newest_first[0]), LEVEL_FRAMES)
    recent = second[..., -_RECENT_FRAMES:].mean(-1)
    level = torch.minimum(second.mean(-1), _MOST_OVER_RECENT * recent) / BINS + 1e-14
    pooled = with_pooled_results(_of_bins, _POOLED, pooling, *newest_first, level.rsqrt(), *rotation)
    log_band = (pooled[0] / _FLOOR).log1p()  # zero in silence, which is what a new stream remembers
    trend = memory.windows("trend", log_band, TREND_FRAMES).mean(-1)
    features = torch.stack(_of_bands(log_band, trend, has_phase, *pooled), -1)
    return features, log_band + (level * _FLOOR).log()
