"""A sliding median as a min/max network over integer keys.

Neighbouring windows share most of their samples. A tile of 2h outputs keeps only the 2h shared samples that
could still be someone's median, sorted. Each half of the tile then adds the h samples that it alone shares and
keeps the middle h, until a tile is one output with one candidate. Both steps are bitonic, so a whole stage is
one `minimum` and one `maximum` over contiguous rows: 31 points cost 23 passes, however long the axis.

Tensors here are (batch, groups, rank, width); `width` runs across the filtered axis.
"""

import math
import threading
from collections.abc import Callable
from functools import lru_cache, partial

import torch
from torch import Tensor


def tile_size(size: int) -> int:
    """The number of outputs that start from one shared core."""
    return 1 << (size // 2).bit_length()


def _regroup(x: Tensor, rank: int) -> Tensor:
    return x.view(x.shape[0], -1, rank, x.shape[-1])


class Network:
    """The steps for one block shape, laid out once over fixed buffers and then replayed for each block.

    Fill `rows`, which is (batch, outputs + 2 * tile, width) with `outputs` a multiple of the tile, and `run`.
    Output i is the upper median of rows i + 1 to i + `size`. Making the views costs as much as the arithmetic,
    and fresh buffers would fall out of the cache, hence the replay.
    """

    def __init__(self, shape: tuple[int, int, int], size: int, buffer: Callable[[int, int], Tensor]) -> None:
        self._steps: list[Callable[[], object]] = []
        self._buffer, self._elements = buffer, math.prod(shape)
        self._turn, self._kept = 0, 1
        self.rows = self._new(*shape, keep=True)
        tile = tile_size(size)
        outputs = shape[1] - 2 * tile
        if size == 2 * tile - 1:  # the core and the runs either side of it all lie on one grid
            runs, before = self._sort_runs(self.rows, tile)
            candidates = runs[:, 1:-1]
            after = [level[:, 2 * tile // level.shape[2] :] for level in before]
        else:
            before = self._descending_runs(self.rows[:, :outputs], tile)
            after = self._descending_runs(self.rows[:, size + 1 : size + 1 + outputs], tile)
            candidates = self._sorted_core(self.rows[:, tile : tile + outputs], size, tile)
        for left, right in zip(before[::-1], after[::-1]):
            candidates = self._halve(candidates, left[:, 1 : outputs // left.shape[2] : 2], right[:, ::2])
        self._result = candidates.view(shape[0], outputs, shape[2])

    def run(self) -> Tensor:
        """The medians, valid until the next run on this thread."""
        for step in self._steps:
            step()
        return self._result

    def _new(self, *shape: int, keep: bool = False) -> Tensor:
        """Stages alternate between buffers 0 and 1; a result that must outlive the next stage gets its own."""
        if keep:
            self._kept += 1
        else:
            self._turn = 1 - self._turn
        return self._buffer(self._kept if keep else self._turn, self._elements)[: math.prod(shape)].view(shape)

    def _exchange(self, first: Tensor, second: Tensor) -> Tensor:
        """The elementwise minima, then the maxima, joined along the rank axis."""
        batch, groups, rank, width = first.shape
        both = self._new(batch, groups, 2 * rank, width)
        low, high = both.chunk(2, 2)
        self._steps += [partial(torch.minimum, first, second, out=low), partial(torch.maximum, first, second, out=high)]
        return both

    def _reverse(self, runs: Tensor) -> Tensor:
        rank, width = runs.shape[2:]
        if rank == 1:
            return runs
        result = self._new(*runs.shape, keep=True)
        order = torch.arange(runs.numel() // width, device=runs.device) ^ (rank - 1)
        self._steps.append(partial(torch.index_select, runs.view(-1, width), 0, order, out=result.view(-1, width)))
        return result

    def _sort_bitonic(self, x: Tensor, rank: int) -> Tensor:
        """Sort each run of `rank` rows, given that it rises once and falls once."""
        while rank > 1:
            x = self._exchange(*_regroup(x, rank).chunk(2, 2))
            rank //= 2
        return x

    def _sort_runs(self, rows: Tensor, top: int) -> tuple[Tensor, list[Tensor]]:
        """Runs of `top` rows in ascending order, and runs of 1, 2, 4 ... `top` / 2 in descending order."""
        runs, descending = _regroup(rows, 1), []
        while (rank := runs.shape[2]) < top:
            descending.append(self._reverse(runs))
            runs = _regroup(self._sort_bitonic(self._exchange(runs[:, ::2], descending[-1][:, 1::2]), rank), 2 * rank)
        return runs, descending

    def _descending_runs(self, rows: Tensor, tile: int) -> list[Tensor]:
        runs, descending = self._sort_runs(rows, tile // 2)
        return [*descending, self._reverse(runs)]

    def _surround(self, core: Tensor, below: int, rank: int) -> Tensor:
        """Make each run `rank` long, with `below` lowest keys before it and highest keys after."""
        limits, result = torch.iinfo(core.dtype), self._new(*core.shape[:2], rank, core.shape[3])
        low, middle, high = result.split([below, core.shape[2], rank - below - core.shape[2]], 2)
        self._steps += [partial(low.fill_, limits.min), partial(middle.copy_, core), partial(high.fill_, limits.max)]
        return result

    def _sorted_core(self, rows: Tensor, size: int, tile: int) -> Tensor:
        """The samples common to a tile's windows, sorted, between enough extremes to make `tile` candidates."""
        shared = size - tile + 1
        rank = 1 << (shared - 1).bit_length()
        ordered = self._sort_runs(self._surround(_regroup(rows, tile)[:, :, :shared], 0, rank), rank)[0]
        return self._surround(ordered[:, :, :shared], tile - 1 - size // 2, tile)

    def _halve(self, candidates: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Split each tile. A descending run, clamped between the halves of an ascending one, is their middle third."""
        rank = left.shape[2]
        parents = _regroup(candidates, 2 * rank)
        low, high = parents.chunk(2, 2)
        children = self._new(*parents.shape)
        for run, child in zip((left, right), children.chunk(2, 2)):
            # Two steps, because `clamp` is not vectorised for int32.
            self._steps.append(partial(torch.maximum, run, low, out=child))
            self._steps.append(partial(torch.minimum, child, high, out=child))
        return self._sort_bitonic(children, rank)


class _Scratch(threading.local):
    """One thread's CPU buffers, and the networks laid over them."""

    MOST_BYTES = 2**23

    def __init__(self) -> None:
        self.buffers: dict[int, Tensor] = {}
        self.network = lru_cache(32)(self._build)

    def _build(self, shape: tuple[int, int, int], size: int, dtype: torch.dtype) -> Network:
        def buffer(index: int, elements: int) -> Tensor:
            if index not in self.buffers:  # pages that no block reaches are never touched, and cost nothing
                self.buffers[index] = torch.empty(self.MOST_BYTES, dtype=torch.uint8, device="cpu")
            return self.buffers[index].view(dtype)

        with torch.inference_mode(False):
            return Network(shape, size, buffer)


_scratch = _Scratch()


def network_for(shape: tuple[int, int, int], size: int, dtype: torch.dtype, like: Tensor) -> Network:
    """A network on `like`'s device, for `size` of 2 or more. Small CPU ones are kept from call to call."""
    if type(like) is Tensor and like.is_cpu and math.prod(shape) * dtype.itemsize <= _Scratch.MOST_BYTES:
        return _scratch.network(shape, size, dtype)
    return Network(shape, size, lru_cache(None)(lambda index, elements: like.new_empty(elements, dtype=dtype)))
