"""What a sound looks like at its other occurrences: non-local means on the low band's waveform.

A kick repeats closely, while the bass under it has another phase each time. So the mean of the places that resemble a
stretch of the percussive part holds the kick with less of the first network's error. A repeated bass note is the same.

This is attention with no weights. A *query* is a stretch of 186 ms, and one starts every 93 ms. A *key* is such a
stretch too, and one starts at every sample. Keys are taken in blocks, each with the queries that are near enough.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....kernels import fused
from ....ops.blocks import in_groups
from ....ops.constants import constant, positions
from ....ops.levels import drop_padding
from ....ops.neighbours import shifts

RATE_DIVISOR = 2
"""Repeats are sought at half the low band's rate."""
REPEATS = 4
SIZE, HOP = 128, 64
DISTANCE = 2048
"""The furthest that a repeat may lie, in samples: 3 s."""
_BLOCK = 512
_SIDE = DISTANCE // _BLOCK
"""The blocks of queries, either side of its own, that a block of keys serves."""
_SHARPNESS = 20.0


def repeats(parts: Tensor, lengths: Tensor | None = None) -> Tensor:
    """(item, REPEATS, time) for (item, part, time), which is zero from `lengths`, (item, 1, 1), on.

    For each part in turn, they are the means of both parts over the places where that part repeats.
    """
    items, _, length = parts.shape
    blocks = (length + HOP + _BLOCK - 1) // _BLOCK
    window, slid_windows, in_range = _fixed(parts)
    padded = pad(parts, (HOP, blocks * _BLOCK + SIZE - HOP - length))
    spans = padded.unfold(-1, _BLOCK + SIZE, _BLOCK).transpose(1, 2)[..., :-1]  # (item, block, part, time)
    queries = _nearby(spans.unfold(-1, SIZE, HOP))  # (item, block, part, query, SIZE)
    energies = _windowed_energies(spans, slid_windows)  # (item, block, part, key)
    query_energies = _nearby(energies[..., ::HOP, None])
    query_energies = torch.add(query_energies, query_energies.sum(2, keepdim=True), alpha=1e-3) + 1e-12
    centres = positions(parts, blocks * _BLOCK).view(1, blocks, 1, 1, _BLOCK).expand(items, -1, -1, -1, -1)
    exists = (centres < (length if lengths is None else lengths[..., None, None])).to(parts.dtype)
    by_block = [x.flatten(0, 1) for x in (spans, queries * window, query_energies, energies[..., None, :], exists)]
    found = in_groups(partial(_attend, in_range), by_block, _BLOCK * SIZE)
    sums, totals = (_gathered(x.unflatten(0, (items, blocks))) for x in found)
    means = (sums / (totals + 1e-12)).unflatten(-1, (2, SIZE)) * window
    means = means.permute(0, 2, 4, 1, 3, 5).reshape(items, REPEATS, blocks * _BLOCK // HOP, SIZE)
    return drop_padding((means[..., :-1, HOP:] + means[..., 1:, :HOP]).flatten(2)[..., :length], lengths)


def _attend(
    in_range: Tensor, spans: Tensor, queries: Tensor, query_energy: Tensor, key_energy: Tensor, exists: Tensor
) -> tuple[Tensor, Tensor]:
    """For each block, part and query: the weighted sum of both parts' keys, and the sum of the weights."""
    keys = spans.unfold(-1, _BLOCK, 1).contiguous()  # (block, part, SIZE, key)
    weights = _weights(queries @ keys, query_energy, key_energy, in_range, exists)
    sums = weights.flatten(1, 2) @ keys.flatten(1, 2).mT
    return sums.unflatten(1, (2, -1)), weights.sum(-1, keepdim=True)


@fused
def _weights(products: Tensor, query_energy: Tensor, key_energy: Tensor, in_range: Tensor, exists: Tensor) -> Tensor:
    """Likeness lies between -1 and 1, so the exponential needs no shift, as a softmax would give it."""
    likeness = (2 * products / (query_energy + key_energy)).clamp_max(1.0)
    return (_SHARPNESS * likeness).exp() * in_range * exists


@constant
def _fixed(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The window; the same at each of a hop's positions, as a matrix; and `_in_range`."""
    window = torch.hann_window(SIZE, device=like.device, dtype=like.dtype)
    return window, pad(window, (HOP - 1, HOP - 1)).unfold(0, HOP, 1).flip(1), _in_range(like)


def _windowed_energies(spans: Tensor, slid_windows: Tensor) -> Tensor:
    """Of each stretch in (..., time). One matrix product gives those of a hop's stretches."""
    return (spans.square().unfold(-1, SIZE + HOP - 1, HOP) @ slid_windows).flatten(-2)


def _in_range(like: Tensor) -> Tensor:
    """(query, key): 1 where a key of a block is near enough to a query, and does not overlap it."""
    queries = torch.arange(-DISTANCE, DISTANCE + _BLOCK, HOP, device=like.device)
    distance = (queries[:, None] - torch.arange(_BLOCK, device=like.device)).abs()
    return ((distance >= SIZE) & (distance <= DISTANCE)).to(like.dtype)


def _nearby(x: Tensor) -> Tensor:
    """(item, block, part, query, ...): each block's own queries become those of all the blocks around it."""
    return torch.cat(shifts(x, -4, *range(-_SIDE, _SIDE + 1)), -2)


def _gathered(x: Tensor) -> Tensor:
    """The transpose of `_nearby`: for each query, the sum over the blocks that served it."""
    padded = pad(x, (0, 0, 0, 0, 0, 0, _SIDE, _SIDE)).chunk(2 * _SIDE + 1, -2)
    return torch.stack([piece.narrow(1, 2 * _SIDE - index, x.shape[1]) for index, piece in enumerate(padded)]).sum(0)
