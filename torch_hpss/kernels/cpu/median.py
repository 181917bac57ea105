"""The sliding median on a CPU.

A task is a strip as wide as a vector and up to `_SEGMENT` outputs long. It is copied to the stack with its mirrored
ends, the network runs down it, and the results are copied out. Where the filtered axis is the one that is contiguous
in memory, both copies transpose.
"""

import struct
from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from ..network import MAX_SIZE, largest_tile, median_network
from .code import DOUBLE, INT, LONG, Code, Pointer, Value
from .runtime import Kernel, processor

_SEGMENT = 256
_PLACE_BITS = 9
"""Enough to number the samples that a segment can draw on."""


def slide(x: Tensor, size: int, locate: bool) -> Tensor:
    """The medians down axis 1 of (batch, length, width), or with `locate` their indices."""
    lanes, (batch, length, width) = processor().lanes, x.shape
    transposing, dtype = width < lanes or x.stride(2) != 1, torch.int64 if locate else x.dtype
    if transposing:
        x, result = x if x.stride(1) == 1 else x.mT.contiguous().mT, x.new_empty(batch, width, length, dtype=dtype).mT
    else:
        result = x.new_empty(x.shape, dtype=dtype)
    step = 32 * _ceiling(length, 32 * _ceiling(length, _SEGMENT))  # even segments, of whole tiles
    segments, strips = _ceiling(length, step), _ceiling(width, lanes)
    integers = (length, width, step, segments, strips, *x.stride(), *result.stride())
    arguments = struct.pack("11q2Q", *integers, x.data_ptr(), result.data_ptr())
    _build(size, locate, transposing).run(batch * segments * strips, 2 * x.numel(), arguments)
    return result


