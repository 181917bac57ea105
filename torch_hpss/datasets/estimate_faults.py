"""Mishaps that ruin a good separator's score: estimates that are late, inverted, or under each other's names."""

from collections.abc import Mapping, Sequence
from statistics import mode
from typing import NamedTuple

import torch
from torch import Tensor

from ..audio.sources import Source
from ..ops.levels import energy
from .fitting import Fit

MOST_LAG = 2**15
_EXCERPTS, _EXCERPT_SAMPLES = 8, 3 * MOST_LAG
_CLEAR_PEAK, _CLEAR_GAIN = 20.0, 1.1
"""How many times a correlation's peak must exceed its root mean square, and its value at no lag."""
_FAINT = 1e-8
"""An estimate with less than this share of the mixture's energy is rounding noise."""
_CLEARLY_LIKER = 0.25
"""How much an exchange must add to the squared correlations of estimates and references."""


class Timing(NamedTuple):
    lag: int
    """Samples by which an estimate is late; negative if it is early."""
    is_inverted: bool


def timings(mixture: Source, estimates: Sequence[Source]) -> list[Timing]:
    """From each estimate's whitened correlation with the mixture, on excerpts from all through the song."""
    size = min(_EXCERPT_SAMPLES, mixture.length)
    count = min(_EXCERPTS, -(-mixture.length // max(size, 1)))
    starts = [(mixture.length - size) * (2 * index + 1) // (2 * count) for index in range(count)]
    spans, reach = [slice(start, start + size) for start in starts], min(MOST_LAG, size // 2)
    if reach == 0:
        return [Timing(0, False)] * len(estimates)
    heard = _spectra(mixture, spans)
    curves = [_correlation(_spectra(estimate, spans), heard, reach) for estimate in estimates]
    sizes = [curve.abs() for curve in curves]
    is_clear = [bool(x.max() > _CLEAR_PEAK * x.square().mean().sqrt()) for x in sizes]
    peaks = [
        int(x.argmax()) if clear and x.max() > _CLEAR_GAIN * x[reach] else reach for x, clear in zip(sizes, is_clear)
    ]
    # A bass has too blunt a peak to show a small lag by itself, so it may follow the others.
    common = mode([peak for peak in peaks if peak != reach] or [reach])
    peaks = [common if x[common] > max(x[reach], x[peak] / _CLEAR_GAIN) else peak for x, peak in zip(sizes, peaks)]
    return [Timing(peak - reach, clear and bool(x[peak] < 0)) for x, peak, clear in zip(curves, peaks, is_clear)]


def _spectra(source: Source, spans: Sequence[slice]) -> Tensor:
    """(excerpt, channel, freq). Their ends are faded, or the cuts would pass for a match at no lag."""
    excerpts = torch.stack(list(source.pieces(spans))).double()
    window = torch.hann_window(excerpts.shape[-1], periodic=False, dtype=excerpts.dtype).sqrt()
    return torch.fft.rfft(excerpts * window, _EXCERPT_SAMPLES + MOST_LAG)


def _correlation(estimate: Tensor, mixture: Tensor, reach: int) -> Tensor:
    """At lags from `-reach` to `reach`, with an equal say for each frequency that is not nearly empty."""
    is_heard = energy(estimate).sum() > _FAINT * energy(mixture).sum()
    spectrum = (estimate * mixture.conj()).sum((0, 1)) * is_heard
    sizes = spectrum.abs()
    return torch.fft.irfft(spectrum / (sizes + 1e-3 * sizes.mean() + 1e-300)).roll(reach)[: 2 * reach + 1]


def exchanged(references: Mapping[str, Source], estimates: Mapping[str, Source]) -> dict[str, str]:
    """For each estimate that has clearly changed places with others, the reference that it holds. Keys are alike."""
    from scipy.optimize import linear_sum_assignment

    names = list(estimates)
    fit = Fit([*estimates.values(), *(references[name] for name in names)])
    places = range(len(names))
    likeness = [[fit.likeness(guess, len(names) + true) for true in places] for guess in places]
    moved = {guess: true for guess, true in zip(*linear_sum_assignment(likeness, maximize=True)) if guess != true}
    if sum(likeness[guess][true] - likeness[guess][guess] for guess, true in moved.items()) < _CLEARLY_LIKER:
        return {}
    return {names[guess]: names[true] for guess, true in moved.items() if fit.audible([len(names) + true])}
