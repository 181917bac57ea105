"""A small network on one frame at a time, as a list of steps that a CPU runs as one kernel.

In a live stream each layer has so little to do that calling it costs more than its arithmetic.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import backends

SCRATCH, WEIGHTS = "scratch", "weights"


class Rows(NamedTuple):
    """A matrix of one item's frame, somewhere in a buffer. Its rows may overlap."""

    buffer: str
    offset: int
    height: int
    width: int
    stride: int

    def regrouped(self, count: int) -> "Rows":
        """The same numbers in `count` rows."""
        width = self.height * self.width // count
        return self._replace(height=count, width=width, stride=width)


class Copy(NamedTuple):
    source: Rows | None
    """`None` stands for zeros."""
    target: Rows


class Normalise(NamedTuple):
    source: Rows
    target: Rows
    eps: float


class Gate(NamedTuple):
    """The second half of each row gates the first."""

    source: Rows
    target: Rows


class Multiply(NamedTuple):
    """`target` becomes the sum of `starts`, plus the `sources` side by side times the matrix at `weights`."""

    sources: tuple[Rows, ...]
    weights: int
    starts: tuple[Rows, ...]
    target: Rows


Step = Copy | Normalise | Gate | Multiply
Terms = Sequence[tuple[Rows, Tensor]]
"""Each with its (out, in) weights."""


def columns_at_once(rows: int) -> int:
    """The weights are stored in strips of this many columns, whose sums fit in registers."""
    return 64 if rows == 1 else 32


class FrameProgram:
    """Its methods compute nothing, but add steps. Widths must be multiples of 16, but for the input's and outputs'."""

    def __init__(self, rows: int, width: int) -> None:
        self.input = Rows("input", 0, rows, width, width)
        self.steps: list[Step] = []
        self.outputs: dict[str, tuple[Rows, int]] = {}
        """With the width that is of use."""
        self.lines: dict[str, tuple[int, ...]] = {}
        """The shape of each delay line."""
        self.scratch_size, self._in_use, self._weights = 0, 0, list[Tensor]()

    @contextmanager
    def temporaries(self) -> Iterator[None]:
        """What is made inside is not needed afterwards."""
        before = self._in_use
        yield
        self._in_use = before

    def normalised(self, x: Rows, eps: float) -> Rows:
        self.steps.append(Normalise(x, target := self._new(x.height, x.width), eps))
        return target

    def gated(self, x: Rows) -> Rows:
        self.steps.append(Gate(x, target := self._new(x.height, x.width // 2)))
        return target

    def with_neighbours(self, x: Rows) -> Rows:
        """Each row between the one before and the one after, with zeros past the ends."""
        padded = self._new(x.height + 2, x.width)
        self.steps += [Copy(None, padded), Copy(x, x._replace(buffer=SCRATCH, offset=padded.offset + x.width))]
        return padded._replace(height=x.height, width=3 * x.width)

    def linear(self, terms: Terms, bias: Tensor, plus: Rows | None = None, into: Rows | None = None) -> Rows:
        """The sum of `terms`, `plus` and `bias`, which is (out,) or (rows, out). `into` may be `plus`."""
        count, strip = terms[0][0].height, columns_at_once(terms[0][0].height)
        spare = -bias.shape[-1] % strip
        target = into or self._new(count, bias.shape[-1] + spare)
        matrix = pad(torch.cat([weights for _, weights in terms], 1).T, (0, spare))
        weights = self._keep(matrix.unflatten(1, (-1, strip)).transpose(0, 1))
        start = Rows(WEIGHTS, self._keep(pad(bias, (0, spare))), count, target.width, target.width * (bias.ndim > 1))
        self.steps.append(Multiply(tuple(x for x, _ in terms), weights, (start, plus) if plus else (start,), target))
        return target

    def output(self, x: Rows, weights: Tensor, bias: Tensor) -> None:
        width = len(bias) + -len(bias) % columns_at_once(x.height)
        target = Rows(f"output {len(self.outputs)}", 0, x.height, width, width)
        self.outputs[target.buffer] = self.linear([(x, weights)], bias, into=target), len(bias)

    @contextmanager
    def with_past(self, name: str, x: Rows, size: int) -> Iterator[list[Rows]]:
        """`x` after its values in the `size` frames before. It joins them at the end of the block."""
        frame = x.height * x.width
        past = [x._replace(buffer=name, offset=frame * index) for index in range(size)]
        yield [*past, x]
        if size:
            self.lines[name] = (size, x.width) if x.height == 1 else (size, x.height, x.width)
            older = Rows(name, 0, size - 1, frame, frame)
            self.steps += [Copy(older._replace(offset=frame), older), Copy(x, past[-1])]

    def run(self, x: Tensor, lines: Mapping[str, Tensor]) -> tuple[list[Tensor], dict[str, Tensor]]:
        """The outputs for (item, frames, rows, width), and the delay lines after it.

        A line that `lines` lacks holds zeros. Those that it has are not changed.
        """
        items, frames = x.shape[:2]
        after = {
            name: lines[name].clone(memory_format=torch.contiguous_format)
            if name in lines
            else x.new_zeros(items, *shape)
            for name, shape in self.lines.items()
        }
        outputs = [x.new_empty(items, frames, rows.height, rows.width) for rows, _ in self.outputs.values()]
        self._kernel(items, frames, [self._packed, x.contiguous(), *outputs, *after.values()])
        return [output[..., :width] for output, (_, width) in zip(outputs, self.outputs.values())], after

    @cached_property
    def _packed(self) -> Tensor:
        return torch.cat(self._weights)

    @cached_property
    def _kernel(self) -> Any:
        each_frame = (self.input, *(rows for rows, _ in self.outputs.values()))
        lines = tuple((name, prod(shape)) for name, shape in self.lines.items())
        return backends.backend_module("cpu", "frame_program").build(
            tuple(self.steps), each_frame, lines, self.scratch_size
        )

    def _new(self, count: int, width: int) -> Rows:
        rows, self._in_use = Rows(SCRATCH, self._in_use, count, width, width), self._in_use + count * width
        self.scratch_size = max(self.scratch_size, self._in_use)
        return rows

    def _keep(self, values: Tensor) -> int:
        """Its offset among the weights."""
        self._weights.append(values.flatten())
        return sum(map(len, self._weights[:-1]))
