"""A whole `BandBlock` on a CPU: norm, convolution, gate, output and residual. A task is a few frames of one item.

Along the bands, the convolution is Winograd's F(4, 3) (Lavin and Gray, 2016): a *tile* of four outputs takes six
products in place of twelve.
"""

import struct
from collections.abc import Callable, Sequence
from functools import cache, reduce
from operator import add
from typing import NamedTuple

from torch import Tensor

from . import functions
from .code import FLOAT, LONG, Code, Pointer, Value
from .runtime import Kernel, processor

_FRAMES, _TILE, _PRODUCTS = 12, 4, 6
_OF_INPUTS = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
_OF_WEIGHTS_24THS = ((6, 0, 0), (-4, -4, -4), (-4, 4, -4), (1, 2, 4), (1, -2, 4), (0, 0, 24))
_OF_PRODUCTS = ((1, 1, 1, 1, 1, 0), (0, 1, -1, 2, -2, 0), (0, 1, 1, 4, 4, 0), (0, 1, -1, 8, -8, 1))
_ROWS, _VECTORS = 4, 3
"""Of a matrix product's block of sums, which must stay in registers."""


class _Shape(NamedTuple):
    bands: int
    width: int
    dilation: int
    eps: float


def band_block(x: Tensor, weights: Sequence[Tensor], counts: Tensor, dilation: int, eps: float) -> Tensor:
    """`weights` are the weight and the bias of the convolution, and then of the output. `counts` is (item,)."""
    items, frames, bands, width = x.shape
    convolution, bias, output, output_bias = weights
    transformed = (x.new_tensor(_OF_WEIGHTS_24THS) / 24) @ convolution.permute(3, 2, 1, 0).flatten(1)
    result = x.new_empty(x.shape)
    tensors = [t.contiguous() for t in (counts.long(), x, transformed, bias, output.T, output_bias, result)]
    arguments = struct.pack("q7Q", frames, *map(Tensor.data_ptr, tensors))
    _build(_Shape(bands, width, dilation, eps)).run(items * -(-frames // _FRAMES), x.numel() * width // 4, arguments)
    return result


@cache
def _build(shape: _Shape) -> Kernel:
    return Kernel(_write, shape)


def _write(shape: _Shape) -> Code:
    writer = _Writer(code := Code(), shape)
    (frames,), counts = code.integers(1), code.pointer(LONG)
    x, convolution, bias, output, output_bias, result = (code.pointer(FLOAT) for _ in range(6))
    tasks_an_item, frame_size = (frames + (_FRAMES - 1)) // _FRAMES, shape.bands * shape.width
    for task in code.range(code.begin, code.end):
        item, first = task // tasks_an_item, task % tasks_an_item * _FRAMES
        start, count = (item * frames + first) * frame_size, (counts + item).load().minimum(frames)
        for row in code.range(0, _FRAMES + 2 * shape.dilation):
            frame = row - shape.dilation
            writer.take_frame(row, x + (start + frame * frame_size), (first + frame >= 0) & (first + frame < count))
        writer.convolve(convolution)
        for row in code.range(0, (frames - first).minimum(_FRAMES)):
            writer.gate(row, bias)
            writer.finish(output, output_bias, x + (start + row * frame_size), result + (start + row * frame_size))
    return code


class _Writer:
    """The steps of a task, and the room on the stack in which they leave their results."""

    def __init__(self, code: Code, shape: _Shape) -> None:
        self.code, self.shape, self.tiles = code, shape, shape.bands // _TILE
        widest = processor().lanes
        self.lanes = widest if shape.width % widest == 0 and shape.width >= 2 * widest else 8
        self.zero = code.constant(FLOAT, [0] * self.lanes)
        self.row_size = self.tiles * shape.width
        self.inputs_size, self.products_size = (n * self.row_size for n in (_FRAMES + 2 * shape.dilation, _FRAMES))
        self.frame = code.scratch(FLOAT, (shape.bands + 2) * shape.width)
        """One frame, with a band of zeros on each side."""
        self.inputs = code.scratch(FLOAT, _PRODUCTS * self.inputs_size)
        self.products = code.scratch(FLOAT, _PRODUCTS * self.products_size)
        """Both are (product, frame, tile, channel)."""
        self.mixed = code.scratch(FLOAT, shape.bands * shape.width)
        self.gated = code.scratch(FLOAT, shape.bands * shape.width // 2)
        for band in (0, shape.bands + 1):
            for channel in range(0, shape.width, self.lanes):
                (self.frame + (band * shape.width + channel)).store(self.zero)

    def take_frame(self, row: Value, source: Pointer, exists: Value) -> None:
        """Normalise a frame, or take zeros for it, and transform its tiles."""
        code, width = self.code, self.shape.width
        for is_there in code.cases(exists):
            for band in code.range(0, self.shape.bands * width, width):
                vectors = self._normalised(source + band) if is_there else [self.zero] * (width // self.lanes)
                for index, vector in enumerate(vectors):
                    (self.frame + band + (width + index * self.lanes)).store(vector)
        for tile in code.range(0, self.row_size, width):
            target = self.inputs + (row * self.row_size + tile)
            self._combine(_OF_INPUTS, self.frame + tile * _TILE, width, target, self.inputs_size)

    def convolve(self, weights: Pointer) -> None:
        """`weights` is (product, frame, channel in, channel out)."""
        width = self.shape.width
        for product in self.code.range(0, _PRODUCTS):
            inputs, own = self.inputs + product * self.inputs_size, weights + product * (3 * width * width)
            pairs = [(inputs + n * self.shape.dilation * self.row_size, own + n * width * width) for n in range(3)]
            target = self.products + product * self.products_size
            self._multiply(pairs, _FRAMES * self.tiles, width, target, lambda place, channel: self.zero)

    def gate(self, row: Value, bias: Pointer) -> None:
        """Transform a frame's products back, and let the second half of its channels gate the first."""
        width, half, lanes = self.shape.width, self.shape.width // 2, self.lanes
        for tile in self.code.range(0, self.row_size, width):
            source = self.products + (row * self.row_size + tile)
            self._combine(_OF_PRODUCTS, source, self.products_size, self.mixed + tile * _TILE, width)
        for band in self.code.range(0, self.shape.bands):
            for channel in (min(first, half - lanes) for first in range(0, half, lanes)):  # the last may overlap
                value, odds = (
                    (self.mixed + band * width + n).load(lanes) + (bias + n).load(lanes)
                    for n in (channel, half + channel)
                )
                (self.gated + band * half + channel).store(value / (functions.exp(odds * -1) + 1))

    def finish(self, weights: Pointer, bias: Pointer, residual: Pointer, target: Pointer) -> None:
        def start(place: Value, channel: int) -> Value:
            return (residual + place).load(self.lanes) + (bias + channel).load(self.lanes)

        self._multiply([(self.gated, weights)], self.shape.bands, self.shape.width // 2, target, start)

    def _normalised(self, source: Pointer) -> list[Value]:
        vectors = [(source + channel).load(self.lanes) for channel in range(0, self.shape.width, self.lanes)]
        return functions.normalised(vectors, self.shape.eps)

    def _combine(
        self, matrix: Sequence[Sequence[int]], source: Pointer, source_step: int, target: Pointer, target_step: int
    ) -> None:
        """Each row of channels in `target` becomes a sum of those in `source`, weighted by a row of `matrix`."""
        for channel in range(0, self.shape.width, self.lanes):
            values = [(source + (n * source_step + channel)).load(self.lanes) for n in range(_PRODUCTS)]
            for n, factors in enumerate(matrix):
                terms = (value * factor for value, factor in zip(values, factors) if factor)
                (target + (n * target_step + channel)).store(reduce(add, terms))

    def _multiply(
        self,
        pairs: Sequence[tuple[Pointer, Pointer]],
        rows: int,
        depth: int,
        target: Pointer,
        start: Callable[[Value, int], Value],
    ) -> None:
        """`target` becomes `start(place, channel)` plus the product of each (rows, depth) and (depth, width) pair."""
        width, lanes = self.shape.width, self.lanes
        for first in range(0, width, _VECTORS * lanes):
            channels = range(first, min(width, first + _VECTORS * lanes), lanes)
            for row in self.code.range(0, rows, _ROWS):
                places = [(row * width + (n * width + channel), channel) for n in range(_ROWS) for channel in channels]
                sums = [start(*place) for place in places]
                for left, right in pairs:
                    for index in self.code.fold(0, depth, 2, sums):
                        for step in (index, index + 1):
                            vectors = [(right + step * width + channel).load(lanes) for channel in channels]
                            numbers = [(left + (row * depth + step) + n * depth).load() for n in range(_ROWS)]
                            sums[:] = map(add, [vector * number for number in numbers for vector in vectors], sums)
                for (place, _), total in zip(places, sums):
                    (target + place).store(total)
