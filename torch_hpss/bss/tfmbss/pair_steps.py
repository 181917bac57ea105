"""The fast form of TFMBSS's iterations, for two channels: a chain of fused formulas.

The dual variable is held as y = u + B x. Lines 4 and 5 of Algorithm 1 then come to u = (1 - alpha M) z and
B = (alpha - 1) (2 w_new - w). The mask is applied as z is next read, so a step passes over the spectrogram only twice.

Spectrograms are passed as their four planes, each (..., freq, frames), and matrices as their four entries, each
(..., freq, 1).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...kernels import chained, fast_form, fused
from ...ops.checks import Scalar
from ...ops.levels import energy
from ...ops.matrices import from_entries, inverse_entries, prox_entries
from ...ops.stages import Extent
from ..recording import Recording
from ..variances import Averages, Pair
from .algorithm import Loop, Options, iterate, smoothed
from .masks import EnergyMask, GroupMask, Memory, PairModel

Tensors = tuple[Tensor, ...]
_GUARD = torch.finfo(torch.float32).eps ** 2


class _Data(NamedTuple):
    """What the steps need of a `Recording`."""

    x: Tensors
    gram: Tensors
    colour: Tensors
    """Its first row, if the mask's input is projected back."""
    extent: Extent
    averages: Averages


@fast_form(of=iterate, when=lambda _, w, mask, *__: w.shape[-1] == 2 and isinstance(mask, EnergyMask), gradient=True)
def _iterate_pair(
    recording: Recording, w: Tensor, mask: EnergyMask, memory: Memory, options: Options, loop: Loop
) -> tuple[Tensor, Memory]:
    x = recording.planes.movedim(-2, 0).contiguous().unbind()  # long runs in memory, which a CPU can prefetch
    gram, colour = (_columns(matrices.to(recording.dtype)) for matrices in (recording.gram, recording.colour))
    ends = x[0], recording.item_frames
    data = _Data(x, gram, colour[: 2 * options.project], Extent.of(*ends), Averages.of(*ends))
    start, zeros = _columns(w), torch.zeros_like(x[0])
    kept = torch.zeros_like(zeros[..., :1, :]) if isinstance(mask, GroupMask) else zeros  # the shape of the mask
    state = memory, start, (torch.zeros_like(start[0]),) * 4, (zeros,) * 4, (kept,) * 2, ()
    return loop.run(_step, state, data, mask.for_pair(), options, as_matrices=_matrices)


@chained
def _step(
    memory: Memory,
    w: Tensors,
    b: Tensors,
    z: Tensors,
    kept: Tensors,
    last: Tensors,
    data: _Data,
    model: PairModel,
    options: Options,
) -> tuple[Any, ...]:
    """`kept` is 1 - alpha M for each source, and `last` the logarithms of the smoothed masks."""
    mu1, mu2, alpha, smoothing, sees_dual, _ = options
    primal = _primal(mu1, mu2, alpha, *w, *b, *data.gram, *_correlate(*z, *data.x, *kept), *data.colour)
    (w, b, added, proposal), gains = _fours(primal[:16]), primal[16:]
    z, energies = _fours(_dual(*z, *data.x, *added, *proposal, *kept, *gains, sees_dual=sees_dual))
    masks = model.function(energies, data.extent, data.averages, model.settings, *memory.energies)
    found = _kept(alpha, *masks) if smoothing is None else _kept_smoothly(alpha, smoothing, *masks, *last)
    return memory, w, b, z, found[:2], found[2:]


def _matrices(columns: Tensors) -> Tensor:
    return from_entries([entry.squeeze(-1) for entry in columns])


def _columns(matrices: Tensor) -> Tensors:
    return matrices.flatten(-2).movedim(-1, 0).contiguous().unsqueeze(-1).unbind()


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
def _kept(alpha: Scalar, first: Tensor, second: Tensor) -> Pair:
    return 1 - alpha * first, 1 - alpha * second


@fused
def _kept_smoothly(alpha: Scalar, smoothing: Scalar, *masks_then_last: Tensor) -> Tensors:
    masks, last = masks_then_last[:2], masks_then_last[2:]
    first, second = (smoothed(masks[source], smoothing, *last[source : source + 1]) for source in (0, 1))
    return *_kept(alpha, first[0], second[0]), first[1], second[1]
