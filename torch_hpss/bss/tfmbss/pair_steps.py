"""TFMBSS's iterations for two channels, as a chain of fused formulas. `TFMBSS._step` is their tensor form.

Spectrograms are passed as their four planes, each (..., freq, frames), and matrices as their four entries, each
(..., freq, 1). The mask is applied to z as z is next read, so an iteration passes over the spectrogram only twice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.chains.chain import chained
from ...kernels.formulas import fused
from ...ops.checks import Scalar
from ...ops.levels import energy
from ...ops.matrices import entries, from_entries, inverse_entries, prox_entries
from ...ops.stages import Extent
from ..recording import Recording
from ..variances import Averages, Pair
from .masks import PairModel

Tensors = tuple[Tensor, ...]
_GUARD = torch.finfo(torch.float32).eps ** 2
_LEAST_MASK = 1e-12


class PairData(NamedTuple):
    """What the iterations need of a `Recording`."""

    x: Tensors
    gram: Tensors
    colour: Tensors
    """Its first row."""
    extent: Extent
    averages: Averages

    @classmethod
    def of(cls, recording: Recording) -> "PairData":
        x = recording.planes.movedim(-2, 0).contiguous().unbind()  # long runs in memory, which a CPU can prefetch
        gram, colour = (_columns(matrices.to(recording.dtype)) for matrices in (recording.gram, recording.colour))
        return cls(
            x, gram, colour[:2], Extent.of(x[0], recording.item_frames), Averages.of(x[0], recording.item_frames)
        )


class PairState(NamedTuple):
    w: Tensors
    b: Tensors
    z: Tensors
    kept: Tensors
    """1 - alpha M, for each source."""
    last: Tensors = ()
    """The logarithms of the smoothed masks."""

    @classmethod
    def first(cls, matrices: Tensor, data: PairData, by_frame: bool) -> "PairState":
        """`by_frame` says that the masks will have one value for each frame."""
        w, zeros = _columns(matrices), torch.zeros_like(data.x[0])
        kept = torch.zeros_like(zeros[..., :1, :]) if by_frame else zeros
        return cls(w, (torch.zeros_like(w[0]),) * 4, (zeros,) * 4, (kept,) * 2)

    @property
    def matrices(self) -> Tensor:
        return from_entries([entry.squeeze(-1) for entry in self.w])


def _columns(matrices: Tensor) -> Tensors:
    return torch.stack(entries(matrices)).unsqueeze(-1).unbind()


def _fours(tensors: Sequence[Tensor]) -> list[Tensors]:
    return [tuple(tensors[first : first + 4]) for first in range(0, len(tensors), 4)]


def _pair(planes: Sequence[Tensor]) -> Pair:
    return torch.complex(planes[0], planes[2]), torch.complex(planes[1], planes[3])


def _times(matrix: Sequence[Tensor], column: Sequence[Tensor]) -> Pair:
    a, b, c, d = matrix
    return a * column[0] + b * column[1], c * column[0] + d * column[1]


@fused
def _correlate(*tensors: Tensor) -> Tensors:
    """From z, x and `kept`: u x^H."""
    z, x, kept = _fours(tensors)
    u = [source * share for source, share in zip(_pair(z), kept)]
    return tuple((source * channel.conj()).sum(-1, keepdim=True) for source in u for channel in _pair(x))


@fused
def _primal(mu1: Scalar, mu2: Scalar, alpha: Scalar, *tensors: Tensor) -> Tensors:
    """From w, B, x x^H and u x^H: the new w and B, the matrix whose product with x is added to u, and the proposal.

    Given `colour` too, it ends with the energies of the proposal's `Recording.gains`.
    """
    w, b, gram, correlation, *colour = _fours(tensors)
    left, right = _times(b, gram[::2]), _times(b, gram[1::2])
    pull = [of_u + of_b for of_u, of_b in zip(correlation, (left[0], right[0], left[1], right[1]))]
    proposal = prox_entries(mu1, *(old - (mu1 * mu2) * step for old, step in zip(w, pull)))
    ahead = [2 * new - old for new, old in zip(proposal, w)]
    return (
        *(old + alpha * (new - old) for new, old in zip(proposal, w)),
        *((alpha - 1) * entry for entry in ahead),
        *(held + entry for held, entry in zip(b, ahead)),
        *proposal,
        *(_squared_gains(colour[0], proposal) if colour else ()),
    )


def _squared_gains(colour: Tensors, matrix: Tensors) -> Pair:
    (first, second), (a, b, c, d) = colour, inverse_entries(_GUARD, *matrix)
    return energy(first * a + second * c), energy(first * b + second * d)


@fused
def _dual(*tensors: Tensor, sees_dual: bool) -> Tensors:
    """From z, x, the matrix to add, the proposal, `kept` and any gains: the new z, and the energies for the mask."""
    (z, x, added, proposal), kept, gains = _fours(tensors[:16]), tensors[16:18], tensors[18:]
    first, second = (old * share + more for old, share, more in zip(_pair(z), kept, _times(added, _pair(x))))
    energies = [energy(source) for source in ((first, second) if sees_dual else _times(proposal, _pair(x)))]
    if gains:
        energies = [source * gain for source, gain in zip(energies, gains)]
    return first.real, second.real, first.imag, second.imag, *energies


@fused
def smoothed(mask: Tensor, smoothing: Scalar, *last: Tensor) -> Pair:
    """Equation 15: the geometric mean of a mask and any `last` one, and its logarithm, which is the next `last`."""
    log_mask = mask.clamp_min(_LEAST_MASK).log()
    if last:
        log_mask = log_mask.lerp(last[0], smoothing)
    return log_mask.exp(), log_mask


@fused
def _kept(alpha: Scalar, first: Tensor, second: Tensor) -> Pair:
    return 1 - alpha * first, 1 - alpha * second


@fused
def _kept_smoothly(alpha: Scalar, smoothing: Scalar, *masks_then_last: Tensor) -> Tensors:
    masks, last = masks_then_last[:2], masks_then_last[2:]
    first, second = (smoothed(masks[source], smoothing, *last[source : source + 1]) for source in (0, 1))
    return *_kept(alpha, first[0], second[0]), first[1], second[1]


@chained
def pair_steps(
    state: PairState,
    data: PairData,
    model: PairModel,
    mu1: Scalar,
    mu2: Scalar,
    alpha: Scalar,
    smoothing: Scalar | None,
    *,
    count: int,
    sees_dual: bool,
    project: bool,
) -> PairState:
    """`count` iterations."""
    for _ in range(count):
        correlation = _correlate(*state.z, *data.x, *state.kept)
        primal = _primal(mu1, mu2, alpha, *state.w, *state.b, *data.gram, *correlation, *data.colour[: 2 * project])
        (w, b, added, proposal), gains = _fours(primal[:16]), primal[16:]
        z, energies = _fours(_dual(*state.z, *data.x, *added, *proposal, *state.kept, *gains, sees_dual=sees_dual))
        masks = model.function(energies, data.extent, data.averages, model.settings)
        kept = _kept(alpha, *masks) if smoothing is None else _kept_smoothly(alpha, smoothing, *masks, *state.last)
        state = PairState(w, b, z, kept[:2], kept[2:])
    return state
