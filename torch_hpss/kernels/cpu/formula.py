"""A formula on a CPU. A task is one row, taken a vector at a time."""

import operator
import struct
from collections.abc import Callable, Sequence
from functools import cache
from math import prod

from torch import Tensor

from ..grid import Binder, Formula, Grid, Operand
from . import functions
from .code import DOUBLE, FLOAT, INT, Code, Pointer, Value
from .runtime import Kernel, processor

_ARITHMETIC = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "minimum": Value.minimum,
    "maximum": Value.maximum,
    "sqrt": Value.sqrt,
    "log": functions.log,
    "exp": functions.exp,
    "sum": lambda term: term,  # `_Sums` adds the terms up
}


def prepare(grid: Grid) -> Binder:
    kernel = _build(grid.formula)
    integers = [*grid.sizes[1:], *(stride for strides in grid.strides for stride in strides)]
    fixed = struct.pack(f"{len(integers)}q", *integers)
    pack = struct.Struct(f"{len(grid.strides)}Q{grid.formula.numbers}d").pack
    rows, work = prod(grid.sizes[:3]), prod(grid.sizes)

    def bind(tensors: Sequence[Tensor], numbers: Sequence[float]) -> Callable[[], None]:
        arguments = fixed + pack(*map(Tensor.data_ptr, tensors), *numbers)
        return lambda kept_alive=tensors: kernel.run(rows, work, arguments)  # type: ignore[misc]

    return bind


@cache
def _build(formula: Formula) -> Kernel:
    return Kernel(_write, formula)


def _write(formula: Formula) -> Code:
    code = Code()
    groups, height, width = code.integers(3)
    strides = [code.integers(3) for _ in formula.operands]
    starts = [code.pointer(FLOAT) for _ in formula.operands]
    numbers = [bits.convert("bitcast", DOUBLE).convert("fptrunc", FLOAT) for bits in code.integers(formula.numbers)]
    sums = _Sums(code, len(formula.program.outputs)) if formula.summing else None
    for task in code.range(code.begin, code.end):
        item, group, row = task // height // groups, task // height % groups, task % height
        rows = [start + (item * s[0] + group * s[1] + row * s[2]) for start, s in zip(starts, strides)]
        write_row(formula, rows, [s[2] for s in strides], row, (height, width), numbers, sums)
        if sums:
            outputs = list(zip(rows, formula.operands))[formula.inputs :]
            sums.move_to([start + part for start, operand in outputs for part in range(1 + operand.is_complex)])
    return code


def write_row(
    formula: Formula,
    rows: list[Pointer],
    row_strides: list[Value],
    row: Value,
    sizes: tuple[Value, Value],
    numbers: Sequence[Value] = (),
    sums: "_Sums | None" = None,
) -> None:
    """`rows` holds where each operand's row starts, and `sizes` the height and the width of the grid."""
    code, lanes, (height, width), (row_reach, column_reach) = row.code, processor().lanes, sizes, formula.reach()
    fixed = {
        "number": lambda index: numbers[index].repeated(lanes),
        "constant": lambda value: code.constant(FLOAT, value).repeated(lanes),
    }
    inner_row = (row >= row_reach) & (row + row_reach < height)
    for column in code.range(0, width, lanes):
        # Away from the edges, no load needs a mask.
        for inside in code.cases(inner_row & (column >= column_reach) & (column + column_reach + lanes <= width)):
            place = _Place(formula, rows, row_strides, (row, column), sizes, inside)
            results = formula.program.evaluate(_ARITHMETIC | fixed | {"load": place.load})
            if sums:
                sums.add(results, None if inside else place.exists((0, 0)))
            else:  # masked stores are slow on some CPUs, so only a row's last vector has one
                for whole in (True,) if inside else code.cases(column + lanes <= width):
                    place.store(results, None if whole else place.exists((0, 0)))


class _Sums:
    """Running totals of a row, one vector each."""

    def __init__(self, code: Code, count: int) -> None:
        self.lanes = processor().lanes
        self.zero = code.constant(FLOAT, [0] * self.lanes)
        self.totals = [code.scratch(FLOAT, self.lanes) for _ in range(count)]
        for total in self.totals:
            total.store(self.zero)

    def add(self, terms: list[Value], where: Value | None) -> None:
        for total, term in zip(self.totals, terms):
            total.store(total.load(self.lanes) + (term if where is None else where.choose(term, self.zero)))

    def move_to(self, targets: list[Pointer]) -> None:
        for total, target in zip(self.totals, targets):
            target.store(total.load(self.lanes).total())
            total.store(self.zero)


class _Place:
    """One vector's position in the grid, and its loads and stores."""

    def __init__(
        self,
        formula: Formula,
        rows: list[Pointer],
        row_strides: list[Value],
        position: tuple[Value, Value],
        sizes: tuple[Value, Value],
        inside: bool,
    ) -> None:
        self.formula, self.rows, self.row_strides, self.inside = formula, rows, row_strides, inside
        (self.row, self.column), (self.height, self.width) = position, sizes
        self.code, self.lanes = self.row.code, processor().lanes

    def exists(self, shifts: tuple[int, int]) -> Value:
        """Which lanes have a neighbour that many rows and columns away."""
        row, column = self.row + shifts[0], self.column + shifts[1]
        columns = self.code.constant(INT, list(range(self.lanes))) + column.convert("trunc", INT)
        return (columns >= 0) & (columns < self.width.convert("trunc", INT)) & (row >= 0) & (row < self.height)

    def load(self, index: int, part: int, shifts: tuple[int, int]) -> Value:
        """`part` is 1 for the imaginary part of a complex operand."""
        operand: Operand = self.formula.operands[index]
        shifts = self.formula.in_grid(shifts)
        start = self.rows[index] + self.row_strides[index] * shifts[0]
        where = None if self.inside else self.exists(shifts)
        if not operand.varies:
            if where is None or shifts == (0, 0):
                return (start + part).load().repeated(self.lanes)
            # The row may not exist, so only a lane that does may read it.
            row_exists = (self.row + shifts[0] >= 0) & (self.row + shifts[0] < self.height)
            value = (start + part).load(1, row_exists.repeated(1))
            value = value.shuffle(value, [0] * self.lanes)
            return where.choose(value, self.code.constant(FLOAT, [0] * self.lanes))
        if not operand.is_complex:
            return (start + self.column + shifts[1]).load(self.lanes, where)
        pairs = (start + (self.column + shifts[1]) * 2).load(2 * self.lanes, self._twice(where))
        return pairs.shuffle(pairs, range(part, 2 * self.lanes, 2))

    def store(self, results: list[Value], where: Value | None) -> None:
        parts = iter(results)
        for start, operand in list(zip(self.rows, self.formula.operands))[self.formula.inputs :]:
            if operand.is_complex:
                order = [lane + part * self.lanes for lane in range(self.lanes) for part in (0, 1)]
                (start + self.column * 2).store(next(parts).shuffle(next(parts), order), self._twice(where))
            else:
                (start + self.column).store(next(parts), where)

    def _twice(self, where: Value | None) -> Value | None:
        return None if where is None else where.shuffle(where, [lane // 2 for lane in range(2 * self.lanes)])
