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
    """Along a row. If not, one value serves the whole row; or for an output, it is the row's sum."""


class Formula(NamedTuple):
    """All that a kernel is compiled for. Sizes and strides are not."""

    name: str
    program: Program
    operands: tuple[Operand, ...]
    """The inputs, then the outputs. A complex output takes two of the program's outputs."""
    inputs: int
    numbers: int
    transposed: bool
    """Whether the columns run along the tensors' axis -2, as they do in our spectrograms."""
    is_double: bool

    @property
    def summing(self) -> bool:
        """Whether it adds anything up along the rows."""
        return bool(self.program.details_of("sum"))

    def in_grid(self, shifts: tuple[int, int]) -> tuple[int, int]:
        """Shifts along axes -2 and -1 as shifts in rows and columns."""
        return (shifts[1], shifts[0]) if self.transposed else shifts

    def reach(self, operand: int | None = None) -> tuple[int, int]:
        """The furthest rows and columns that it reads, of one operand or of any."""
        loads = [self.in_grid(shift) for index, _, shift in self.program.details_of("load") if operand in (None, index)]
        return max((abs(rows) for rows, _ in loads), default=0), max((abs(columns) for _, columns in loads), default=0)

    def output_parts(self) -> list[tuple[int, int]]:
        """The operand and the part that each of the program's outputs goes to."""
        outputs = range(self.inputs, len(self.operands))
        return [(index, part) for index in outputs for part in range(1 + self.operands[index].is_complex)]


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

    def allocate(self, device: torch.device) -> Tensor:
        return torch.empty_strided(self.shape, self.strides, dtype=self.dtype, device=device)


def layout_of(x: Tensor) -> Layout:
    return Layout(x.shape, x.stride(), x.dtype)


def laid_out(x: Tensor, layout: Layout) -> Tensor:
    """`x` with the strides of `layout`, as a copy if need be."""
    if x.stride() == layout.strides:
        return x
    if all(size == 1 or actual == wanted for size, actual, wanted in zip(layout.shape, x.stride(), layout.strides)):
        return x.as_strided(layout.shape, layout.strides)
    unrepeated = tuple(slice(None if stride else 1) for stride in layout.strides)
    (copy := layout.allocate(x.device))[unrepeated] = x[unrepeated]
    return copy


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


def has_gaps(layout: Layout, transposed: bool) -> bool:
    """Whether its columns lie apart in memory, so that a kernel needs a copy."""
    return grid_strides(layout, transposed)[3] > 1


def dense_layout(shape: Sequence[int], dtype: torch.dtype, transposed: bool) -> Layout:
    """Of a new tensor with contiguous columns."""
    return Layout(tuple(shape), _dense_strides(shape, transposed and len(shape) > 1), dtype)


def _dense_strides(shape: Sequence[int], transposed: bool) -> tuple[int, ...]:
    order = list(range(len(shape)))
    if transposed:
        order[-2:] = order[-1], order[-2]
    strides, step = [0] * len(shape), 1
    for axis in reversed(order):
        strides[axis], step = step, step * shape[axis]
    return tuple(strides)


def with_four_axes(tensors: Sequence[Tensor]) -> tuple[list[Tensor], tuple[int, ...]]:
    """Tensors of more axes with the leading ones broadcast and merged into one, and the sizes of those."""
    leading = broadcast([x.shape[:-3] for x in tensors])
    padded = [x[(None,) * (len(leading) + 3 - x.ndim)] for x in tensors]
    return [x.expand(*leading, -1, -1, -1).flatten(0, -4) for x in padded], leading


def broadcast(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """`torch.broadcast_shapes`, whose first call would import SymPy."""
    sizes = [set(along) - {1} or {1} for along in zip_longest(*map(reversed, shapes), fillvalue=1)]
    if any(len(along) > 1 for along in sizes):
        raise RuntimeError(f"shapes {[tuple(shape) for shape in shapes]} do not broadcast together")
    return tuple(along.pop() for along in reversed(sizes))
