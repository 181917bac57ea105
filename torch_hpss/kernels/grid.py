"""How a formula's tensors lie in memory: a grid of four axes, (item, group, row, column), with contiguous columns."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from .graph import Program


class Operand(NamedTuple):
    is_complex: bool
    varies: bool
    """Along a row. If not, one value serves the whole row."""


class Formula(NamedTuple):
    """All that a kernel is compiled for. Sizes and strides are not."""

    program: Program
    operands: tuple[Operand, ...]
    """The inputs, then the outputs. A complex output takes two of the program's outputs."""
    inputs: int
    numbers: int
    transposed: bool
    """Whether the columns run along the tensors' axis -2, as they do in our spectrograms."""

    @property
    def summing(self) -> bool:
        """Whether each output holds one sum for each row."""
        return bool(self.program.details_of("sum"))

    def in_grid(self, shifts: tuple[int, int]) -> tuple[int, int]:
        """Shifts along axes -2 and -1 as shifts in rows and columns."""
        return (shifts[1], shifts[0]) if self.transposed else shifts

    def reach(self) -> tuple[int, int]:
        """The furthest rows and columns that it reads."""
        rows, columns = zip(*(self.in_grid(shifts) for *_, shifts in self.program.details_of("load")))
        return max(map(abs, rows)), max(map(abs, columns))


class Grid(NamedTuple):
    formula: Formula
    sizes: tuple[int, ...]
    strides: tuple[tuple[int, ...], ...]
    """For each operand, along the first three axes, in real numbers."""


Binder = Callable[[Sequence[Tensor], Sequence[float]], Callable[[], None]]
"""Takes a formula's inputs and then its outputs, and its numbers. Gives a function that fills the outputs."""


class Layout(NamedTuple):
    """Of one tensor."""

    shape: Sequence[int]
    strides: Sequence[int]
    dtype: torch.dtype


def is_transposed(layout: Layout) -> bool:
    """Whether axis -2 is the better one for columns."""
    if len(layout.shape) < 2 or layout.shape[-2] == 1:
        return False
    return layout.shape[-1] == 1 or 0 < layout.strides[-2] < layout.strides[-1]


def grid_order(axes: Sequence[int], filler: int, transposed: bool) -> tuple[int, ...]:
    """The sizes or strides of up to four axes, as the grid orders them."""
    item, group, *last = [filler] * (4 - len(axes)) + list(axes)
    return (item, group, *(reversed(last) if transposed else last))


def grid_strides(layout: Layout, transposed: bool) -> tuple[int, ...]:
    """Zero along each axis where the tensor is broadcast."""
    return grid_order([0 if size == 1 else stride for size, stride in zip(*layout[:2])], 0, transposed)


def dense_strides(shape: Sequence[int], transposed: bool) -> tuple[int, ...]:
    """Of a new tensor with contiguous columns."""
    order = list(range(len(shape)))
    if transposed:
        order[-2:] = order[-1], order[-2]
    strides, step = [0] * len(shape), 1
    for axis in reversed(order):
        strides[axis], step = step, step * shape[axis]
    return tuple(strides)


def broadcast(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """`torch.broadcast_shapes`, whose first call would import SymPy."""
    sizes = [set(along) - {1} or {1} for along in zip_longest(*map(reversed, shapes), fillvalue=1)]
    if any(len(along) > 1 for along in sizes):
        raise RuntimeError(f"shapes {[tuple(shape) for shape in shapes]} do not broadcast together")
    return tuple(along.pop() for along in reversed(sizes))
