"""Sums over a bin's neighbours along time or frequency. Positions past an edge count as zero."""

from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from ..kernels.formulas import fused
from ..kernels.graph import Real
from .levels import TIME, drop_padding


def pad_axis(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """Zero-pad FREQ or TIME, keeping the memory layout, which `pad` alone would not."""
    transposed = x.ndim > 1 and x.stride(-2) < x.stride(-1)
    amounts = (before, after) if (dim == TIME) != transposed else (0, 0, before, after)
    return pad(x.mT, amounts).mT if transposed else pad(x, amounts)


def run_sums(x: Tensor, size: int, dim: int) -> Tensor:
    """The sum of every `size` consecutive values, in about log2(size) additions.

    A difference of cumulative sums would lose quiet bins that follow loud ones.
    """
    count = x.shape[dim] - size + 1
    total, covered, width = None, 0, 1
    while True:
        if size & width:
            piece = x.narrow(dim, covered, count)
            total, covered = piece if total is None else total + piece, covered + width
            if covered == size:
                return total
        kept = x.shape[dim] - width
        x, width = x.narrow(dim, 0, kept) + x.narrow(dim, width, kept), 2 * width


def shifted(x: Any, dim: int, distance: int) -> Tensor:
    """The value `distance` further along FREQ or TIME. A fused formula may call this on its inputs."""
    if isinstance(x, Real):
        return x.shifted(dim, distance)  # type: ignore[return-value]
    return pad_axis(x, dim, max(0, -distance), max(0, distance)).narrow(dim, max(0, distance), x.shape[dim])


def shifts(x: Tensor, dim: int, *steps: int) -> list[Tensor]:
    """For each of `steps`, the value that much further along the negative axis `dim`; zero past an edge."""
    if isinstance(x, Real):
        return [x.shifted(dim, step) for step in steps]
    before, after = max(0, -min(steps)), max(0, max(steps))
    padded = pad(x, (*(0, 0) * (-dim - 1), before, after))
    return [padded.narrow(dim, before + step, x.shape[dim]) for step in steps]


def _sum_of_shifts(x: Any, dim: int, distances: Iterable[int]) -> Tensor:
    return reduce(add, (shifted(x, dim, distance) for distance in distances))


def neighbour_sum(x: Tensor, dim: int, reach: int = 1) -> Tensor:
    """The sum of the `reach` values on each side, without the bin itself. A fused formula may call it on its inputs."""
    if isinstance(x, Real):
        return _sum_of_shifts(x, dim, range(-reach, 0)) + _sum_of_shifts(x, dim, range(1, reach + 1))
    size = x.shape[dim]
    runs = run_sums(pad_axis(x, dim, reach, reach), reach, dim)
    return runs.narrow(dim, 0, size) + runs.narrow(dim, reach + 1, size)


def ones_along(x: Tensor, dim: int, frames: Tensor | None = None) -> Tensor:
    """1 at each position along `dim` that exists, shaped to broadcast against `x`."""
    if dim == TIME:
        return drop_padding(x.new_ones(1, x.shape[dim]), frames)
    return x.new_ones(x.shape[dim], 1)


@fused
def centred_sum(x: Tensor, *, size: int, dim: int) -> Tensor:
    """The sum of `size` values around each. A fused formula may call it on its inputs."""
    if isinstance(x, Real):
        return _sum_of_shifts(x, dim, range(-(size // 2), (size + 1) // 2))
    return run_sums(pad_axis(x, dim, size // 2, (size - 1) // 2), size, dim)


@fused
def _centred_mean(x: Tensor, counts: Tensor, *, size: int, dim: int) -> Tensor:
    return centred_sum(x, size=size, dim=dim) / counts.clamp_min(1)


def moving_average(x: Tensor, size: int, dim: int, frames: Tensor | None = None) -> Tensor:
    """The mean of those among `size` centred values that exist."""
    if size == 1:
        return x
    counts = centred_sum(ones_along(x, dim, frames), size=size, dim=dim)
    return _centred_mean(drop_padding(x, frames) if dim == TIME else x, counts, size=size, dim=dim)
