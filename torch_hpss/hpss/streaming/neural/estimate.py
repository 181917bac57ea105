"""From the newest frames of a spectrogram to the percussive part of earlier ones. All are (item, frames, bins)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....kernels import fused, with_spread_arguments
from ....ops.checks import Scalar
from ....ops.levels import sum_of_squares
from ...neural.features import (
    ALONG_FREQ,
    BINS,
    CUES,
    SINGLE_BINS,
    Complex,
    bands_for,
    hop_rotation,
    mask_with_bins,
    with_bins,
)
from ...neural.network import Prediction
from .features import describe, planes
from .memory import Memory
from .network import TAP_FRAMES, future_frames

Network = Callable[[Tensor, Memory, int], Prediction]

_PAST = -min(TAP_FRAMES)
_CUE_FLOOR = 2.5e-3
"""Bins this far under their band's mean energy are not told apart."""


class Estimator:
    """Holds the constants for one lookahead, precision and device."""

    def __init__(self, lookahead: int, like: Tensor) -> None:
        self.lookahead, self.future = lookahead, future_frames(lookahead)
        bands, self.rotation = bands_for(like, BINS), hop_rotation(like, BINS)
        self.pooling, self.spreading = bands.pooling, bands.spreading
        self.low_rotation = Complex(*(part[: SINGLE_BINS + 1] for part in self.rotation))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release pickled its constants in another form."""
        Estimator.__init__(self, state["lookahead"], state["rotation"].real)

    def __call__(
        self, network: Network, spectra: Tensor, memory: Memory, has_phase: Scalar = 1.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The frames that came `future` before `spectra`, their percussive mask, and its low bins' correction."""
        bins, future = spectra.shape[-1], self.future
        newest_first = memory.delayed("spectra", spectra, *range(future + _PAST + 1))
        heard = [with_bins(z, BINS) for z in newest_first]
        features, log_band = describe(heard[:4], self.pooling, self.rotation, memory, has_phase)
        by_band, taps = network(features, memory, self.lookahead)

        def frame(step: int) -> Tensor:
            """That many frames after the one being finished, or else the newest."""
            return heard[max(future - step, 0)]

        (log_band,) = memory.delayed("bands", log_band, future)
        *slopes, of_phases = pad(by_band[:, :, SINGLE_BINS:, 1:].movedim(-1, 0), (SINGLE_BINS, 0))  # for wide bands
        terms = [by_band[..., 0], *slopes, of_phases * has_phase, log_band]
        last_three = [frame(min(future, 1) - step) for step in range(3)]
        mask = with_spread_arguments(_mask, terms, self.spreading, frame(-2), frame(0), frame(2), *last_three)
        steps = tuple(step for step in TAP_FRAMES if step <= future)
        around = [frame(step)[..., : SINGLE_BINS + 1] for step in (0, *steps)]
        weights = pad((taps * has_phase).movedim(-1, 0), (0, 1)).contiguous().unbind()
        correction = _filtered(mask[..., : SINGLE_BINS + 1], *self.low_rotation, *around, *weights, steps=steps)
        return newest_first[future], mask_with_bins(mask, bins), correction[..., : min(SINGLE_BINS, bins)]


@fused
def _mask(odds: Tensor, *slopes_then_spectra: Tensor) -> Tensor:
    """Each band's log-odds, moved by four cues that tell apart the bins within a band."""
    slopes, (log_band, *spectra) = slopes_then_spectra[:CUES], slopes_then_spectra[CUES:]
    gain = (-0.5 * log_band).exp()
    frames = [planes(z, gain) for z in spectra]
    earlier, own, later, first, second, third = (sum_of_squares(*x) + _CUE_FLOOR for x in frames)
    inverse = 1 / first.lerp(third, 0.5).lerp(second, 0.5)
    change = frames[3].against(frames[4]).scaled(inverse).against(frames[4].against(frames[5]).scaled(inverse))
    cues = 0.5 * own.log(), (own - earlier) / (own + earlier), (own - later) / (own + later), change.real
    for slope, cue in zip(slopes, cues):
        odds = torch.addcmul(odds, slope, cue)
    return torch.sigmoid(odds)


@fused
def _filtered(mask: Tensor, cos: Tensor, sin: Tensor, *spectra_then_taps: Tensor, steps: tuple[int, ...]) -> Tensor:
    """The network's filter on the frame being finished, which comes first, and on those `steps` away from it."""
    x, *others = (Complex(z.real, z.imag) for z in spectra_then_taps[: 1 + len(steps)])
    *weights, own = spectra_then_taps[1 + len(steps) :]
    taps = dict(zip(("above", "below", *TAP_FRAMES), map(Complex, weights[::2], weights[1::2])))
    neighbours: dict[object, Complex] = dict(zip(("above", "below"), x.shifts(ALONG_FREQ, 1, -1)))
    for step, other in zip(steps, others):
        for _ in range(abs(step) % 4):  # so that a tone at the bin's centre has the same phase in every frame
            other = other.against(Complex(cos, sin)) if step > 0 else other.times(Complex(cos, sin))
        neighbours[step] = other
    real, imag = -own * x.imag, own * x.real
    for key, neighbour in neighbours.items():
        term = neighbour.times(taps[key])
        real, imag = real + term.real, imag + term.imag
    doubt = 4 * mask * (1 - mask)  # a bin given wholly to one part needs no filter
    return torch.complex(real * doubt, imag * doubt)
