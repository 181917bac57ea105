"""Evidence on which part each of a pair's outputs belongs to, frequency by frequency.

Within this file, tensors are (..., source, freq, frames) or (..., source, freq), and all evidence is free of level.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...kernels import fused, stacked
from ...ops.constants import constant
from ...ops.levels import FREQ, TIME, energy
from ...ops.matrices import entries, inverse, product
from ...ops.neighbours import moving_sum, shifted
from ...ops.stages import Extent
from ..recording import Recording

FEATURES = 68
_NEIGHBOURS = (-12, -5, -2, 2, 5, 12)
_LONGEST_DELAY, _DELAYS, _HIGHEST_FOR_DELAY = 1e-3, 161, 4000.0


def describe(
    recording: Recording, matrices: Tensor, outputs: Tensor, guesses: Sequence[Tensor], hertz_a_bin: float
) -> Tensor:
    """(..., freq, FEATURES). `guesses` are two estimates of the harmonic part, the better one last."""
    extent = Extent.of(outputs.real, recording.frames)
    sums = stacked(_sums, outputs, *(x.unsqueeze(-3) for x in guesses))[..., 0]
    floor = 1e-10 * sums[0].mean((-2, -1), keepdim=True) + 1e-20
    totals, parts = sums[0] + floor, recording.both_parts(guesses[-1])
    own, roots = _loudness(outputs, floor[..., None], *extent)
    count = extent.frames if recording.frames is None else extent.frames[..., 0]
    by_source = [
        *(2 * sums[1:3] / totals - 1).tanh(),
        *_levels(totals),
        *_textures(outputs, roots[..., 0], totals, floor, torch.complex(sums[3], sums[4]), count),
        *_likenesses(own, _loudness(parts, floor[..., None], *extent)[0], extent),
        *_geometry(product(recording.colour, inverse(matrices.to(torch.complex128))), hertz_a_bin).to(totals.dtype),
    ]
    overall = _frequencies(totals, totals.shape[-1], hertz_a_bin).expand(*totals.shape[:-2], -1, -1)
    return torch.cat([*by_source, overall], -2).mT


def _total(x: Tensor) -> Tensor:
    return x.sum(TIME, keepdim=True)


@fused
def _sums(output: Tensor, *guesses: Tensor) -> tuple[Tensor, ...]:
    """Over time: the energy, the overlap with each guess, and the two parts of the turn from frame to frame."""
    real, imag = output.real, output.imag
    turn = torch.complex(shifted(real, TIME, 1), shifted(imag, TIME, 1)) * output.conj()
    overlaps = [real * guess.real + imag * guess.imag for guess in guesses]
    return tuple(map(_total, (energy(output), *overlaps, turn.real, turn.imag)))


def _pattern(envelope: Tensor, frames: Any, present: Any) -> Tensor:
    """Less its mean over time, at a length near 1."""
    mean = _total(envelope * present) / frames
    centred = (envelope - mean) * present
    return centred * (_total(centred * centred) + 1e-3 * mean * mean + 1e-20).rsqrt()


@fused
def _loudness(z: Tensor, floor: Tensor, frames: Any, present: Any) -> tuple[Tensor, Tensor]:
    """The `_pattern` of the magnitudes, and their sum."""
    magnitudes = (energy(z) + floor).sqrt()
    return _pattern(magnitudes, frames, present), _total(magnitudes * present)


def _levels(totals: Tensor) -> Tensor:
    """Each output's energy against both outputs', in its own bin, in those around it, and overall."""
    both = totals.sum(-2, keepdim=True)
    return stacked(_log_ratios, totals, both, moving_sum(both, 65, -1) / 65, both.mean(-1, keepdim=True))


@fused
def _log_ratios(totals: Tensor, *references: Tensor) -> tuple[Tensor, ...]:
    return tuple((totals / reference).log() / 4 + 0.3 for reference in references)


def _textures(outputs: Tensor, roots: Tensor, totals: Tensor, floor: Tensor, turn: Tensor, frames: Any) -> Tensor:
    """How evenly each output sounds over time, how steady its pitch is, and how like the other output it is."""
    overlap = _overlap(*outputs.chunk(2, -3))[..., 0]
    return stacked(_texture_features, roots, totals, floor, turn, frames, overlap, *totals.chunk(2, -2))


@fused
def _overlap(first: Tensor, second: Tensor) -> Tensor:
    return _total(first * second.conj())


@fused
def _texture_features(
    roots: Tensor, totals: Tensor, floor: Tensor, turn: Tensor, frames: Any, overlap: Tensor, *both: Tensor
) -> tuple[Tensor, ...]:
    evenness = roots * (roots / frames) / (totals + floor * (frames - 1))
    coherence = energy(overlap / (both[0].sqrt() * both[1].sqrt()))
    return 4 * evenness - 2, 4 * energy(turn / totals) - 2, 3 * coherence + 0 * evenness


def _likenesses(own: Tensor, guessed: Tensor, extent: Extent) -> list[Tensor]:
    """How each output's loudness over time correlates with that of either output, or either part, nearby."""
    each = own.chunk(2, -3)
    found = [2 * _products(*each)[..., 0].expand(own.shape[:-1])]
    for source, reaches in ((own, (8, 64, 1024)), (guessed, (32, 1024))):
        for reach in reaches:
            nearby, itself = moving_sum(source, 2 * reach + 1, FREQ), [own] if source is own else []
            found += stacked(_correlations, nearby, *extent, *each, *itself, dim=-3)[..., 0].unbind(-3)
    return found


