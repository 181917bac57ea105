"""The sliding median: boundaries, blocking and gradients around the network in `selection`."""

from collections.abc import Callable

import torch
from torch import Tensor

from .blocks import block_elements, needs_gradient, spans
from .checks import MAX_KERNEL, check_tensor, whole
from .levels import TIME, widen
from .selection import sliding_select, tile_size


def mirror(positions: Tensor, length: int | Tensor) -> Tensor:
    """Fold positions into an axis as NumPy's `symmetric` padding does: the edge repeats, again and again."""
    folded = positions % (2 * length)
    return torch.minimum(folded, 2 * length - 1 - folded)


def _signed_order(bits: Tensor) -> Tensor:
    """Make float bits order as their values do, negatives included. Its own inverse."""
    limits = torch.iinfo(bits.dtype)
    return bits ^ ((bits >> (limits.bits - 1)) & limits.max)


def _bits(x: Tensor) -> Tensor:
    return x.detach().view(torch.int64 if x.dtype == torch.float64 else torch.int32)


def _select(rows: Tensor, size: int, sources: Tensor) -> Tensor:
    return sliding_select(rows, size)


def _locate(rows: Tensor, size: int, sources: Tensor) -> Tensor:
    """Which sample each window chose. Position breaks ties, so the keys are distinct and the choice is unique."""
    if rows.dtype == torch.int64:  # no spare bits for a position: select among ranks instead
        order = rows.argsort(dim=1, stable=True)
        return sources[order.gather(1, sliding_select(order.argsort(dim=1), size))]
    # Mirrored rows are copies of their sources, so they need their own position and the source's.
    positions = torch.arange(rows.shape[1], device=rows.device)
    keys = torch.add(positions[:, None], rows.long(), alpha=2**32)
    return sources.take(sliding_select(keys, size).bitwise_and_(2**32 - 1))


def _slide(keys: Tensor, size: int, function: Callable[[Tensor, int, Tensor], Tensor], dtype: torch.dtype) -> Tensor:
    """Run `function` down axis 1 of (batch, length, width), a contiguous, mirrored block at a time."""
    batch, length, width = keys.shape
    tile, most = tile_size(size), block_elements(keys)
    result = torch.empty_like(keys, dtype=dtype)
    for along in spans(length, max(most // min(width, 192), 4 * tile), tile):
        count = along.stop - along.start
        height = count + -count % tile + 2 * tile
        first = along.start - size // 2 - 1
        sources = mirror(torch.arange(first, first + height, device=keys.device), length)
        inside = slice(max(0, -first), min(height, length - first))
        columns = spans(width, most // count, 16)
        for items in spans(batch, most // (height * columns[0].stop)):
            for across in columns:
                block = keys[items, :, across]
                rows = block.new_empty(block.shape[0], height, block.shape[2])
                rows[:, inside] = block[:, first + inside.start : first + inside.stop]
                for edge in (slice(0, inside.start), slice(inside.stop, height)):
                    if edge.start < edge.stop:
                        rows[:, edge] = block[:, sources[edge]]
                result[items, along, across] = function(rows, size, sources)[:, :count]
    return result


def sliding_median(x: Tensor, size: int, dim: int, *, signed: bool = False) -> Tensor:
    """`median_filter` without its checks, for float32 or float64. Unless `signed`, `x` must not be negative."""
    if size == 1 or x.numel() == 0:
        return x.clone()
    moved = x[:, None] if x.ndim == 1 else x.movedim(dim, -2)
    rows = moved.reshape(-1, *moved.shape[-2:])
    keys = _signed_order(_bits(rows)) if signed else _bits(rows)
    if needs_gradient(x):
        chosen = _slide(keys, size, _locate, torch.int64)
        # Gathering in memory order keeps the layout, and with it the speed of whatever follows.
        result = rows.mT.gather(2, chosen.mT).mT if rows.stride(1) == 1 else rows.gather(1, chosen)
    else:
        keys = _slide(keys, size, _select, keys.dtype)
        result = (_signed_order(keys) if signed else keys).view(x.dtype)
    return result.reshape(x.shape) if x.ndim == 1 else result.reshape(moved.shape).movedim(-2, dim)


def mirror_time(x: Tensor, frames: Tensor | None, before: int, after: int) -> Tensor:
    """Extend (..., freq, frames) along time by mirroring each item at its own ends."""
    positions = torch.arange(-before, x.shape[TIME] + after, device=x.device)
    if frames is None:
        return x.mT.index_select(-2, mirror(positions, x.shape[TIME])).mT
    sources = mirror(positions, frames).expand(*x.shape[:-1], -1)
    return x.mT.gather(-2, sources.mT).mT


def median_over_time(x: Tensor, size: int, frames: Tensor | None) -> Tensor:
    """The median along time of non-negative (..., freq, frames), where items end at `frames`."""
    if frames is None:
        return sliding_median(x, size, TIME)
    return sliding_median(mirror_time(x, frames, 0, size // 2), size, TIME)[..., : x.shape[TIME]]


def median_filter(x: Tensor, size: int, dim: int = -1) -> Tensor:
    """The exact sliding median along `dim`, as `scipy.ndimage.median_filter` with `mode="reflect"`.

    An even `size` takes the upper middle value. The gradient goes to the one sample that a stable sort of the
    window puts in the middle, on every device. A NaN sorts to one end, as an outlier does.

    >>> median_filter(torch.tensor([1.0, 9.0, 2.0, 3.0]), 3)
    tensor([1., 2., 3., 3.])
    """
    check_tensor("x", x, ())
    size, dim = whole("size", size, 1, MAX_KERNEL), whole("dim", dim, -x.ndim, x.ndim - 1)
    return sliding_median(widen(x), size, dim, signed=True).to(x.dtype)