def _ceiling(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


@cache
def _build(size: int, locate: bool, transposing: bool) -> Kernel:
    return Kernel(_write, size, locate, transposing)


def _write(size: int, locate: bool, transposing: bool) -> Code:
    code, lanes = Code(), processor().lanes
    length, width, step, segments, strips = code.integers(5)
    in_strides, out_strides = code.integers(3), code.integers(3)
    x, result = code.pointer(INT), code.pointer(LONG if locate else INT)
    keys = code.scratch(DOUBLE if locate else INT, (_SEGMENT + MAX_SIZE + lanes) * lanes)
    medians = code.scratch(INT, _SEGMENT * lanes)
    tile = largest_tile(size, 16 if size < 48 else 32)

    for task in code.range(code.begin, code.end):
        item, start = task // strips // segments, task // strips % segments * step
        count, column = (length - start).minimum(step), task % strips * lanes
        source = _Strip(x + item * in_strides[0], in_strides, column, (length, width), transposing)
        target = _Strip(result + item * out_strides[0], out_strides, column, (length, width), transposing)
        first, lowest = start - size // 2, start - size  # mirroring brings no sample from before `lowest`

        for row in code.range(0, (count + (tile - 1)) // tile * tile + (size - 1), lanes):
            for offset, bits, index in source.read(first + row):
                key = _tagged(_ordered(bits), row + offset, index - lowest) if locate else _ordered(bits)
                (keys + (row + offset) * lanes).store(key)
        for row in code.range(0, count, tile):
            for offset, key in enumerate(_run_network(keys + row * lanes, size, tile)):
                found = _place_of(key) + lowest.convert("trunc", INT) if locate else _ordered(key)
                (medians + (row + offset) * lanes).store(found)
        target.write(start, count, medians)
    return code


def _run_network(keys: Pointer, size: int, tile: int) -> list[Value]:
    lanes = processor().lanes
    operations = {"load": lambda row: (keys + row * lanes).load(lanes), "minimum": Value.minimum}
    return median_network(size, tile).evaluate(operations | {"maximum": Value.maximum})


def _ordered(bits: Value) -> Value:
    """Make float bits order as their values do, negatives included. Its own inverse."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


def _tagged(key: Value, row: Value, place: Value) -> Value:
    """A key that also holds its row, which breaks ties, and the place of its sample.

    They fill the mantissa of a double, as most CPUs have a minimum for those and none for 64-bit integers.
    """
    tag = (row << _PLACE_BITS) | (place & (2**_PLACE_BITS - 1)) | 0x4330000000000000
    return (((key ^ -(2**31)).convert("zext", LONG) << 2 * _PLACE_BITS) | tag).convert("bitcast", DOUBLE)


def _place_of(key: Value) -> Value:
    return key.convert("bitcast", LONG).convert("trunc", INT) & (2**_PLACE_BITS - 1)


def _transposed(rows: list[Value]) -> list[Value]:
    """Exchange ever smaller off-diagonal blocks."""
    rows, lanes = list(rows), len(rows)
    for span in (1 << power for power in reversed(range(lanes.bit_length() - 1))):
        for upper in (row for row in range(lanes) if not row & span):
            first, second = rows[upper], rows[upper + span]
            order = [lanes + lane - span if lane & span else lane for lane in range(lanes)]
            rows[upper] = first.shuffle(second, order)
            rows[upper + span] = first.shuffle(second, [position + span for position in order])
    return rows


class _Strip:
    """A vector's worth of one item's columns. Past the last column it repeats some, whose results are the same."""

    def __init__(
        self, item: Pointer, strides: list[Value], column: Value, sizes: tuple[Value, Value], transposing: bool
    ) -> None:
        self.code, self.lanes, self.transposing = item.code, processor().lanes, transposing
        (self.length, width), self.row_stride = sizes, strides[1]
        if transposing:
            self.columns = [item + (column + lane).minimum(width - 1) * strides[2] for lane in range(self.lanes)]
        else:
            self.columns = [item + column.minimum(width - self.lanes)]

    def read(self, first: Value) -> Iterator[tuple[Value | int, Value, Value]]:
        """For a vector's worth of rows from `first`: the offset of each, its bits, and the row that it mirrors."""
        for inside in self.code.cases((first >= 0) & (first + self.lanes <= self.length)):
            if not inside:
                for offset in self.code.range(0, self.code.constant(LONG, self.lanes)):
                    row = self._mirrored(first + offset)
                    yield offset, self._row(row), row
            elif self.transposing:
                block = _transposed([(column + first).load(self.lanes) for column in self.columns])
                yield from ((offset, bits, first + offset) for offset, bits in enumerate(block))
            else:
                yield from ((offset, self._row(first + offset), first + offset) for offset in range(self.lanes))

    def write(self, first: Value, count: Value, rows: Pointer) -> None:
        """Copy `count` vectors from `rows` to the rows from `first`."""

        def store(address: Pointer, value: Value) -> None:
            address.store(value.convert("sext", address.kind))

        if not self.transposing:
            for row in self.code.range(0, count):
                store(self.columns[0] + (first + row) * self.row_stride, (rows + row * self.lanes).load(self.lanes))
            return
        in_blocks = count // self.lanes * self.lanes
        for row in self.code.range(0, in_blocks, self.lanes):
            block = [(rows + (row + offset) * self.lanes).load(self.lanes) for offset in range(self.lanes)]
            for column, value in zip(self.columns, _transposed(block)):
                store(column + (first + row), value)
        for row in self.code.range(in_blocks, count):
            for lane, column in enumerate(self.columns):
                store(column + (first + row), (rows + (row * self.lanes + lane)).load())

    def _row(self, row: Value) -> Value:
        if self.transposing:
            return self.code.vector([(column + row).load() for column in self.columns])
        return (self.columns[0] + row * self.row_stride).load(self.lanes)

    def _mirrored(self, row: Value) -> Value:
        folded = (row ^ (row >> 63)) % (self.length * 2)  # row -1 is row 0
        return folded.minimum(self.length * 2 - 1 - folded)
