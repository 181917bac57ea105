"""A formula on a CPU. A task is one row, taken a vector at a time."""

import operator
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from math import prod

from torch import Tensor

from ..grid import Binder, Formula, Grid
from . import functions
from .code import DOUBLE, FLOAT, INT, Code, Pointer, Value
from .runtime import Kernel, processor

ALL_ROWS = -1
"""The mask of an operand that holds all its rows. A ring of 2^n rows, which holds only the newest, has 2^n - 1."""
_STEPS_OF_LIGHT_WORK, _STEPS_OF_LONG_FORMULA = 20, 300

_ARITHMETIC = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "minimum": Value.minimum,
    "maximum": Value.maximum,
    "select": lambda larger, smaller, if_true, if_false: (larger > smaller).choose(if_true, if_false),
    "sqrt": Value.sqrt,
    "rsqrt": Value.rsqrt,
    "log": functions.log,
    "exp": functions.exp,
    "sigmoid": functions.sigmoid,
}

RowStart = Callable[[int, int], Pointer]
"""From an operand's index and a distance in rows, where that row starts."""


def prepare(grid: Grid) -> Binder:
    kernel, fixed = kernel_for(grid.formula), pack_layout(grid.sizes, [(*s, ALL_ROWS) for s in grid.strides])
    pack, rows, work = value_packer(grid.formula), prod(grid.sizes[:3]), work_of(grid)

    def bind(tensors: Sequence[Tensor], numbers: Sequence[float]) -> Callable[[], None]:
        arguments = fixed + pack(*map(Tensor.data_ptr, tensors), *numbers)
        return lambda kept_alive=tensors: kernel.run(rows, work, arguments)  # type: ignore[misc]

    return bind


def pack_layout(sizes: Sequence[int], strides_and_masks: Sequence[Sequence[int]]) -> bytes:
    """The first part of a kernel's arguments."""
    integers = [*sizes[1:], *(n for operand in strides_and_masks for n in operand)]
    return struct.pack(f"{len(integers)}q", *integers)


def value_packer(formula: Formula) -> Callable[..., bytes]:
    """A function from each operand's address, and then the numbers, to the second part."""
    return struct.Struct(f"{len(formula.operands)}Q{formula.numbers}d").pack


