"""A formula beside a banded matrix, on a CPU. A task is one frame, whose values on the bins stay on the stack."""

import struct
from collections.abc import Sequence
from functools import cache, lru_cache, partial
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from ..grid import Formula, Grid
from .code import FLOAT, LONG, Code, Pointer, Value
from .formula import write_row
from .runtime import Kernel

_LANES, _MOST_ROWS = 8, 8


class Matrix(NamedTuple):
    values: Tensor
    spans: Tensor
    """For each vector of columns, the first row that is not zero and the row after the last."""


@lru_cache(32)
def with_spans(matrix: Tensor) -> Matrix:
    used = matrix.unflatten(1, (-1, _LANES)).any(2).byte()
    return Matrix(matrix.contiguous(), torch.stack([used.argmax(0), len(matrix) - used.flip(0).argmax(0)], 1))


def run(grid: Grid, inputs: Sequence[Tensor], matrix: Matrix, spread: int, pooled: int) -> list[Tensor]:
    """The first `spread` inputs go through `matrix` before the formula, or the first `pooled` results after it."""
    (items, frames, bins), formula, columns = inputs[spread].shape, grid.formula, matrix.values.shape[1]
    on_bins = len(formula.operands) - formula.inputs - pooled
    results = [*matrix.values.new_empty(pooled, items, frames, columns).unbind()]
    results += [matrix.values.new_empty(items, frames, bins) for _ in range(on_bins)]
    strides = [outer[1:] for outer in grid.strides]
    strides[:spread] = [x.stride()[:2] for x in inputs[:spread]]
    strides[formula.inputs : formula.inputs + pooled] = [(frames * columns, columns)] * pooled
    tensors = [*inputs, *results, *matrix]
    numbers = frames, *chain.from_iterable(strides), *map(Tensor.data_ptr, tensors)
    arguments = struct.pack(f"{1 + 2 * len(strides)}q{len(tensors)}Q", *numbers)
    _build(formula, bins, columns, spread, pooled).run(items * frames, 8 * items * frames * bins, arguments)
    return results


@cache
def _build(formula: Formula, bins: int, columns: int, spread: int, pooled: int) -> Kernel:
    return Kernel(_write, formula, bins, columns, spread, pooled)


def _write(formula: Formula, bins: int, columns: int, spread: int, pooled: int) -> Code:
    code = Code()
    (frames,), strides = code.integers(1), [code.integers(2) for _ in formula.operands]
    starts = [code.pointer(FLOAT) for _ in formula.operands]
    matrix, spans = code.pointer(FLOAT), code.pointer(LONG)
    by_band = range(spread) if spread else range(formula.inputs, formula.inputs + pooled)
    on_bins = {index: code.scratch(FLOAT, bins) for index in by_band}
    for task in code.range(code.begin, code.end):
        item, frame = task // frames, task % frames
        rows = [start + (item * s[0] + frame * s[1]) for start, s in zip(starts, strides)]
        if spread:
            _multiply(code, [(rows[index], on_bins[index]) for index in by_band], matrix, spans, columns)
        wide = [on_bins.get(index, row) for index, row in enumerate(rows)]
        write_row(formula, partial(_row_start, wide, strides), frame, (frames, code.constant(LONG, bins)))
        if pooled:
            _multiply(code, [(on_bins[index], rows[index]) for index in by_band], matrix, spans, columns)
    return code


def _row_start(rows: list[Pointer], strides: list[list[Value]], operand: int, shift: int) -> Pointer:
    return rows[operand] + strides[operand][1] * shift


def _multiply(code: Code, rows: list[tuple[Pointer, Pointer]], matrix: Pointer, spans: Pointer, columns: int) -> None:
    """The second of each pair of `rows` becomes the first times `matrix`."""
    zero = code.constant(FLOAT, [0] * _LANES)
    for first in range(0, len(rows), _MOST_ROWS):
        sources, targets = zip(*rows[first : first + _MOST_ROWS])
        for column in code.range(0, columns, _LANES):
            span, sums = spans + column // _LANES * 2, [zero] * len(sources)
            for index in code.fold(span.load(), (span + 1).load(), 1, sums):
                weights = (matrix + (index * columns + column)).load(_LANES)
                sums[:] = [weights * (source + index).load() + total for source, total in zip(sources, sums)]
            for target, total in zip(targets, sums):
                (target + column).store(total)
