"""A formula beside a banded matrix, on a CPU. A task is one frame, whose values on the bins stay on the stack."""

import struct
from collections.abc import Sequence
from functools import cache, partial

import torch
from torch import Tensor

from ..grid import Formula, Layout, grid_strides
from .code import FLOAT, LONG, Code, Pointer, Value
from .formula import write_row
from .runtime import Kernel

_LANES, _MOST_ROWS = 8, 8


def run(formula: Formula, inputs: Sequence[Tensor], matrix: Tensor, spread: int, pooled: int) -> list[Tensor]:
    """The first `spread` inputs go through `matrix` before the formula, or the first `pooled` results after it."""
    items, frames, bins = (first := inputs[spread]).shape
    widths = [matrix.shape[1] if n < pooled else bins for n in range(len(formula.operands) - formula.inputs)]
    results = [first.new_empty(items, frames, width) for width in widths]
    strides = [n for x in (*inputs, *results) for n in grid_strides(Layout(x.shape, x.stride(), x.dtype), False)[1:3]]
    tensors = [*inputs, *results, matrix.contiguous(), _spans(matrix)]
    arguments = struct.pack(f"{1 + len(strides)}q{len(tensors)}Q", frames, *strides, *map(Tensor.data_ptr, tensors))
    _build(formula, bins, matrix.shape[1], spread, pooled).run(items * frames, 8 * first.numel(), arguments)
    return results


def _spans(matrix: Tensor) -> Tensor:
    """For each vector of columns, the first row that is not zero and the row after the last."""
    used = matrix.unflatten(1, (-1, _LANES)).any(2).byte()
    return torch.stack([used.argmax(0), len(matrix) - used.flip(0).argmax(0)], 1)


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
