"""Evidence on which part each of a pair's outputs belongs to, frequency by frequency.

Within this file, tensors are (..., source, freq, frames) or (..., source, freq), and all evidence is free of level.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...ops.levels import FREQ, drop_padding, energy, mean_over_time
from ...ops.matrices import inverse
from ...ops.neighbours import pad_axis, run_sums, shifted
from ..recording import Recording

FEATURES = 68
_NEIGHBOURS = (-12, -5, -2, 2, 5, 12)
_LONGEST_DELAY, _DELAYS, _HIGHEST_FOR_DELAY = 1e-3, 161, 4000.0


def describe(
    recording: Recording, matrices: Tensor, outputs: Tensor, guesses: Sequence[Tensor], hertz_a_bin: float
) -> Tensor:
    """(..., freq, FEATURES). `guesses` are two estimates of the harmonic part, the better one last."""
    energies = energy(outputs)
    totals = energies.sum(-1)
    floor = 1e-10 * totals.mean((-2, -1), keepdim=True) + 1e-20
    hertz = torch.arange(totals.shape[-1], device=totals.device, dtype=totals.dtype) * hertz_a_bin
    mixing = (recording.colour @ inverse(matrices.to(torch.complex128))).movedim((-2, -1), (0, -2))
    direction = mixing * (energy(mixing).sum(0) + 1e-100).rsqrt()
    parts = recording.both_parts(guesses[-1])
    by_source = [
        *((2 * (outputs.conj() * x.unsqueeze(-3)).real.sum(-1) / (totals + floor) - 1).tanh() for x in guesses),
        *_levels(totals + floor),
        *_textures(outputs, energies, floor, recording.frames),
        *_likenesses(energies, energy(parts), floor, recording.frames),
        *(x.to(totals.dtype) for x in (*_continuity(direction), *_bearings(direction, hertz))),
    ]
    overall = [(hertz.clamp(10, 8000) / 300).log() / 2, (hertz < 120).to(hertz.dtype)]
    overall = [x.expand_as(totals[..., :1, :]) for x in overall]
    return torch.cat([*by_source, *overall], -2).mT


def _nearby(x: Tensor, reach: int) -> Tensor:
    """The sum over the bins within `reach`."""
    return run_sums(pad_axis(x, FREQ, reach, reach), 2 * reach + 1, FREQ)


def _levels(totals: Tensor) -> list[Tensor]:
    """Each output's energy against both outputs', in its own bin, in those around it, and overall."""
    both = totals.sum(-2, keepdim=True)
    around = _nearby(both[..., None], 32)[..., 0] / 65
    return [(totals / reference).log() / 4 + 0.3 for reference in (both, around, both.mean(-1, keepdim=True))]


def _textures(outputs: Tensor, energies: Tensor, floor: Tensor, frames: Tensor | None) -> list[Tensor]:
    """How evenly each output sounds over time, how steady its pitch is, and how like the other output it is."""
    totals, lifted = energies.sum(-1) + floor, energies + floor[..., None]
    evenness = mean_over_time(lifted.sqrt(), frames).square() / mean_over_time(lifted, frames)
    steadiness = energy((outputs[..., 1:] * outputs[..., :-1].conj()).sum(-1) / totals)
    coherence = energy((outputs * outputs.flip(-3).conj()).sum(-1) / (totals.sqrt() * totals.flip(-2).sqrt()))
    return [4 * evenness[..., 0] - 2, 4 * steadiness - 2, 3 * coherence]


def _likenesses(energies: Tensor, parts: Tensor, floor: Tensor, frames: Tensor | None) -> list[Tensor]:
    """How each output's loudness over time correlates with that of either output, or either part, nearby."""

    def pattern(envelope: Tensor) -> Tensor:
        mean = mean_over_time(envelope, frames)
        centred = drop_padding(envelope - mean, frames)
        return centred * (centred.square().sum(-1, keepdim=True) + 1e-3 * mean.square() + 1e-20).rsqrt()

    own, guessed = (pattern((x + floor[..., None]).sqrt()) for x in (energies, parts))
    others = [pattern(_nearby(own, reach) - own) for reach in (8, 64, 1024)]
    others += [pattern(_nearby(guessed, reach)) for reach in (32, 1024)]
    with_others = [2 * (own * source).sum(-1) for x in others for source in x.chunk(2, -3)]
    return [2 * (own * own.flip(-3)).sum(-1), *with_others]


def _apart(first: Tensor, second: Tensor) -> Tensor:
    """The log of the squared sine of the angle between two unit vectors, whose entries lie along axis 0."""
    return (energy(first[0] * second[1] - first[1] * second[0]) + 1e-8).log()


def _continuity(direction: Tensor) -> list[Tensor]:
    """A room changes little from bin to bin: how near each source is to either source in the bins around."""
    between, found = _apart(direction, direction.flip(-2)), []
    for step in _NEIGHBOURS:
        there = shifted(direction, -1, step)
        found += [((_apart(direction, x) - between) / 2).tanh() for x in (there, there.flip(-2))]
    return found


def _bearings(direction: Tensor, hertz: Tensor) -> list[Tensor]:
    """How near each output is to the straight path from its own source, and from the other one."""
    cross = 2 * direction[1] * direction[0].conj()
    delays = torch.linspace(-_LONGEST_DELAY, _LONGEST_DELAY, _DELAYS, device=hertz.device, dtype=torch.float64)
    angles = 2 * math.pi * hertz[:, None] * delays
    weights = (hertz < _HIGHEST_FOR_DELAY).double()
    votes = (cross.real * weights) @ angles.cos() + (cross.imag * weights) @ angles.sin()
    delay = ((200 * votes / weights.sum()).softmax(-1) * delays).sum(-1, keepdim=True)
    turn = torch.complex((2 * math.pi * hertz * delay).cos(), (2 * math.pi * hertz * delay).sin())
    straight = torch.stack([torch.ones_like(turn), turn]) / math.sqrt(2)
    own, other = _apart(direction, straight), _apart(direction, straight.flip(-2))
    return [((own - other) / 2).tanh(), own / 4 + 1]