def work_of(grid: Grid) -> int:
    """The grid's size, with a long formula counted several times."""
    return prod(grid.sizes) * max(1, len(grid.formula.program.steps) // _STEPS_OF_LIGHT_WORK)


@cache
def kernel_for(formula: Formula) -> Kernel:
    return Kernel(_write, formula)


def _write(formula: Formula) -> Code:
    code = Code()
    groups, height, width = code.integers(3)
    strides = [code.integers(4) for _ in formula.operands]
    starts = [code.pointer(FLOAT) for _ in formula.operands]
    numbers = [bits.convert("bitcast", DOUBLE).convert("fptrunc", FLOAT) for bits in code.integers(formula.numbers)]
    totals = (
        code.scratch(FLOAT, len(formula.program.details_of("sum")) * processor().lanes) if formula.summing else None
    )

    def row_start(planes: list[Pointer], row: Value, operand: int, shift: int) -> Pointer:
        *_, stride, mask = strides[operand]
        return planes[operand] + ((row + shift) & mask) * stride

    for plane in code.range(code.begin // height, (code.end + height - 1) // height):
        item, group, first = plane // groups, plane % groups, plane * height
        planes = [start + (item * s[0] + group * s[1]) for start, s in zip(starts, strides)]
        for row in code.range((code.begin - first).maximum(0), (code.end - first).minimum(height)):
            write_row(formula, partial(row_start, planes, row), row, (height, width), numbers, totals)
    return code


def write_row(
    formula: Formula,
    row_start: RowStart,
    row: Value,
    sizes: tuple[Value, Value],
    numbers: Sequence[Value] = (),
    totals: Pointer | None = None,
) -> None:
    """`sizes` are the height and the width of the grid. For sums, `totals` has room for a vector a sum."""
    code, lanes, (height, width), (row_reach, column_reach) = row.code, processor().lanes, sizes, formula.reach()
    writer = _Row(formula, row_start, row, sizes, numbers, totals)
    # Away from the edges, no load needs a mask.
    first = -(-column_reach // lanes) * lanes
    wide = lanes * _vectors_at_once(formula)
    inner = ((width - column_reach - first) // wide * wide).maximum(0)
    inner = ((row < row_reach) | (row + row_reach >= height)).choose(0, inner)
    for _ in writer.rounds():
        for column in code.range(first, inner + first, wide):
            writer.write_inside(column, wide)
        for count in code.range(0, width - inner, lanes):
            writer.write_at_edge((count < first).choose(count, count + inner))


def _vectors_at_once(formula: Formula) -> int:
    """One vector's steps mostly wait for each other, and a second fills that time. A long formula has no need."""
    return 2 if len(formula.program.steps) < _STEPS_OF_LONG_FORMULA else 1


class _Row:
    """One row's loads, stores and sums. Making it writes all that is the same along the row."""

    def __init__(
        self,
        formula: Formula,
        row_start: RowStart,
        row: Value,
        sizes: tuple[Value, Value],
        numbers: Sequence[Value],
        totals: Pointer | None,
    ) -> None:
        self.formula, self.row, (self.height, self.width) = formula, row, sizes
        self.code, self.lanes = row.code, processor().lanes
        self.zero = self.code.constant(FLOAT, [0] * self.lanes)
        self.parts = formula.output_parts()
        rows = [(index, formula.in_grid(shift)[0]) for index, _, shift in formula.program.details_of("load")]
        self.starts = {key: row_start(*key) for key in dict.fromkeys(rows + [(index, 0) for index, _ in self.parts])}
        self.numbers, self.room = numbers, totals
        self.steady: dict[int, Value] = {}
        self._add_steady_values()

    def _add_steady_values(self) -> None:
        """All that is the same along the row, given the sums so far."""
        operations = _ARITHMETIC | {
            "number": lambda index: self.numbers[index].repeated(self.lanes),
            "constant": lambda value: self.code.constant(FLOAT, value).repeated(self.lanes),
            "columns": lambda _: self.width.convert("sitofp", FLOAT).repeated(self.lanes),
            "load": lambda index, part, _: (self.starts[index, 0] + part).load().repeated(self.lanes),
        }
        values = self.steady
        for position, (operation, inputs, details) in self.formula.program.steps:
            moves = operation == "load" and (self.formula.operands[details[0]].varies or any(details[2]))
            if not (moves or operation == "sum" or position in values) and all(i in values for i in inputs):
                values[position] = operations[operation](*(values[i] for i in inputs), *details)  # type: ignore[operator]

    def rounds(self) -> Iterator[None]:
        """Yields for each pass along the row to be written. After the last, it stores the results that are sums."""
        program, room = self.formula.program, self.room
        for terms, self.elementwise in program.rounds():
            self.program = program.leading_to([*terms.values(), *self.elementwise], self.steady)
            self.totals = [(room + n * self.lanes, term) for n, term in enumerate(terms.values())] if room else []
            for total, _ in self.totals:
                total.store(self.zero)
            yield
            for position, (total, _) in zip(terms, self.totals):
                self.steady[position] = total.load(self.lanes).total().repeated(self.lanes)
            self._add_steady_values()
        for (index, part), position in zip(self.parts, program.outputs):
            if not self.formula.operands[index].varies:
                (self.starts[index, 0] + part).store(self.steady[position].repeated(1))

    def write_inside(self, column: Value, lanes: int) -> None:
        """`lanes` columns, all of whose neighbours exist. They may be several of the processor's vectors."""
        steady = {position: value.repeated(lanes) for position, value in self.steady.items()}
        results = self._results(partial(self._load, column, lanes, False), steady)
        for total, term in self.totals:
            total.store(total.load(self.lanes) + results[term].total(self.lanes))
        if self.elementwise:
            self._store(column, results, None)

    def write_at_edge(self, column: Value) -> None:
        results = self._results(partial(self._load, column, self.lanes, True), self.steady)
        exists = self._exists(column, (0, 0))
        for total, term in self.totals:
            total.store(total.load(self.lanes) + exists.choose(results[term], self.zero))
        # Masked stores are slow on some CPUs, so only a row's last vector has one.
        for whole in self.code.cases(column + self.lanes <= self.width) if self.elementwise else ():
            self._store(column, results, None if whole else exists)

    def _results(self, load: Callable[..., Value], steady: dict[int, Value]) -> dict[int, Value]:
        """This round's, by their steps' positions."""
        return dict(zip(self.program.outputs, self.program.evaluate(_ARITHMETIC | {"load": load}, steady)))

    def _exists(self, column: Value, shift: tuple[int, int]) -> Value:
        """Which lanes have a neighbour that many rows and columns away."""
        row, column = self.row + shift[0], column + shift[1]
        columns = self.code.constant(INT, list(range(self.lanes))) + column.convert("trunc", INT)
        return (columns >= 0) & (columns < self.width.convert("trunc", INT)) & (row >= 0) & (row < self.height)

    def _load(self, column: Value, lanes: int, masked: bool, index: int, part: int, shift: tuple[int, int]) -> Value:
        operand, shift = self.formula.operands[index], self.formula.in_grid(shift)
        start, where = self.starts[index, shift[0]], self._exists(column, shift) if masked else None
        if not operand.varies:
            if where is None:
                return (start + part).load().repeated(lanes)
            # The row may not exist, so only a lane that does may read it.
            row_exists = (self.row + shift[0] >= 0) & (self.row + shift[0] < self.height)
            value = (start + part).load(1, row_exists.repeated(1))
            return where.choose(value.shuffle(value, [0] * self.lanes), self.zero)
        if not operand.is_complex:
            return (start + column + shift[1]).load(lanes, where)
        pairs = (start + (column + shift[1]) * 2).load(2 * lanes, self._twice(where))
        return pairs.shuffle(pairs, range(part, 2 * lanes, 2))

    def _store(self, column: Value, by_position: dict[int, Value], where: Value | None) -> None:
        results = {key: by_position[x] for key, x in zip(self.parts, self.formula.program.outputs) if x in by_position}
        for index in range(self.formula.inputs, len(self.formula.operands)):
            operand, start = self.formula.operands[index], self.starts[index, 0]
            if operand.varies and operand.is_complex:
                real, imag = results[index, 0], results[index, 1]
                order = [lane + part * real.lanes for lane in range(real.lanes) for part in (0, 1)]
                (start + column * 2).store(real.shuffle(imag, order), self._twice(where))
            elif operand.varies:
                (start + column).store(results[index, 0], where)

    def _twice(self, where: Value | None) -> Value | None:
        return None if where is None else where.shuffle(where, [lane // 2 for lane in range(2 * self.lanes)])
