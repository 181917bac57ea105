"""A formula on a GPU. Each thread computes one element of the grid; or for sums, each program one row."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..grid import Binder, Formula, Grid
from .source import BLOCK, Source, launch

_TEMPLATES = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "minimum": "tl.where({0} > {1}, {1}, {0})",  # a NaN in the first stays
    "maximum": "tl.where({0} < {1}, {1}, {0})",
    "sqrt": "tl.sqrt({})",
    "rsqrt": "1.0 / tl.sqrt({})",
    "sigmoid": "1.0 / (1.0 + tl.exp(-{}))",
    "select": "tl.where({} > {}, {}, {})",
    "log": "tl.log({})",
    "exp": "tl.exp({})",
    "sum": "tl.where(active, {}, 0.0)",
    "number": "tl.full([1], number{}, tl.float32)",
    "constant": "tl.full([1], {!r}, tl.float32)",
}


def prepare(grid: Grid) -> Binder:
    kernel, (items, groups, height, width) = _build(grid.formula), grid.sizes
    programs = height if grid.formula.summing else -(-height * width // BLOCK)
    integers = (groups, height, width, programs, *(stride for strides in grid.strides for stride in strides))

    def bind(tensors: Sequence[Tensor], numbers: Sequence[float]) -> Callable[[], None]:
        reals = [torch.view_as_real(x) if x.is_complex() else x for x in tensors]
        return partial(
            launch, kernel, items * groups * programs, reals[0].device, *integers, *reals, *map(float, numbers)
        )

    return bind


@cache
def _build(formula: Formula) -> Any:
    return write(formula).compile()


def write(formula: Formula) -> Source:
    source, indices = Source(), range(len(formula.operands))
    source.declare("i32", "groups", "height", "width", "programs")
    source.declare("i64", *(f"x{index}_{axis}" for index in indices for axis in ("item", "group", "row")))
    source.declare("*fp32", *(f"x{index}" for index in indices))
    source.declare("fp32", *(f"number{index}" for index in range(formula.numbers)))
    source.write(
        "item = (tl.program_id(0) // programs // groups).to(tl.int64)",
        "group = (tl.program_id(0) // programs % groups).to(tl.int64)",
    )
    if formula.summing:
        source.write("row = tl.program_id(0) % programs")
    else:
        source.write(f"thread = tl.program_id(0) % programs * {BLOCK} + tl.arange(0, {BLOCK})")
        source.write("row = thread // width", "column = thread % width", "active = row < height")
    for x in (f"x{index}" for index in indices):
        source.write(f"{x} = {x} + item * {x}_item + group * {x}_group + row.to(tl.int64) * {x}_row")
    steps = [operand.varies * (1 + operand.is_complex) for operand in formula.operands]

    def load(index: int, part: int, shifts: tuple[int, int]) -> str:
        rows, columns = formula.in_grid(shifts)
        exists = ["active"]
        for name, shift, size in (("row", rows, "height"), ("column", columns, "width")):
            if shift:
                exists.append(f"({name} >= {-shift})" if shift < 0 else f"({name} + {shift} < {size})")
        address = f"x{index} + x{index}_row * {rows} + (column + {columns}) * {steps[index]} + {part}"
        return source.value(f"tl.load({address}, mask={' & '.join(exists)}, other=0.0)")

    operations = {name: source.operation(template) for name, template in _TEMPLATES.items()} | {"load": load}
    parts = formula.output_parts()
    totals = {
        (index, part): source.value(f"tl.full([{BLOCK}], 0.0, tl.float32)") for index, part in parts if not steps[index]
    }

    def compute() -> None:
        for (index, part), result in zip(parts, formula.program.evaluate(operations)):
            if steps[index]:
                source.write(f"tl.store(x{index} + {part} + column * {steps[index]}, {result}, mask=active)")
            else:
                source.write(f"{totals[index, part]} += {result}")

    if not formula.summing:
        compute()
        return source
    with source.block(f"for start in range(0, width, {BLOCK}):"):
        source.write(f"column = start + tl.arange(0, {BLOCK})", "active = column < width")
        compute()
    source.write(*(f"tl.store(x{index} + {part}, tl.sum({total}))" for (index, part), total in totals.items()))
    return source
