"""The sliding median on a CPU.

A strip as wide as a vector is taken in segments of up to `_SEGMENT` outputs. Each is copied to the stack with its
mirrored ends, the network runs down it, and the results are copied out. Where the filtered axis is the one that is
contiguous in memory, both copies transpose.
"""

import struct
from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from ..network import MAX_MEDIAN_SIZE, largest_tile, median_network
from .code import DOUBLE, FLOAT, INT, LONG, Code, Pointer, Value
from .runtime import Kernel, processor

_SEGMENT = 256
_PLACE_BITS = 9
"""Enough to number the samples that a segment can draw on."""


def slide(x: Tensor, size: int, locate: bool) -> Tensor:
    """The medians down axis 1 of (batch, length, width), or with `locate` their indices."""
    return _run(x, size, "indices" if locate else "values", x)


def spread_gradient(x: Tensor, size: int, grad: Tensor) -> Tensor:
    """The gradient of `x`: each element of `grad` is added, in order, to the sample that was its median."""
    return _run(x, size, "gradient", grad)


def _run(x: Tensor, size: int, output: str, grad: Tensor) -> Tensor:
    lanes, (batch, length, width) = processor().lanes, x.shape
    transposing, dtype = width < lanes or x.stride(2) != 1, torch.int64 if output == "indices" else x.dtype
    if transposing:
        x, result = x if x.stride(1) == 1 else x.mT.contiguous().mT, x.new_empty(batch, width, length, dtype=dtype).mT
    else:
        result = x.new_empty(x.shape, dtype=dtype)
    step = span = 32 * _ceiling(length, 32 * _ceiling(length, _SEGMENT))  # even segments, of whole tiles
    if output == "gradient":  # neighbouring segments add to the same samples, so one task must do them all
        result, span = result.zero_(), length
    spans, strips = _ceiling(length, span), _ceiling(width, lanes)
    integers = (length, width, step, span, spans, strips, *x.stride(), *result.stride(), *grad.stride())
    arguments = struct.pack("15q3Q", *integers, x.data_ptr(), result.data_ptr(), grad.data_ptr())
    _build(size, output, transposing).run(batch * spans * strips, 2 * x.numel(), arguments)
    return result


def _ceiling(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


@cache
def _build(size: int, output: str, transposing: bool) -> Kernel:
    return Kernel(_write, size, output, transposing)


def _write(size: int, output: str, transposing: bool) -> Code:
    code, lanes, locate = Code(), processor().lanes, output != "values"
    length, width, step, span, spans, strips = code.integers(6)
    in_strides, out_strides, grad_strides = (code.integers(3) for _ in range(3))
    x, result, grad = map(code.pointer, (INT, {"values": INT, "indices": LONG, "gradient": FLOAT}[output], FLOAT))
    keys = code.scratch(DOUBLE if locate else INT, (_SEGMENT + MAX_MEDIAN_SIZE + lanes) * lanes)
    medians = code.scratch(INT, _SEGMENT * lanes)
    tile = largest_tile(size, 16 if size < 48 else 32)

    for task in code.range(code.begin, code.end):
        item, begin, column = task // strips // spans, task // strips % spans * span, task % strips * lanes
        source = _Strip(x + item * in_strides[0], in_strides, column, (length, width), transposing)
        target = _Strip(result + item * out_strides[0], out_strides, column, (length, width), transposing)
        for start in code.range(begin, (begin + span).minimum(length), step):
            count = (length - start).minimum(step)
            first, lowest = start - size // 2, start - size  # mirroring brings no sample from before `lowest`
            for row in code.range(0, (count + (tile - 1)) // tile * tile + (size - 1), lanes):
                for offset, bits, index in source.read(first + row):
                    key = _tagged(_ordered(bits), row + offset, index - lowest) if locate else _ordered(bits)
                    (keys + (row + offset) * lanes).store(key)
            for row in code.range(0, count, tile):
                if output == "gradient" and not transposing:  # rows lie too far apart for the CPU to foresee them
                    for ahead in (start + row + offset for offset in range(tile)):
                        (target.columns[0] + ahead * out_strides[1]).prefetch()
                        (
                            grad + (item * grad_strides[0] + ahead * grad_strides[1] + column * grad_strides[2])
                        ).prefetch()
                for offset, key in enumerate(_run_network(keys + row * lanes, size, tile)):
                    found = _place_of(key) + lowest.convert("trunc", INT) if locate else _ordered(key)
                    (medians + (row + offset) * lanes).store(found)
            if output == "gradient":
                target.add_at(medians, count, grad + (item * grad_strides[0] + start * grad_strides[1]), grad_strides)
            else:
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
        (self.length, width), self.item, (_, self.row_stride, self.column_stride) = sizes, item, strides
        self.own_columns = column, (column + self.lanes).minimum(width)
        self.first_column = column if transposing else column.minimum(width - self.lanes)
        if transposing:
            self.columns = [item + (column + lane).minimum(width - 1) * strides[2] for lane in range(self.lanes)]
        else:
            self.columns = [item + self.first_column]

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

    def add_at(self, indices: Pointer, count: Value, values: Pointer, strides: list[Value]) -> None:
        """Add `count` rows of `values` to the rows that `indices` name. Repeated columns are left out."""
        first, stop = self.own_columns

        def add(row: Value, lane: Value | int, target: Pointer, source: Pointer) -> None:
            total = target + (indices + row * self.lanes + lane).load().convert("sext", LONG) * self.row_stride
            total.store(total.load() + (source + row * strides[1]).load())

        for is_whole in self.code.cases(stop - first >= self.lanes):
            if is_whole:
                targets = [self.columns[0] + lane for lane in range(self.lanes)]
                sources = [values + (first + lane) * strides[2] for lane in range(self.lanes)]
                for row in self.code.range(0, count):
                    for lane, target in enumerate(self.columns if self.transposing else targets):
                        add(row, lane, target, sources[lane])
            else:
                for column in self.code.range(first, stop):
                    target, source = self.item + column * self.column_stride, values + column * strides[2]
                    for row in self.code.range(0, count):
                        add(row, column - self.first_column, target, source)

    def _row(self, row: Value) -> Value:
        if self.transposing:
            return self.code.vector([(column + row).load() for column in self.columns])
        return (self.columns[0] + row * self.row_stride).load(self.lanes)

    def _mirrored(self, row: Value) -> Value:
        folded = (row ^ (row >> 63)) % (self.length * 2)  # row -1 is row 0
        return folded.minimum(self.length * 2 - 1 - folded)
