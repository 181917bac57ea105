"""Sums over a bin's neighbours along time or frequency. Positions past an edge count as zero."""

from collections.abc import Iterable
from functools import cache, reduce
from operator import add
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from ..kernels import MAX_LOADS, Symbol, fast_form, fused, plain_form
from .constants import positions
from .levels import TIME, drop_padding

_LONGEST_AT_ONCE = 40
"""A longer sum takes two kernels, which together load far fewer values than one would."""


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
    if not isinstance(x, Tensor):
        return x.shifted(dim, distance)
    return pad_axis(x, dim, max(0, -distance), max(0, distance)).narrow(dim, max(0, distance), x.shape[dim])


def shifts(x: Any, dim: int, *steps: int) -> list[Tensor]:
    """For each of `steps`, the value that much further along the negative axis `dim`; zero past an edge."""
    if not isinstance(x, Tensor):
        return [x.shifted(dim, step) for step in steps]
    before, after = max(0, -min(steps)), max(0, max(steps))
    padded = pad(x, (*(0, 0) * (-dim - 1), before, after))
    return [padded.narrow(dim, before + step, x.shape[dim]) for step in steps]


def _sum_of_shifts(x: Any, dim: int, distances: Iterable[int]) -> Tensor:
    return reduce(add, (shifted(x, dim, distance) for distance in distances))


def neighbour_sum(x: Tensor, dim: int, reach: int = 1) -> Tensor:
    """The sum of the `reach` values on each side, without the bin itself. A fused formula may call it on its inputs."""
    if isinstance(x, Symbol):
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
    if isinstance(x, Symbol):
        return _sum_of_shifts(x, dim, range(-(size // 2), (size + 1) // 2))
    return x if size == 1 else run_sums(pad_axis(x, dim, *sides(size)), size, dim)


@plain_form
def moving_sum(x: Tensor, size: int, dim: int) -> Tensor:
    """`centred_sum`, for any size."""
    return centred_sum(x, size=size, dim=dim)


@cache
def _best_run(size: int) -> int:
    """The length of run with which the two kernels load fewest values, or 0 if even that is too many."""
    before, after = sides(size)
    loads, run = min((max(2 * n, 1 + sum(divmod(before, n) + divmod(after, n))), n) for n in range(2, MAX_LOADS))
    return run if loads <= MAX_LOADS else 0


@fast_form(of=moving_sum, when=lambda _, size, __: size > _LONGEST_AT_ONCE and _best_run(size), gradient=True)
def _moving_sum_of_runs(x: Tensor, size: int, dim: int) -> Tensor:
    run = _best_run(size)
    return _sum_of_runs(x, *_runs(x, run=run, dim=dim), reaches=sides(size), run=run, dim=dim)


@fused
def _runs(x: Tensor, *, run: int, dim: int) -> tuple[Tensor, Tensor]:
    """The sum of the `run` values before each, and that of those after it."""
    return _sum_of_shifts(x, dim, range(-run, 0)), _sum_of_shifts(x, dim, range(1, run + 1))


@fused
def _sum_of_runs(x: Tensor, *runs: Tensor, reaches: tuple[int, int], run: int, dim: int) -> Tensor:
    """On each side, whole runs and then single values."""
    total = x
    for sums, reach, sign in zip(runs, reaches, (-1, 1)):
        covered = reach // run * run
        total = total + _sum_of_shifts(sums, dim, range(0, sign * covered, sign * run))
        total = reduce(add, (shifted(x, dim, sign * n) for n in range(covered + 1, reach + 1)), total)
    return total


def places_along(x: Tensor, dim: int, frames: Tensor | None = None) -> tuple[Tensor, Any]:
    """Each position along `dim`, and how many of them exist. Both broadcast against `x`, in floating point."""
    places = positions(x, x.shape[dim])
    if dim != TIME:
        return places[:, None], x.shape[dim]
    return places[None], x.shape[dim] if frames is None else frames.to(places.dtype)


@fused
def centred_share(places: Tensor, length: Any, before: float, after: float) -> Tensor:
    """1 over the number of values that exist, from `before` each of `places_along` to `after` it."""
    missing = (before - places).clamp_min(0) + (places + (after + 1) - length).clamp_min(0)
    return 1 / (before + after + 1 - missing).clamp_min(1)


def sides(size: int) -> tuple[int, int]:
    """How many of `size` centred values lie before the middle one, and how many after it."""
    return size // 2, (size - 1) // 2


@fused
def _centred_mean(x: Tensor, *places_and_sides: Any, size: int, dim: int) -> Tensor:
    return centred_sum(x, size=size, dim=dim) * centred_share(*places_and_sides)


def moving_average(x: Tensor, size: int, dim: int, frames: Tensor | None = None) -> Tensor:
    """The mean of those among `size` centred values that exist."""
    if size == 1:
        return x
    x, still_to_sum = drop_padding(x, frames) if dim == TIME else x, size
    if size > _LONGEST_AT_ONCE:
        x, still_to_sum = moving_sum(x, size, dim), 1
    return _centred_mean(x, *places_along(x, dim, frames), *sides(size), size=still_to_sum, dim=dim)
