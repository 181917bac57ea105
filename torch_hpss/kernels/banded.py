"""A formula on bins, whose first arguments come from bands or whose first results go to bands.

On a CPU that is one kernel: most of a matrix between bins and bands is zeros, and the values on the bins need never
leave the cache. A GPU takes one matrix product for all of them. Tensors here are (item, frames, bins or bands).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import backends, probes
from .backends import can_fuse
from .formulas import planned, stacked
from .grid import dense_layout

_MAX_BINS = 1024
_PROBE_FRAMES = 9


class Banded(NamedTuple):
    """A linear map along the last axis, in two forms. Both sizes of the matrix must be multiples of 8."""

    apply: Callable[[Tensor], Tensor]
    matrix: Tensor


def with_pooled_results(formula: Callable[..., Any], count: int, pool: Banded, *arguments: Tensor) -> list[Tensor]:
    """The results of a fused formula, the first `count` of them through `pool`."""

    def tensor_form(inputs: Sequence[Tensor]) -> list[Tensor]:
        if can_fuse(*inputs):
            whole = stacked(formula, *inputs)
            return [*(whole[:count] @ pool.matrix), *whole[count:]]
        results = formula(*inputs)
        return [*map(pool.apply, results[:count]), *results[count:]]

    return _by_kernel(formula, arguments, 0, count, pool, tensor_form)


def with_spread_arguments(
    formula: Callable[..., Tensor], by_band: Sequence[Tensor], spread: Banded, *arguments: Tensor
) -> Tensor:
    """A fused formula of `by_band` through `spread`, and then of `arguments`."""

    def tensor_form(inputs: Sequence[Tensor]) -> list[Tensor]:
        bands, others = list(inputs[: len(by_band)]), inputs[len(by_band) :]
        return [
            formula(*(torch.stack(bands) @ spread.matrix if can_fuse(*inputs) else map(spread.apply, bands)), *others)
        ]

    return _by_kernel(formula, [*by_band, *arguments], len(by_band), 0, spread, tensor_form)[0]


def _by_kernel(
    formula: Callable[..., Any],
    tensors: Sequence[Tensor],
    spread: int,
    pooled: int,
    banded: Banded,
    tensor_form: Callable[[Sequence[Tensor]], list[Tensor]],
) -> list[Tensor]:
    """The first `spread` tensors are by band, and so are the first `pooled` results."""
    first = tensors[spread]
    if not (can_fuse(*tensors) and backends.runs_llvm(first)) or first.shape[-1] > _MAX_BINS:
        return tensor_form(tensors)

    def kernel(inputs: Sequence[Tensor]) -> list[Tensor]:
        inputs, module = [x.contiguous() for x in inputs], backends.backend_module("cpu", "banded")
        on_bins = [inputs[0].new_empty(inputs[spread].shape)] * spread if spread else []  # for their layout alone
        grid = planned(formula, on_bins + inputs[spread:], {})[0].grid
        return module.run(grid, inputs, module.with_spans(banded.matrix), spread, pooled)

    def check() -> None:
        layouts = [
            dense_layout((*(min(n, _PROBE_FRAMES) for n in x.shape[:-1]), x.shape[-1]), x.dtype, False) for x in tensors
        ]
        probes.compare(kernel, tensor_form, layouts, first.device, probes.ROUNDING)

    name = f"{formula.__name__} beside a banded matrix"
    results = backends.attempt(name, first.device, lambda: kernel(tensors), check, (formula, banded.matrix.shape))
    return tensor_form(tensors) if results is None else results
