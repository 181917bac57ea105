"""Which of a grid's elements a GPU's thread can load or store as one vector, which must be aligned in memory."""

from math import prod
from typing import NamedTuple

from .grid import Formula, Grid

NARROW = 32
"""Rows up to this wide, such as a network's channels, share a warp when they are summed."""
_VECTOR_BYTES = 16
_MOST_ACCESSES, _MOST_STEPS = 64, 400


class Variant(NamedTuple):
    """What a kernel assumes of a grid's layout."""

    with_strides: tuple[int, ...]
    """The operands that need their strides. The others lie in memory as the grid's elements are counted."""
    vectors: frozenset[tuple[int, int]]
    """Each operand and distance in rows whose elements a thread can take as one vector."""
    is_narrow: bool


def elements_a_thread(formula: Formula) -> int:
    """As many as fill the widest operand's vector, or fewer if each already takes many loads.

    Those loads keep the memory busy by themselves, and more would only cost registers and time to build.
    """
    widest = max(bytes_of(formula, index) for index in range(len(formula.operands)))
    accesses = len(formula.program.details_of("load")) + len(formula.program.outputs)
    if accesses > _MOST_ACCESSES or len(formula.program.steps) > _MOST_STEPS:
        return 1
    return min(_VECTOR_BYTES // widest, 4 if 4 * accesses <= _MOST_ACCESSES else 2)


def bytes_of(formula: Formula, operand: int) -> int:
    return 4 * (1 + formula.is_double) * (1 + formula.operands[operand].is_complex)


def element_strides(grid: Grid, operand: int) -> list[int]:
    """In elements."""
    return [stride // (1 + grid.formula.operands[operand].is_complex) for stride in grid.strides[operand]]


def variant_of(grid: Grid) -> Variant:
    formula, (*outer, width), count = grid.formula, grid.sizes, elements_a_thread(grid.formula)
    varying = [index for index, operand in enumerate(formula.operands) if operand.varies]
    counted = [prod(grid.sizes[axis + 1 :]) * (size > 1) for axis, size in enumerate(outer)]
    dense = [x for x in varying if [s * (n > 1) for s, n in zip(element_strides(grid, x), outer)] == counted]
    dense = [] if formula.summing else dense
    aligned = [x for x in varying if not any(n % count for n in (width, *element_strides(grid, x)))]
    places = {(x, *formula.in_grid(shift)) for x, _, shift in formula.program.details_of("load")}
    places |= {(x, 0, 0) for x in range(formula.inputs, len(formula.operands))}
    vectors = [(x, rows) for x, rows, columns in places if not columns and (x in aligned or (x in dense and not rows))]
    with_strides = tuple(x for x in range(len(formula.operands)) if x not in dense)
    return Variant(with_strides, frozenset(vectors if count > 1 else ()), formula.summing and width <= NARROW)
