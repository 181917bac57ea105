"""TFMBSS's iteration for two channels, as three fused formulas over fixed buffers. `TFMBSS._step` is its tensor form.

Spectrograms are passed as their four planes, each (..., freq, frames), and matrices as their four entries, each
(..., freq, 1). The mask is applied to z as z is next read, so an iteration passes over the spectrogram only twice.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...kernels.formulas import bind, fused
from ...ops.levels import FREQ, energy
from ...ops.matrices import entries, from_entries, inverse_entries, prox_entries
from ..recording import Recording

Pair = tuple[Tensor, Tensor]
_GUARD = torch.finfo(torch.float32).eps ** 2


def _fours(tensors: Sequence[Tensor]) -> list[Sequence[Tensor]]:
    return [tensors[first : first + 4] for first in range(0, len(tensors), 4)]


def _pair(planes: Sequence[Tensor]) -> Pair:
    return torch.complex(planes[0], planes[2]), torch.complex(planes[1], planes[3])


def _masked(planes: Sequence[Tensor], alpha: float, masks: Pair) -> Pair:
    """u = (1 - alpha M) z."""
    first, second = _pair(planes)
    return first * (1 - alpha * masks[0]), second * (1 - alpha * masks[1])


def _times(matrix: Sequence[Tensor], column: Sequence[Tensor]) -> Pair:
    a, b, c, d = matrix
    return a * column[0] + b * column[1], c * column[0] + d * column[1]


@fused
def _correlate(alpha: float, first_mask: Tensor, second_mask: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
    """From z and x: u x^H."""
    z, x = _fours(tensors)
    u = _masked(z, alpha, (first_mask, second_mask))
    return tuple((source * channel.conj()).sum(-1, keepdim=True) for source in u for channel in _pair(x))


@fused
def _primal(mu1: float, mu2: float, alpha: float, *tensors: Tensor) -> tuple[Tensor, ...]:
    """From w, B, x x^H and u x^H: the new w and B, the matrix whose product with x is added to u, and the proposal."""
    w, b, gram, correlation = _fours(tensors)
    left, right = _times(b, gram[::2]), _times(b, gram[1::2])
    pull = [of_u + of_b for of_u, of_b in zip(correlation, (left[0], right[0], left[1], right[1]))]
    proposal = prox_entries(mu1, *(old - (mu1 * mu2) * step for old, step in zip(w, pull)))
    ahead = [2 * new - old for new, old in zip(proposal, w)]
    return (
        *(old + alpha * (new - old) for new, old in zip(proposal, w)),
        *((alpha - 1) * entry for entry in ahead),
        *(held + entry for held, entry in zip(b, ahead)),
        *proposal,
    )


@fused
def _dual(alpha: float, first_mask: Tensor, second_mask: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
    """From z, x and the matrix to add: the new z and its energies. Given the proposal too, those of its outputs."""
    z, x, added, *proposal = _fours(tensors)
    first, second = (u + more for u, more in zip(_masked(z, alpha, (first_mask, second_mask)), _times(added, _pair(x))))
    seen = _times(proposal[0], _pair(x)) if proposal else (first, second)
    return first.real, second.real, first.imag, second.imag, energy(seen[0]), energy(seen[1])


@fused
def _squared_gains(first: Tensor, second: Tensor, *matrix: Tensor) -> Pair:
    """The energy of `Recording.gains`, from the first row of its `colour`."""
    a, b, c, d = inverse_entries(_GUARD, *matrix)
    return energy(first * a + second * c), energy(first * b + second * d)


def iterate_pair(
    recording: Recording,
    start: Tensor,
    mask_of: Callable[[Tensor], Tensor],
    *,
    n_iter: int,
    mu1: float,
    mu2: float,
    alpha: float,
    sees_dual: bool,
    project: bool,
    by_frame: bool,
) -> Tensor:
    """The matrices after `n_iter` iterations from `start`.

    `mask_of` takes (..., source, freq, frames) energies; if `by_frame`, summed over frequency.
    """

    def buffers(matrices: Tensor) -> tuple[Tensor, ...]:
        return torch.stack(entries(matrices.to(recording.dtype))).unsqueeze(-1).unbind()

    w, gram, colour = map(buffers, (start, recording.gram, recording.colour))
    b, correlation, added, proposal = (buffers(torch.zeros_like(start)) for _ in range(4))
    planes = recording.planes.movedim(-2, 0).contiguous()  # long runs in memory, which a CPU can prefetch
    x, z = planes.unbind(), torch.zeros_like(planes).unbind()
    *batch, bins, count = x[0].shape
    energies, gains = x[0].new_zeros(*batch, 2, bins, count), x[0].new_zeros(*batch, 2, bins, 1)
    mask = x[0].new_zeros(*batch, 2, 1 if by_frame else bins, count)
    dual_inputs = (alpha, *mask.unbind(-3), *z, *x)
    steps: list[Callable[[], object]] = [
        bind(_correlate, *dual_inputs, out=correlation),
        bind(_primal, mu1, mu2, alpha, *w, *b, *gram, *correlation, out=[*w, *b, *added, *proposal]),
        bind(_dual, *dual_inputs, *added, *(() if sees_dual else proposal), out=[*z, *energies.unbind(-3)]),
    ]
    if project:
        steps += [bind(_squared_gains, *colour[:2], *proposal, out=gains.unbind(-3)), lambda: energies.mul_(gains)]
    for _ in range(n_iter):
        for step in steps:
            step()
        mask.copy_(mask_of(energies.sum(FREQ, keepdim=True) if by_frame else energies))
    return from_entries([entry.squeeze(-1) for entry in w])
