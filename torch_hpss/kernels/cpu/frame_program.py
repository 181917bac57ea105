"""A `FrameProgram` on a CPU. A task is one item, whose frames go through all the steps in turn."""

import struct
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

from torch import Tensor

from ..frame_program import SCRATCH, WEIGHTS, Copy, Gate, Multiply, Normalise, Rows, Step, columns_at_once
from . import functions
from .code import FLOAT, Code, Pointer, Value
from .runtime import Kernel, processor

Lines = tuple[tuple[str, int], ...]
"""The name and the size of each delay line."""


def build(
    steps: tuple[Step, ...], each_frame: tuple[Rows, ...], lines: Lines, scratch_size: int
) -> Callable[[int, int, Sequence[Tensor]], None]:
    """A function of the items, the frames and the tensors: the weights, those of `each_frame`, and the lines."""
    kernel = Kernel(_write, steps, each_frame, lines, scratch_size)

    def run(items: int, frames: int, tensors: Sequence[Tensor]) -> None:
        kernel.run(items, 0, struct.pack(f"q{len(tensors)}Q", frames, *map(Tensor.data_ptr, tensors)))

    return run


def _write(steps: Sequence[Step], each_frame: Sequence[Rows], lines: Lines, scratch_size: int) -> Code:
    code = Code()
    (frames,), buffers = code.integers(1), {WEIGHTS: code.pointer(FLOAT), SCRATCH: code.scratch(FLOAT, scratch_size)}
    starts = {name: code.pointer(FLOAT) for name in (*(rows.buffer for rows in each_frame), *dict(lines))}
    writer = _Writer(code, buffers)
    for item in code.range(code.begin, code.end):
        buffers |= {name: starts[name] + item * size for name, size in lines}
        for frame in code.range(0, frames):
            buffers |= {x.buffer: starts[x.buffer] + (item * frames + frame) * (x.height * x.width) for x in each_frame}
            for step in steps:
                getattr(writer, type(step).__name__.lower())(step)
    return code


class _Writer:
    """It has a method for each kind of step."""

    def __init__(self, code: Code, buffers: dict[str, Pointer]) -> None:
        self.code, self.buffers, self.lanes = code, buffers, processor().lanes

    def row(self, x: Rows, index: Value) -> Pointer:
        return self.buffers[x.buffer] + (index * x.stride + x.offset)

    def copy(self, step: Copy) -> None:
        """In ascending order, so a delay line can move down in place."""
        zero = self.code.constant(FLOAT, [0] * self.lanes)
        for row in self.code.range(0, step.target.height):
            for column in self.code.range(0, step.target.width, self.lanes):
                values = (self.row(step.source, row) + column).load(self.lanes) if step.source else zero
                (self.row(step.target, row) + column).store(values)

    def normalise(self, step: Normalise) -> None:
        columns = range(0, step.source.width, self.lanes)
        for row in self.code.range(0, step.source.height):
            vectors = [(self.row(step.source, row) + column).load(self.lanes) for column in columns]
            for column, vector in zip(columns, functions.normalised(vectors, step.eps)):
                (self.row(step.target, row) + column).store(vector)

    def gate(self, step: Gate) -> None:
        half = step.target.width
        for row in self.code.range(0, step.source.height):
            for column in self.code.range(0, half, self.lanes):
                value, odds = ((self.row(step.source, row) + column + n).load(self.lanes) for n in (0, half))
                (self.row(step.target, row) + column).store(value * functions.sigmoid(odds))

    def multiply(self, step: Multiply) -> None:
        target, lanes, strip = step.target, self.lanes, columns_at_once(step.target.height)
        depth, columns = sum(x.width for x in step.sources), range(0, strip, lanes)
        rows = range(min(target.height, lanes // len(columns)))  # as many sums as lanes fill half of the registers
        for left in self.code.range(0, target.width, strip):
            for top in self.code.range(0, target.height, len(rows)):
                places = [(top + row, left + column) for row in rows for column in columns]
                sums = [
                    reduce(add, ((self.row(x, row) + column).load(lanes) for x in step.starts))
                    for row, column in places
                ]
                weights = self.buffers[WEIGHTS] + (left * depth + step.weights)
                for source in step.sources:
                    for index in self.code.fold(0, source.width, 1, sums):
                        vectors = [(weights + (index * strip + column)).load(lanes) for column in columns]
                        numbers = [(self.row(source, top + row) + index).load() for row in rows]
                        sums[:] = map(add, [vector * number for number in numbers for vector in vectors], sums)
                    weights = weights + source.width * strip
                for (row, column), total in zip(places, sums):
                    (self.row(target, row) + column).store(total)
