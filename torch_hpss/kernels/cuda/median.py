"""The sliding median on a GPU. Each thread runs the network for one tile of one column, in registers."""

from functools import cache

import torch
from torch import Tensor

from ..network import largest_tile, median_network
from .source import THREADS, Kernel, Source


def slide(x: Tensor, size: int, locate: bool) -> Tensor:
    """The medians down axis 1 of (batch, length, width), or with `locate` their indices."""
    result = torch.empty_like(x, dtype=torch.int64 if locate else x.dtype)
    batch, length, width = x.shape
    tiles = -(-length // _tile(size))
    programs = -(-tiles * width // THREADS)
    # Neighbouring threads take neighbours in memory.
    tile_step, column_step = (1, tiles) if x.stride(1) < x.stride(2) else (width, 1)
    integers = (length, width, tiles, tile_step, column_step, programs, *x.stride(), *result.stride())
    _build(size, locate, length < 2 * size).launch(
        batch * programs, x.device, x.data_ptr(), result.data_ptr(), *integers
    )
    return result


def _tile(size: int) -> int:
    return largest_tile(size, 8)


@cache
def _build(size: int, locate: bool, short: bool) -> Kernel:
    return Kernel(write(size, locate, short))


def write(size: int, locate: bool, short: bool) -> Source:
    """Unless the axis is `short`, no window is mirrored twice, which saves a division for each sample."""
    source = Source(f"median_{size}" + "_indices" * locate)
    source.declare_pointer("tl.int32", "x")
    source.declare_pointer("tl.int64" if locate else "tl.int32", "result")
    source.declare("tl.int32", "length", "width", "tiles", "tile_step", "column_step", "programs")
    source.declare(None, "x_item", "x_row", "x_column", "result_item", "result_row", "result_column")
    source.write(
        "item = (tl.program_id(0) // programs).to(tl.int64)",
        f"thread = tl.program_id(0) % programs * {THREADS} + tl.arange(0, {THREADS})",
        "active = thread < tiles * width",
        f"start = thread // tile_step % tiles * {_tile(size)}",
        "column = (thread // column_step % width).to(tl.int64)",
        "x = x + item * x_item + column * x_column",
        "result = result + item * result_item + column * result_column",
    )

    def mirrored(offset: int | str) -> str:
        row = source.value(f"start + {offset} - {size // 2}")
        row = source.value(f"({row} ^ ({row} >> 31))" + " % (2 * length)" * short)  # row -1 is row 0
        return source.value(f"tl.minimum({row}, 2 * length - 1 - {row})")

    ordered = source.operation("{0} ^ (({0} >> 31) & 0x7FFFFFFF)")  # float bits that order as their values do

    def load(offset: int) -> str:
        key = ordered(source.value(f"tl.load(x + {mirrored(offset)}.to(tl.int64) * x_row)"))
        return source.value(f"({key}.to(tl.int64) << 8) + {offset}") if locate else key  # the offset breaks ties

    operations = {name: source.operation(f"tl.{name}({{}}, {{}})") for name in ("minimum", "maximum")}
    for offset, key in enumerate(median_network(size, _tile(size)).evaluate(operations | {"load": load})):
        found = f"{mirrored(f'({key} & 255).to(tl.int32)')}.to(tl.int64)" if locate else ordered(key)
        address = f"result + (start + {offset}).to(tl.int64) * result_row"
        source.write(f"tl.store({address}, {found}, mask=active & (start + {offset} < length))")
    return source
