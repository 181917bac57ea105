"""The model of the two sources that `array` and TFMBSS share. Spectrograms here are (..., freq, frames)."""

from typing import Any, NamedTuple

from torch import Tensor

from ..kernels import fused
from ..ops.levels import FREQ, TIME
from ..ops.neighbours import centred_share, centred_sum, places_along, sides
from ..ops.stages import Extent

Pair = tuple[Tensor, Tensor]
_HARMONIC_BINS, _HARMONIC_FRAMES, _PERCUSSIVE_BINS = 3, 5, 17
"""The lengths of the moving averages."""


class Averages(NamedTuple):
    """For each moving average, 1 over the number of values that exist."""

    harmonic_bins: Tensor
    harmonic_frames: Tensor
    percussive_bins: Tensor

    @classmethod
    def of(cls, x: Tensor, frames: Tensor | None) -> "Averages":
        lengths = ((_HARMONIC_BINS, FREQ), (_HARMONIC_FRAMES, TIME), (_PERCUSSIVE_BINS, FREQ))
        return cls(*[centred_share(*places_along(x, dim, frames), *sides(n)) for n, dim in lengths])


@fused
def _first_average(
    harmonic: Tensor, weights: Tensor, present: Any, first: Tensor, second: Tensor
) -> tuple[Tensor, ...]:
    averaged = centred_sum(harmonic, size=_HARMONIC_BINS, dim=FREQ) * weights * present
    return averaged, first.sum(TIME, keepdim=True), second.sum(TIME, keepdim=True)


@fused
def _variances(
    averaged: Tensor, percussive: Tensor, by_frames: Tensor, by_bins: Tensor, frames: Any, *energies_then_sums: Tensor
) -> tuple[Tensor, ...]:
    first, second, first_sum, second_sum = energies_then_sums
    floor = 1e-4 * (first + second) + (1e-6 * (first_sum + second_sum) / frames + 1e-14)
    steady = centred_sum(averaged, size=_HARMONIC_FRAMES, dim=TIME) * by_frames + floor
    broad = centred_sum(percussive, size=_PERCUSSIVE_BINS, dim=FREQ) * by_bins + floor
    return steady, broad, (first / steady).sum(TIME, keepdim=True), (second / broad).sum(TIME, keepdim=True)


class Variances(NamedTuple):
    of_sources: Pair
    energy_sums: Pair
    """Over time, of each of the two energies."""
    ratio_sums: Pair
    """Over time, of each of the two energies over its variance."""


def source_variances(guesses: Pair, energies: Pair, extent: Extent, averages: Averages) -> Variances:
    """From a guess at each source's energy: each smoothed its own way, over a floor set by the sum of `energies`.

    A chain may call it.
    """
    averaged, *sums = _first_average(guesses[0], averages.harmonic_bins, extent.present, *energies)
    steady, broad, *ratios = _variances(averaged, guesses[1], *averages[1:], extent.frames, *energies, *sums)
    return Variances((steady, broad), (sums[0], sums[1]), (ratios[0], ratios[1]))
