"""How `array` finds its matrices, with either guide. Outputs are (..., 2, freq, frames), the harmonic one first."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import fused, stacked
from ...ops.levels import TIME, energy
from ...ops.matrices import by_entries, entries, joint_diagonaliser
from ...ops.stages import Extent
from ..guides import MedianGuide, NetworkGuide
from ..labelling import TRUST, held_by
from ..recording import Recording
from ..variances import Averages, Pair, source_variances

_MEDIAN_FITS = 2
_MEDIAN_WEIGHT, _NETWORK_WEIGHT = 0.5, 0.25
"""The guide's weight against the outputs' own in a source's variance. A better guide leaves better outputs."""


class Update(NamedTuple):
    matrices: Tensor
    guesses: tuple[Tensor, ...]
    """The guide's estimates of the harmonic part, the best last."""


class Solver:
    """The exact update, and the outputs that it leads to."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self._planes = recording, recording.planes.unbind(-2)
        self.reference = recording.reference.contiguous()  # all that is here has its frames together in memory
        self._half, frames = _mean_energy(recording), recording.item_frames
        self._extent, self._averages = Extent.of(self._half, frames), Averages.of(self._half, frames)

    def outputs(self, matrices: Tensor) -> Tensor:
        """The sources as the first microphone hears them."""
        return self.demixed(self.heard(matrices))

    def heard(self, matrices: Tensor) -> Tensor:
        """`matrices`, scaled to give those outputs."""
        return self.recording.gains(matrices) * matrices

    def demixed(self, matrices: Tensor) -> Tensor:
        return stacked(_demixed, *self._columns(matrices), *self._planes, dim=-3)

    def fitted(self, guess: Tensor) -> Tensor:
        """By least squares, which puts the sources in the same order in every bin."""
        return self.recording.fit(self.recording.both_parts(guess))

    def levels(self, guess: Tensor) -> Pair:
        """The logarithms of the energies of a guess at the harmonic part, and of the rest."""
        return _levels(guess, self.reference)

    def solve(self, heard: Tensor, levels: Pair, weight: float) -> Tensor:
        """The likeliest matrices, if a source's variance is a geometric mean of its output's and its guessed energy."""
        guesses = _blended(weight, *levels, *self._columns(heard), *self._planes)
        variances = source_variances(guesses, (self._half, self._half), self._extent, self._averages).of_sources
        covariances = stacked(_covariances, *variances, *self._planes)[..., 0].double()
        return by_entries(joint_diagonaliser, *self.recording.loading, *covariances.unbind())

    def _columns(self, matrices: Tensor) -> list[Tensor]:
        return [entry.unsqueeze(-1) for entry in entries(matrices.to(self.recording.dtype))]


def median_updates(guide: MedianGuide, solver: Solver, n_iter: int) -> Iterator[Update]:
    guess = guide.from_mixture()
    for _ in range(_MEDIAN_FITS):
        heard = solver.fitted(guess)
        guess = guide.from_outputs(solver.demixed(heard))
    for index in range(n_iter):
        matrices = solver.solve(heard, solver.levels(guess), _MEDIAN_WEIGHT)
        yield Update(matrices, (guess,))
        if index < n_iter - 1:
            heard = solver.heard(matrices)
            guess = guide.from_outputs(solver.demixed(heard))


def network_updates(guide: NetworkGuide, solver: Solver, n_iter: int) -> Iterator[Update]:
    """The network hears the mixture, and then the first update's outputs. A third hearing would gain little."""
    first = guide.from_mixture().contiguous()
    matrices = solver.solve(solver.fitted(first), solver.levels(first), _NETWORK_WEIGHT)
    outputs = solver.outputs(matrices)
    shares = held_by(first, outputs, TRUST).mT.unsqueeze(-1)
    parts = stacked(_shared_out, solver.reference, *outputs.unbind(-3), *shares.unbind(-3), dim=-3)
    second = guide.from_outputs(parts).contiguous()
    yield Update(matrices, (first, second))
    levels = solver.levels(second)
    for _ in range(1, n_iter):
        matrices = solver.solve(solver.heard(matrices), levels, _NETWORK_WEIGHT)
        yield Update(matrices, (first, second))


def _mean_energy(recording: Recording) -> Tensor:
    """Half the mean over the microphones, (..., freq, frames)."""
    return _quarter_of_energies(*recording.spectrogram.unbind(-3)).contiguous()


@fused
def _quarter_of_energies(first: Tensor, second: Tensor) -> Tensor:
    return (energy(first) + energy(second)) / 4


def _channels(planes: Sequence[Tensor]) -> Pair:
    return torch.complex(planes[0], planes[2]), torch.complex(planes[1], planes[3])


@fused
def _demixed(a: Tensor, b: Tensor, c: Tensor, d: Tensor, *planes: Tensor) -> Pair:
    first, second = _channels(planes)
    return a * first + b * second, c * first + d * second


def _level(z: Tensor) -> Tensor:
    return (energy(z) + 1e-12).log()


@fused
def _levels(part: Tensor, whole: Tensor) -> Pair:
    return _level(part), _level(whole - part)


@fused
def _blended(weight: float, harmonic: Tensor, percussive: Tensor, *entries_then_planes: Tensor) -> Pair:
    first, second = map(_level, _demixed(*entries_then_planes))
    return first.lerp(harmonic, weight).exp(), second.lerp(percussive, weight).exp()


@fused
def _covariances(steady: Tensor, broad: Tensor, *planes: Tensor) -> tuple[Tensor, ...]:
    """For each variance, the sum of x x^H over it, as `joint_diagonaliser` takes that."""
    first, second = _channels(planes)
    lower = second * first.conj()
    terms = energy(first), energy(second), lower.real, lower.imag
    return tuple((term * weight).sum(TIME, keepdim=True) for weight in (1 / steady, 1 / broad) for term in terms)


@fused
def _shared_out(whole: Tensor, first: Tensor, second: Tensor, first_share: Tensor, second_share: Tensor) -> Pair:
    harmonic = first * first_share + second * second_share
    return harmonic, whole - harmonic
