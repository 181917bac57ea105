"""What the network of `neural` sees. Tensors here are (item, frames, bins) or (item, frames, bands).

The spectrogram comes from a 46 ms Hann window with a hop of a quarter of it, so a bin is about 21.5 Hz wide at any
sample rate. Complex values are kept as real and imaginary parts, which every compiler and exporter can handle.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.formulas import fused
from ...ops.checks import Scalar
from ...ops.levels import TIME, sum_of_squares
from ...ops.neighbours import moving_average, shifts

BINS, BANDS = 1024, 64
SINGLE_BINS = 32
"""Up to 690 Hz, where kick and bass contend, each bin is a band of its own."""
FEATURES, CUES = 15, 4
LEVEL_FRAMES, TREND_FRAMES = 87, 31
REACH = LEVEL_FRAMES // 2 + TREND_FRAMES // 2
"""How many frames either side a feature can depend on."""

ALONG_TIME, ALONG_FREQ = -2, -1
_FLOOR = 1e-5
"""Energies this far under the mean of the surrounding second count as silence."""


class Complex(NamedTuple):
    real: Tensor
    imag: Tensor

    def times(self, other: "Complex") -> "Complex":
        real = torch.addcmul(self.real * other.real, self.imag, other.imag, value=-1)
        return Complex(real, torch.addcmul(self.imag * other.real, self.real, other.imag))

    def against(self, other: "Complex") -> "Complex":
        """Times the conjugate of `other`, which leaves the difference of their phases."""
        real = torch.addcmul(self.real * other.real, self.imag, other.imag)
        return Complex(real, torch.addcmul(self.imag * other.real, self.real, other.imag, value=-1))

    def scaled(self, gain: Tensor) -> "Complex":
        return Complex(self.real * gain, self.imag * gain)

    def shifts(self, dim: int, *steps: int) -> list["Complex"]:
        return list(map(Complex, shifts(self.real, dim, *steps), shifts(self.imag, dim, *steps)))

    def lowest(self, bins: int) -> "Complex":
        return Complex(self.real[..., :bins], self.imag[..., :bins])


def hop_rotation(like: Tensor) -> Complex:
    """The phase that a tone at the centre of each bin gains from one frame to the next."""
    angle = (torch.arange(like.shape[ALONG_FREQ], device=like.device) % 4).to(like.dtype) * (math.pi / 2)
    return Complex(angle.cos(), angle.sin())


class Bands:
    """Between bins and bands. Above the single bins, bands are overlapping triangles on a logarithmic scale."""

    def __init__(self, like: Tensor) -> None:
        bins, wide = torch.arange(SINGLE_BINS, BINS, device=like.device, dtype=like.dtype), BANDS - SINGLE_BINS
        first, last = SINGLE_BINS + 1, 0.9 * BINS
        place = ((bins / first).log() / math.log(last / first)).clamp(0, 1) * (wide - 1)
        self._triangles = (1 - (place - torch.arange(wide, device=like.device)[:, None]).abs()).clamp_min(0)
        self._means = (self._triangles / self._triangles.sum(1, keepdim=True)).T

    def pool(self, x: Tensor) -> Tensor:
        """Each band's mean."""
        return torch.cat([x[..., :SINGLE_BINS], x[..., SINGLE_BINS:] @ self._means], ALONG_FREQ)

    def spread(self, x: Tensor) -> Tensor:
        """The wide bands' values, interpolated to the bins above the single ones."""
        return x[..., SINGLE_BINS:].contiguous() @ self._triangles


@fused
def _levelled(real: Tensor, imag: Tensor, level: Tensor) -> tuple[Tensor, ...]:
    x = Complex(real, imag).scaled(level.rsqrt())
    return *x, sum_of_squares(*x)


@fused
def _energy_changes(energy: Tensor) -> tuple[Tensor, ...]:
    """Each bin's log energy and magnitude, its energy over three frames, and its lead over earlier and later ones."""
    lifted = energy + _FLOOR
    early, earlier, late, later, previous, following = shifts(energy, ALONG_TIME, -2, -3, 2, 3, -1, 1)
    rise, fall = ((energy - other) / (lifted + other) for other in (early.lerp(earlier, 0.5), late.lerp(later, 0.5)))
    return lifted.log(), lifted.sqrt(), previous.lerp(following, 0.5).lerp(energy, 0.5) + _FLOOR, rise, fall


