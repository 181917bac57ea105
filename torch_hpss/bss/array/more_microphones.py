"""From the result of a pair to one filter on three or more microphones.

A room rings for longer than any window, so a pair leaves in each part a trace of the other part's neighbouring frames.
Further microphones can cancel that trace. Each step estimates it where a part is quiet, on a window short enough to see
the gaps between strokes and notes, and takes the nearest filter that removes it.

*Rows* are the filters on the whitened channels that give the harmonic part at each microphone: (..., freq, microphone,
channel). Spectrograms are (..., microphone, freq, frames).
"""

from functools import partial

import torch
from torch import Tensor

from ...kernels import fused
from ...ops.levels import FREQ, TIME, drop_padding, energy, mean_over_time
from ...ops.matrices import eye_like, from_planes, inverse
from ...ops.neighbours import centred_sum, moving_average, shifts
from ...ops.precision import matmul
from ...ops.stft import STFT
from ...ops.unroll import recomputed
from ..demixing import Demixing
from ..guides import ShortWindow
from ..recording import Recording

MOST_MICROPHONES = 8
_STEPS, _STEP_SIZE, _MOMENTUM = 12, 0.7, 0.6
_PULL = 0.04
"""Each step goes this share of the way back to the start."""
_LARGEST_STEP = 0.01
"""In each frequency, as a share of the weaker part's energy. Without this limit, a few frequencies diverge."""
_FLOOR, _TINY = 1e-3, 1e-16


def in_pairs(spectrogram: Tensor) -> Tensor:
    """(..., pair, 2, freq, frames): the first microphone with each of the others."""
    return torch.stack(torch.broadcast_tensors(spectrogram[..., :1, :, :], spectrogram[..., 1:, :, :]), -3)


def starting_rows(recording: Recording, pairs: Demixing) -> Tensor:
    """Each microphone's is that of its pair. The first is in every pair, and gets their mean."""
    colour = recording.colour.transpose(-3, -2)  # a microphone's own signal, as a filter on the whitened channels
    rows = matmul(pairs.harmonic.to(colour.dtype), in_pairs(colour).transpose(-3, -2))
    first, others = rows.transpose(-4, -3).unbind(-2)
    return torch.cat([first.mean(-2, keepdim=True), others], -2).to(recording.dtype)


def refined(recording: Recording, stft: STFT, start: Tensor) -> Tensor:
    """Better rows than `start`, by gradient descent with momentum."""
    descent, rows, velocity = _Descent(recording, stft), start, torch.zeros_like(start)
    for _ in range(_STEPS):
        step = recomputed(recording.is_large, descent.step, rows)
        velocity = _MOMENTUM * velocity + _STEP_SIZE * step - _PULL * (rows - start)
        rows = rows + velocity
    return rows


class _Descent(ShortWindow):
    """It lowers the sum of each part's energy over its variance."""

    def __init__(self, recording: Recording, stft: STFT) -> None:
        *_, microphones, bins, frames = recording.spectrogram.shape
        super().__init__(recording, stft, short := STFT(stft.n_fft // 4), microphones)
        steps = partial(torch.arange, device=self.mixture.device)
        self.nearest_bins = ((steps(bins) * short.n_fft + stft.n_fft // 2) // stft.n_fft).clamp_max(short.n_fft // 2)
        self.nearest_frames = steps(frames) * stft.hop_length // short.hop_length
        self.channels = from_planes(recording.planes)

    def step(self, rows: Tensor) -> Tensor:
        recording = self.recording
        harmonic = matmul(rows, self.channels).permute(*range(rows.ndim - 3), -2, -1, -3).contiguous().mT
        percussive, short = recording.spectrogram - harmonic, self.shortened(harmonic)
        energies = _energies(short, self.mixture)
        means = mean_over_time(energies[0] + energies[1], self.short_frames)
        weighted_harmonic, weighted_percussive, *weights = _weighted(short, self.mixture, means, *energies)
        removed = self._trace(percussive, weighted_harmonic, weights[0])
        returned = self._trace(harmonic, weighted_percussive, weights[1])
        step = matmul((returned - removed).transpose(-3, -2), self.channels.mH)
        first, second = (_total(energy(part)).transpose(-3, -2) for part in (harmonic, percussive))
        limit = _LARGEST_STEP * first * (second / (first + second + _TINY)) + _TINY
        return step * (1 + _total(energy(step)) / limit).rsqrt()

    def _trace(self, other: Tensor, weighted: Tensor, weights: Tensor) -> Tensor:
        """Of the `other` part's previous and next frames in a part, by weighted regression on each."""
        gradient, weights = self.lengthened(weighted), self._on_the_long_window(weights)
        return drop_padding(_regressed(other, gradient, weights), self.recording.frames)

    def _on_the_long_window(self, weights: Tensor) -> Tensor:
        averaged = moving_average(weights, 9, TIME, self.short_frames).mT
        on_long = averaged.index_select(-2, self.nearest_frames).index_select(-1, self.nearest_bins).mT
        return drop_padding(on_long, self.recording.frames)


def _total(x: Tensor) -> Tensor:
    return x.sum(-1, keepdim=True)


@fused
def _energies(harmonic: Tensor, mixture: Tensor) -> tuple[Tensor, Tensor]:
    return energy(harmonic), energy(mixture - harmonic)


@fused
def _weighted(harmonic: Tensor, mixture: Tensor, mean: Tensor, own: Tensor, other: Tensor) -> tuple[Tensor, ...]:
    """Each part over its variance, and then 1 over each variance. `own` and `other` are the parts' energies."""
    floor = _FLOOR * (own + other + mean) + _TINY
    first, second = 1 / (centred_sum(own, size=3, dim=FREQ) / 3 + floor), 1 / (other + floor)
    return harmonic * first, (mixture - harmonic) * second, first, second


def _regressed(other: Tensor, gradient: Tensor, weights: Tensor) -> Tensor:
    earlier, later = (x.mT for x in shifts(other.mT, -2, -1, 1))
    sums = [_total(x) for x in _products(earlier, later, gradient, weights)]
    return _combined(earlier, later, sums[0] / (sums[2] + _TINY), sums[1] / (sums[3] + _TINY))


@fused
def _products(earlier: Tensor, later: Tensor, gradient: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    return gradient * earlier.conj(), gradient * later.conj(), energy(earlier) * weights, energy(later) * weights


@fused
def _combined(earlier: Tensor, later: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return earlier * first + later * second


def demixing_of(recording: Recording, rows: Tensor) -> Demixing:
    """The first two sources are the parts. The others are what neither explains of each further microphone."""
    colour, harmonic = recording.colour, rows.to(torch.complex128)
    row = harmonic[..., :1, :]
    both, further = torch.cat([row, colour[..., :1, :] - row], -2), colour[..., 2:, :]
    unexplained = further - matmul(matmul(further, both.mH), matmul(_loaded_inverse(matmul(both, both.mH)), both))
    matrices = torch.cat([both, unexplained], -2) + 1e-6 * colour  # so that they can be inverted where a part is empty
    return Demixing(*(matmul(x, recording.whitener).to(recording.dtype) for x in (matrices, harmonic)))


def _loaded_inverse(gram: Tensor) -> Tensor:
    """Each signal is loaded by a share of its own energy, as one part may be far quieter than the other."""
    return inverse(gram + (1e-5 * gram + _TINY) * eye_like(gram))
