"""A formula on bins, whose first arguments come from bands or whose first results go to bands, as one kernel.

Most of a matrix between bins and bands is zeros, and the values on the bins need never leave the cache. Only the CPU
has these kernels. Tensors here are (item, frames, bins) or (item, frames, bands).
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from . import backends
from .backends import can_fuse
from .formulas import planned

_MAX_BINS = 1024


class Banded:
    """A linear map along the last axis, in two forms. Both sizes of the matrix must be multiples of 8."""

    def __init__(self, apply: Callable[[Tensor], Tensor], matrix: Callable[[], Tensor]) -> None:
        self.apply, self._matrix = apply, matrix

    @cached_property
    def for_kernel(self) -> Any:
        return backends.backend_module("cpu", "banded").with_spans(self._matrix())


def with_pooled_results(formula: Callable[..., Any], count: int, pool: Banded, *arguments: Tensor) -> list[Tensor]:
    """The results of a fused formula, the first `count` of them through `pool`."""

    def tensor_form() -> list[Tensor]:
        results = formula(*arguments)
        return [*map(pool.apply, results[:count]), *results[count:]]

    return _by_kernel(formula, (), arguments, count, pool) or tensor_form()


def with_spread_arguments(
    formula: Callable[..., Tensor], by_band: Sequence[Tensor], spread: Banded, *arguments: Tensor
) -> Tensor:
    """A fused formula of `by_band` through `spread`, and then of `arguments`."""
    results = _by_kernel(formula, by_band, arguments, 0, spread)
    return results[0] if results else formula(*map(spread.apply, by_band), *arguments)


def _by_kernel(
    formula: Callable[..., Any], by_band: Sequence[Tensor], by_bin: Sequence[Tensor], pooled: int, banded: Banded
) -> list[Tensor] | None:
    tensors, first = [*by_band, *by_bin], by_bin[0]
    if not (can_fuse(*tensors) and backends.runs_llvm(first)) or first.shape[-1] > _MAX_BINS:
        return None
    tensors = [x.contiguous() for x in tensors]
    spread = [by_band[0].new_empty(first.shape)] * len(by_band) if by_band else []  # for their layout alone
    plan = planned(formula, spread + tensors[len(by_band) :], {})[0]

    def kernel() -> list[Tensor]:
        module = backends.backend_module("cpu", "banded")
        return module.run(plan.own_grid, tensors, banded.for_kernel, len(by_band), pooled)

    return backends.attempt_on_cpu(kernel, first)