@fused
def _products(first: Tensor, second: Tensor) -> Tensor:
    return _total(first * second)


@fused
def _correlations(nearby: Tensor, frames: Any, present: Any, first: Tensor, second: Tensor, *itself: Tensor) -> Any:
    pattern = 2 * _pattern(nearby - itself[0] if itself else nearby, frames, present)
    return _products(first, pattern), _products(second, pattern)


def _geometry(mixing: Tensor, hertz_a_bin: float) -> Tensor:
    """The features of where the sources stand, (feature, ..., source, freq), from the mixing matrices."""
    a, b, c, d = entries(mixing)
    direction = stacked(_unit_vector, torch.stack([a, b], -2), torch.stack([c, d], -2))
    both = (*direction, *direction.flip(-2))
    hertz, delays, votes_for = _delays(mixing, mixing.shape[-3], hertz_a_bin)
    cross = torch.view_as_real(direction[1] * direction[0].conj()).flatten(-2)
    angle = 2 * math.pi * hertz * ((cross @ votes_for).softmax(-1) * delays).sum(-1, keepdim=True)
    turn = torch.complex(angle.cos(), angle.sin())
    return torch.cat([stacked(_continuity, *both), stacked(_bearings, *direction, turn, turn.flip(-2))])


@fused
def _unit_vector(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    scale = (energy(first) + energy(second) + 1e-100).rsqrt()
    return first * scale, second * scale


def _apart(first: Sequence[Any], second: Sequence[Any]) -> Tensor:
    """The log of the squared sine of the angle between two unit vectors."""
    return (energy(first[0] * second[1] - first[1] * second[0]) + 1e-8).log()


@fused
def _continuity(*own_then_other: Tensor) -> tuple[Tensor, ...]:
    """A room changes little from bin to bin: how near each source is to either source in the bins around."""
    own, other = own_then_other[:2], own_then_other[2:]
    nearby = [[shifted(entry, -1, step) for entry in x] for step in _NEIGHBOURS for x in (own, other)]
    return tuple(((_apart(own, there) - _apart(own, other)) / 2).tanh() for there in nearby)


@fused
def _bearings(first: Tensor, second: Tensor, own_turn: Tensor, other_turn: Tensor) -> tuple[Tensor, Tensor]:
    """How near each output is to the straight path from its own source, and from the other one."""
    half = math.sqrt(0.5)
    own, other = (_apart((first, second), (half, turn * half)) for turn in (own_turn, other_turn))
    return ((own - other) / 2).tanh(), own / 4 + 1


@constant
def _delays(like: Tensor, bins: int, hertz_a_bin: float) -> tuple[Tensor, Tensor, Tensor]:
    """Each bin's frequency; the delays between the microphones; and how both parts of each bin vote for each delay."""
    hertz = torch.arange(bins, device=like.device, dtype=torch.float64) * hertz_a_bin
    delays = torch.linspace(-_LONGEST_DELAY, _LONGEST_DELAY, _DELAYS, device=like.device, dtype=torch.float64)
    angles, weights = 2 * math.pi * hertz[:, None] * delays, (hertz < _HIGHEST_FOR_DELAY).double()
    votes = torch.stack([angles.cos(), angles.sin()], 1) * (400 * weights / weights.sum())[:, None, None]
    return hertz, delays, votes.flatten(0, 1)


@constant
def _frequencies(like: Tensor, bins: int, hertz_a_bin: float) -> Tensor:
    hertz = torch.arange(bins, device=like.device, dtype=like.dtype) * hertz_a_bin
    return torch.stack([(hertz.clamp(10, 8000) / 300).log() / 2, (hertz < 120).to(hertz.dtype)])
