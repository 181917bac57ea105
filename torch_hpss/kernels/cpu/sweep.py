"""Several formulas on one grid, in one pass over its rows.

Each stage follows the one before it by as many rows as it reads ahead, so what passes between them is read while it
is still in the cache, and needs only a ring of a few rows. Each thread takes a share of the rows, and computes for
itself those that it needs from beyond its share.
"""

import struct
from collections.abc import Collection, Sequence
from functools import cache
from math import prod
from typing import Any

import torch
from torch import Tensor

from ..chains.recording import Stage
from .code import LONG, Code
from .formula import ALL_ROWS, kernel_for, pack_layout, value_packer, work_of
from .runtime import Kernel, threads_for

_LINE = 16
"""Numbers in a cache line."""
_STAGE_FIELDS = 4


class Sweep:
    def __init__(self, stages: Sequence[Stage], given: Sequence[int], needed_later: Collection[int]) -> None:
        plans: list[Any] = [stage.work for stage in stages]
        self.stages, self.plans, self.given, self.grids = stages, plans, given, [plan.grid for plan in plans]
        self.sizes, self.work = self.grids[0].sizes, sum(map(work_of, self.grids))
        made = {i: layout for s, plan in zip(stages, plans) for i, layout in zip(s.outputs, plan.outputs)}
        self.results = [i for i, layout in made.items() if i in needed_later or layout.shape != plans[0].shape]
        """The slots that are written whole."""
        self.layouts = [made[index] for index in self.results]
        self.lags, self.margins, depths = self._timing()
        self.rings: dict[int, tuple[int, int, int]] = {}
        """For each other slot: its offset, its rows' stride and its mask."""
        self.ring_size = 0
        for index, layout in made.items():
            if index not in self.results:
                rows = 1 << (depths.get(index, 1) - 1).bit_length()
                stride = (self.sizes[3] * (1 + layout.dtype.is_complex) // _LINE + 1) * _LINE
                self.rings[index] = (self.ring_size, stride, rows - 1)
                self.ring_size += rows * stride
        self.kernels = [kernel_for(grid.formula) for grid in self.grids]
        self.packers = [value_packer(grid.formula) for grid in self.grids]
        self.packed_layouts = [
            pack_layout(self.sizes, list(map(self._strides_and_mask, stage.inputs + stage.outputs, grid.strides)))
            for stage, grid in zip(stages, self.grids)
        ]

    def _timing(self) -> tuple[list[int], list[int], dict[int, int]]:
        """Each stage's lag, the rows that it computes beyond a share, and the rows of each slot in use at once."""
        makers = {index: n for n, stage in enumerate(self.stages) for index in stage.outputs}
        reads = [
            (n, index, grid.formula.reach(operand)[0])
            for n, (stage, grid) in enumerate(zip(self.stages, self.grids))
            for operand, index in enumerate(stage.inputs)
            if index in makers
        ]
        lags, margins = [0] * len(self.stages), [0] * len(self.stages)
        depths: dict[int, int] = {}
        for n, index, reach in reads:
            lags[n] = max(lags[n], lags[makers[index]] + reach)
        for n, index, reach in reversed(reads):
            margins[makers[index]] = max(margins[makers[index]], margins[n] + reach)
            depths[index] = max(depths.get(index, 1), lags[n] + reach - lags[makers[index]] + 1)
        return lags, margins, depths

    def _strides_and_mask(self, index: int, strides: Sequence[int]) -> tuple[int, ...]:
        return (0, 0, *self.rings[index][1:]) if index in self.rings else (*strides, ALL_ROWS)

    def run(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        rows, device = prod(self.sizes[:3]), tensors[0].device
        shares = threads_for(max(1, rows // (2 * max(self.margins) + 1)), self.work)
        results = [layout.allocate(device) for layout in self.layouts]
        rings = torch.empty(shares, self.ring_size, dtype=torch.float32, device=device)
        addresses = dict(zip([*self.given, *self.results], map(Tensor.data_ptr, [*tensors, *results])))
        before, after = max(self.margins), max(map(sum, zip(self.lags, self.margins)))
        table = [rows, self.sizes[2], shares, len(self.stages), before, after]
        offset, blocks = len(table) + shares * len(self.stages) * _STAGE_FIELDS, []
        for share in range(shares):
            start = rings.data_ptr() + 4 * share * self.ring_size
            addresses |= {index: start + 4 * ring[0] for index, ring in self.rings.items()}
            for n, stage in enumerate(self.stages):
                values = self.packers[n](*[addresses[i] for i in stage.inputs + stage.outputs], *stage.numbers)
                blocks.append(self.packed_layouts[n] + values)
                table += [self.kernels[n].address, offset, self.lags[n], self.margins[n]]
                offset += len(blocks[-1]) // 8
        _driver().run(shares, self.work, struct.pack(f"{len(table)}q", *table) + b"".join(blocks))
        return results


@cache
def _driver() -> Kernel:
    return Kernel(_write, "sweep")


def _write(_: str) -> Code:
    """A task is one share of the rows. A table gives it each stage's kernel, arguments, lag and margin."""
    code = Code()
    rows, height, shares, stages, before, after = header = code.integers(6)
    for share in code.range(code.begin, code.end):
        begin, end = rows * share // shares, rows * (share + 1) // shares
        for plane in code.range(begin // height, (end + height - 1) // height):
            top = plane * height
            first, stop = (begin - top).maximum(0), (end - top).minimum(height)
            for front in code.range((first - before).maximum(0), stop + after):
                for stage in code.range(code.constant(LONG, 0), stages):
                    entry = code.arguments + len(header) + (share * stages + stage) * _STAGE_FIELDS
                    address, offset, lag, margin = ((entry + field).load() for field in range(_STAGE_FIELDS))
                    row = front - lag
                    is_due = (row >= (first - margin).maximum(0)) & (row < (stop + margin).minimum(height))
                    for due in code.cases(is_due):
                        if due:
                            code.call_kernel(address, top + row, top + row + 1, code.arguments + offset)
    return code
