"""How `array` finds its matrices, with either guide. Outputs are (..., 2, freq, frames), the harmonic one first."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ...ops.levels import energy
from ...ops.matrices import from_planes, joint_diagonaliser
from ...ops.stages import Extent
from ..guides import MedianGuide, NetworkGuide
from ..labelling import TRUST, held_by
from ..recording import Recording
from ..variances import Averages, source_variances

_MEDIAN_FITS = 2
_MEDIAN_WEIGHT, _NETWORK_WEIGHT = 0.5, 0.25
"""The guide's weight against the outputs' own in a source's variance. A better guide leaves better outputs."""


class Update(NamedTuple):
    matrices: Tensor
    outputs: Tensor
    guesses: tuple[Tensor, ...]
    """The guide's estimates of the harmonic part, the best last."""


def median_updates(guide: MedianGuide, n_iter: int) -> Iterator[Update]:
    recording, guess = guide.recording, guide.from_mixture()
    total = recording.mean_energy()
    for _ in range(_MEDIAN_FITS):
        outputs = _fitted_outputs(recording, guess)
        guess = guide.from_outputs(outputs)
    for index in range(n_iter):
        matrices = _solve(recording, outputs, guess, total, _MEDIAN_WEIGHT)
        outputs = recording.outputs(matrices)
        yield Update(matrices, outputs, (guess,))
        if index < n_iter - 1:
            guess = guide.from_outputs(outputs)


def network_updates(guide: NetworkGuide, n_iter: int) -> Iterator[Update]:
    """The network hears the mixture, and then the first update's outputs. A third hearing would gain little."""
    recording = guide.recording
    total = recording.mean_energy()
    first = guess = guide.from_mixture()
    outputs = _fitted_outputs(recording, guess)
    for index in range(n_iter):
        matrices = _solve(recording, outputs, guess, total, _NETWORK_WEIGHT)
        outputs = recording.outputs(matrices)
        if index == 0:
            harmonic = (outputs * held_by(guess, outputs, TRUST).mT.unsqueeze(-1)).sum(-3)
            guess = guide.from_outputs(recording.both_parts(harmonic))
        yield Update(matrices, outputs, (first, guess))


def _fitted_outputs(recording: Recording, guess: Tensor) -> Tensor:
    """By least squares, which puts the sources in the same order in every bin."""
    return from_planes(recording.demix(recording.fit(recording.both_parts(guess)))).transpose(-3, -2)


def _solve(recording: Recording, outputs: Tensor, guess: Tensor, total: Tensor, weight: float) -> Tensor:
    """The likeliest matrices, if each source's variance is a geometric mean of its output's and its guessed energy."""
    own, guessed = ((energy(x) + 1e-12).log() for x in (outputs, recording.both_parts(guess)))
    harmonic, percussive = own.lerp(guessed, weight).exp().unbind(-3)
    half, frames = total[..., 0, :, :] / 2, recording.item_frames
    extent, averages = Extent.of(half, frames), Averages.of(half, frames)
    variances = source_variances((harmonic, percussive), (half, half), extent, averages)
    return joint_diagonaliser(*(recording.covariance(1 / variance) for variance in variances.of_sources))
