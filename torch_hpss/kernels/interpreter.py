"""A program run as tensor operations: the tensor form of a gradient, which has no written one."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .graph import Program, Shift
from .grid import broadcast

_OPERATIONS = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "minimum": torch.minimum,
    "maximum": torch.maximum,
    "select": lambda larger, smaller, if_true, if_false: torch.where(larger > smaller, if_true, if_false),
    "sqrt": torch.sqrt,
    "rsqrt": torch.rsqrt,
    "log": torch.log,
    "exp": torch.exp,
    "sigmoid": torch.sigmoid,
}


def interpret(program: Program, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
    """The program's outputs, with a complex result as its two parts."""
    shape, like = broadcast([x.shape for x in tensors]), tensors[0].real

    def load(index: int, part: int, shift: Shift) -> Tensor:
        return read_at((tensors[index].imag if part else tensors[index].real).expand(shape), shift)

    return program.evaluate(
        _OPERATIONS
        | {
            "load": load,
            "number": lambda index: like.new_full((), numbers[index]),
            "constant": lambda value: like.new_full((), value),
            "columns": lambda dim: like.new_full((), shape[dim]),
            "sum": lambda x, dim: x.expand(shape).sum(dim, keepdim=True),
        }
    )


def read_at(x: Any, shift: Shift) -> Any:
    """The values of a tensor or of a symbol that much further along the last two axes, and zero past an edge."""
    for dim, distance in zip((-2, -1), shift):
        if distance and not isinstance(x, Tensor):
            x = x.shifted(dim, distance)
        elif distance:
            padded = pad(x, (0, 0) * (dim == -2) + (max(0, -distance), max(0, distance)))
            x = padded.narrow(dim, max(0, distance), x.shape[dim])
    return x
