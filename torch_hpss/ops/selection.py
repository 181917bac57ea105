"""A sliding median as a min/max network over integer keys.

Neighbouring windows share most of their samples. A tile of 2h outputs keeps only the 2h shared samples that
could still be someone's median, sorted. Each half of the tile then adds the h samples that it alone shares and
keeps the middle h, until a tile is one output with one candidate. Both steps are bitonic, so a whole stage is
one `minimum` and one `maximum` over contiguous rows: 31 points cost 23 passes, however long the axis.

Tensors here are (batch, groups, rank, width); `width` runs across the filtered axis.
"""

import torch
from torch import Tensor


def tile_size(size: int) -> int:
    """The number of outputs that start from one shared core."""
    return 1 << (size // 2).bit_length()


def _exchange(first: Tensor, second: Tensor) -> Tensor:
    """The elementwise minima, then the maxima, joined along the rank axis."""
    if torch.compiler.is_compiling():
        return torch.cat([torch.minimum(first, second), torch.maximum(first, second)], 2)
    batch, groups, rank, width = first.shape
    both = first.new_empty(batch, groups, 2 * rank, width)
    low, high = both.chunk(2, 2)
    torch.minimum(first, second, out=low)
    torch.maximum(first, second, out=high)
    return both


def _regroup(x: Tensor, rank: int) -> Tensor:
    return x.reshape(x.shape[0], -1, rank, x.shape[-1])


def _sort_bitonic(x: Tensor, rank: int) -> Tensor:
    """Sort each run of `rank` rows, given that it rises once and falls once."""
    while rank > 1:
        x = _exchange(*_regroup(x, rank).chunk(2, 2))
        rank //= 2
    return x


def _sort_runs(rows: Tensor, top: int) -> tuple[Tensor, list[Tensor]]:
    """Runs of `top` rows in ascending order, and runs of 1, 2, 4 ... `top` / 2 in descending order."""
    runs, descending = _regroup(rows, 1), []
    while (rank := runs.shape[2]) < top:
        descending.append(runs.flip(2) if rank > 1 else runs)
        runs = _regroup(_sort_bitonic(_exchange(runs[:, ::2], descending[-1][:, 1::2]), rank), 2 * rank)
    return runs, descending


def _descending_runs(rows: Tensor, tile: int) -> list[Tensor]:
    runs, descending = _sort_runs(rows, tile // 2)
    return [*descending, runs.flip(2)]


def _sorted_core(rows: Tensor, size: int, tile: int) -> Tensor:
    """The samples common to a tile's windows, sorted, between enough extremes to make `tile` candidates."""
    limits, shared = torch.iinfo(rows.dtype), size - tile + 1
    rank = 1 << (shared - 1).bit_length()
    core = _regroup(rows, tile)[:, :, :shared]

    def filler(value: int, count: int) -> Tensor:
        return core.new_full((), value).expand(*core.shape[:2], count, core.shape[3])

    ordered = _sort_runs(torch.cat([core, filler(limits.max, rank - shared)], 2), rank)[0][:, :, :shared]
    below = tile - 1 - size // 2
    return torch.cat([filler(limits.min, below), ordered, filler(limits.max, tile - shared - below)], 2)


def sliding_select(rows: Tensor, size: int) -> Tensor:
    """Output i is the upper median of rows i + 1 to i + `size`, for `size` of 2 or more.

    `rows` is (batch, outputs + 2 * tile, width), where `outputs` is a multiple of `tile_size(size)`.
    """
    tile = tile_size(size)
    outputs = rows.shape[1] - 2 * tile
    if size == 2 * tile - 1:  # the core and the runs either side of it all lie on one grid
        runs, before = _sort_runs(rows, tile)
        candidates = runs[:, 1:-1]
        after = [level[:, 2 * tile // level.shape[2] :] for level in before]
    else:
        candidates = _sorted_core(rows[:, tile : tile + outputs], size, tile)
        before = _descending_runs(rows[:, :outputs], tile)
        after = _descending_runs(rows[:, size + 1 : size + 1 + outputs], tile)
    for left, right in zip(before[::-1], after[::-1]):
        rank = left.shape[2]
        low, high = _regroup(candidates, 2 * rank).chunk(2, 2)
        # Clamping a descending run between the halves of an ascending one leaves the middle third of all three.
        left, right = left[:, 1 : outputs // rank : 2], right[:, ::2]
        if torch.compiler.is_compiling():
            candidates = torch.cat([left.clamp(low, high), right.clamp(low, high)], 2)
        else:
            candidates = low.new_empty(*low.shape[:2], 2 * rank, low.shape[3])
            for run, half in zip((left, right), candidates.chunk(2, 2)):
                torch.maximum(run, low, out=half)
                torch.minimum(half, high, out=half)
        candidates = _sort_bitonic(candidates, rank)
    return candidates.reshape(rows.shape[0], outputs, -1)
