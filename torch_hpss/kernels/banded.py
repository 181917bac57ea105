"""A formula on bins, whose first arguments come from bands or whose first results go to bands.

On a CPU that is one kernel: most of a matrix between bins and bands is zeros, and the values on the bins need never
leave the cache. A GPU takes one matrix product for all of them. Tensors here are (item, frames, bins or bands).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import backends
from .formulas import planned, stacked
from .gate import fast_form, plain_form
from .probes import checked

Formula = Callable[..., Any]
_MAX_BINS = 1024
_PROBE_FRAMES = 9


@dataclass
class Banded:
    """A linear map along the last axis, in two forms. Both sizes of the matrix must be multiples of 8."""

    apply: Callable[[Tensor], Tensor]
    matrix: Tensor


def with_pooled_results(formula: Formula, count: int, pool: Banded, *arguments: Tensor) -> list[Tensor]:
    """The results of a fused formula, the first `count` of them through `pool`."""
    return _beside_bands(formula, pool, (), arguments, count)


def with_spread_arguments(formula: Formula, by_band: Sequence[Tensor], spread: Banded, *arguments: Tensor) -> Tensor:
    """A fused formula of `by_band` through `spread`, and then of `arguments`."""
    return _beside_bands(formula, spread, by_band, arguments, 0)[0]


@plain_form
def _beside_bands(
    formula: Formula, banded: Banded, by_band: Sequence[Tensor], by_bin: Sequence[Tensor], pooled: int
) -> list[Tensor]:
    results = formula(*map(banded.apply, by_band), *by_bin)
    return [*map(banded.apply, results[:pooled]), *results[pooled:]] if pooled else [results]


def _fits_the_stack(_: Formula, banded: Banded, *__: object) -> bool:
    return max(banded.matrix.shape) <= _MAX_BINS


@fast_form(of=_beside_bands, when=_fits_the_stack, watched=False, gpu=False)
def _as_one_kernel(
    formula: Formula, banded: Banded, by_band: Sequence[Tensor], by_bin: Sequence[Tensor], pooled: int
) -> list[Tensor] | None:
    given, spread = (*by_band, *by_bin), len(by_band)

    def kernel(*tensors: Tensor) -> list[Tensor]:
        inputs, module = [x.contiguous() for x in tensors], backends.backend_module("cpu", "banded")
        on_bins = [inputs[0].new_empty(inputs[spread].shape)] * spread if spread else []  # for their layout alone
        grid = planned(formula, on_bins + inputs[spread:], {})[0].grid
        return module.run(grid, inputs, module.with_spans(banded.matrix), spread, pooled)

    def plain(*tensors: Tensor) -> list[Tensor]:
        return _by_one_product(formula, banded, tensors[:spread], tensors[spread:], pooled)

    def probe() -> tuple[Tensor, ...]:
        shapes = [(*(min(size, _PROBE_FRAMES) for size in x.shape[:-1]), x.shape[-1]) for x in given]
        return tuple(x.new_empty(shape, device="meta") for x, shape in zip(given, shapes))

    name = f"{formula.__name__} beside a banded matrix"
    return checked(name, kernel, plain, given, (formula, banded.matrix.shape), probe=probe)


@fast_form(of=_beside_bands)
def _by_one_product(
    formula: Formula, banded: Banded, by_band: Sequence[Tensor], by_bin: Sequence[Tensor], pooled: int
) -> list[Tensor]:
    if not pooled:
        return [formula(*(torch.stack(list(by_band)) @ banded.matrix), *by_bin)]
    whole = stacked(formula, *by_bin)
    return [*(whole[:pooled] @ banded.matrix), *whole[pooled:]]