def describe(x: Complex, bands: Bands, frames: Tensor | None, has_phase: Scalar) -> tuple[Tensor, list[Tensor]]:
    """(item, frames, bands, FEATURES), and CUES tensors that tell apart the bins within each wide band.

    All are ratios, so they do not depend on the level. Those that need phases are multiplied by `has_phase`, 1 or 0.
    """

    def smoothed(values: Tensor, size: int) -> Tensor:
        return moving_average(values.mT, size, TIME, frames).mT

    real, imag, energy = _levelled(
        *x, smoothed(sum_of_squares(*x).mean(ALONG_FREQ, keepdim=True), LEVEL_FRAMES) + 1e-14
    )
    log_energy, magnitude, around, rise, fall = _energy_changes(energy)
    band = bands.pool(energy) + _FLOOR
    log_band, band_magnitude = band.log(), bands.pool(magnitude)
    of_magnitudes = [
        log_band / 4 + 0.5,
        (log_band - smoothed(log_band, TREND_FRAMES)) / 2,
        bands.pool(log_energy) - log_band,  # flatness
        3 * band / (band + 30),  # whether the band is loud enough to matter
        (log_band - shifts(log_band, ALONG_TIME, -1)[0]).tanh(),
        2 * bands.pool(rise * magnitude) / band_magnitude,
        2 * bands.pool(fall * magnitude) / band_magnitude,
    ]
    of_phases, steadiness = _phase_features(Complex(real, imag), energy, around, band, bands)
    features = torch.stack([*of_magnitudes, *(feature * has_phase * 1.5 for feature in of_phases)], -1)
    prominence = _prominence(log_energy[..., SINGLE_BINS:], bands.spread(log_band))
    return features, [prominence, *(cue[..., SINGLE_BINS:] for cue in (rise, fall, steadiness * has_phase))]


@fused
def _prominence(log_energy: Tensor, log_band: Tensor) -> Tensor:
    return (log_energy - log_band).clamp_min(-6) * 0.5


@fused
def against_higher(real: Tensor, imag: Tensor, *, step: int) -> tuple[Tensor, ...]:
    x = Complex(real, imag)
    return tuple(x.shifts(ALONG_FREQ, step)[0].against(x))


@fused
def _advance(real: Tensor, imag: Tensor, *rotation: Tensor) -> tuple[Tensor, ...]:
    x = Complex(real, imag)
    return tuple(x.against(*x.shifts(ALONG_TIME, -1)).against(Complex(*rotation)))


@fused
def _change_of_advance(real: Tensor, imag: Tensor, around: Tensor) -> tuple[Tensor, ...]:
    """The change, and its real part on a scale where a steady tone has 1."""
    advance, inverse = Complex(real, imag), 1 / around
    change = advance.shifts(ALONG_TIME, 1)[0].scaled(inverse).against(advance)
    return *change, change.real * inverse


def _phase_features(
    x: Complex, energy: Tensor, around: Tensor, band: Tensor, bands: Bands
) -> tuple[list[Tensor], Tensor]:
    """Four phase differences for each band, as vectors no longer than 1, and each bin's steadiness of pitch.

    `around` is each bin's energy over three frames, and `band` each band's in one.
    """

    def pooled(product: Sequence[Tensor], size: Tensor) -> list[Tensor]:
        return [bands.pool(part) / size for part in product]

    features = []
    # Along frequency, phase tells where in the window the energy lies.
    for step, its_energy in enumerate(shifts(energy, ALONG_FREQ, 1, 2), 1):
        features += pooled(against_higher(*x, step=step), (band + bands.pool(its_energy) + _FLOOR) / 2)
    # Along time, it tells the exact frequency, and then how much that changes.
    advance = _advance(*x, *hop_rotation(energy))
    features += pooled(advance, (band + shifts(band, ALONG_TIME, -1)[0] + _FLOOR) / 2)
    *change, steadiness = _change_of_advance(advance[0], advance[1], around)
    return features + pooled(change, bands.pool(around)), steadiness
