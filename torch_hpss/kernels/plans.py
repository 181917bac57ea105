"""A formula's plan: what can be worked out once for all calls with the same shapes, strides and types."""

from ast import literal_eval
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from math import prod
from typing import Any

import torch
from torch import Tensor

from . import backends
from .calls import Call, trace
from .derivatives import Request
from .grid import (
    Binder,
    Formula,
    Grid,
    Layout,
    Operand,
    broadcast,
    dense_layout,
    grid_order,
    grid_strides,
    has_gaps,
    is_transposed,
    layout_of,
    with_four_axes,
)
from .interpreter import interpret

MAX_LOADS = 80
"""Beyond this, as in a long moving average, the tensor form is as quick."""


class Plan:
    def __init__(
        self,
        call: tuple[Any, ...],
        layouts: Sequence[tuple[Any, ...]],
        device: torch.device,
        transposed: bool | None = None,
    ) -> None:
        self.call, self.inputs, self.device = Call(*call), [Layout(*layout) for layout in layouts], device
        self.program, dtypes, self._sums, self.returns_tuple = trace(self.call, tuple(x.dtype for x in self.inputs))
        self.shape = broadcast([x.shape for x in self.inputs])
        self.transposed = self._columns_run_along_axis_2() if transposed is None else transposed
        self.outputs = [
            dense_layout(self.shape if dim is None else self.row_sum_shape, dtype, self.transposed)
            for dtype, dim in zip(dtypes, self._sums)
        ]
        self.pays = len(self.program.details_of("load")) <= MAX_LOADS and prod(self.shape[-2:]) < 2**30
        self._fits = len(self.shape) <= 4 and not any(has_gaps(x, self.transposed) for x in self.inputs)
        self._proven = False

    def _columns_run_along_axis_2(self) -> bool:
        if self.call.request is not None:
            return Request(*self.call.request).transposed
        if any(self._sums):
            return -2 in self._sums
        return is_transposed(max(self.inputs, key=lambda x: prod(x.shape) * all(x.strides)))

    @property
    def row_sum_shape(self) -> tuple[int, ...]:
        return (*self.shape[:-2], 1, self.shape[-1]) if self.transposed else (*self.shape[:-1], 1)

    def allocate(self) -> list[Tensor]:
        return [x.allocate(self.device) for x in self.outputs]

    def run(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
        """The results, laid out as `allocate` lays them."""
        if backends.is_watched(tensors[0]):
            self._as_operator(tensors, numbers, results := self.allocate())
            return results
        return self._kernel(tensors, numbers) if self._proven else self._run_unproven(tensors, numbers)

    def bind(self, tensors: Sequence[Tensor], numbers: Sequence[float], out: Sequence[Tensor]) -> Callable[[], None]:
        """A function that computes the results into `out`, from what `tensors` hold each time it is called."""
        if backends.is_watched(tensors[0]):
            return partial(self._as_operator, tensors, numbers, out)
        return self._bind(tensors, numbers, out)

    def bind_allocated(
        self, tensors: Sequence[Tensor], numbers: Sequence[float], out: Sequence[Tensor]
    ) -> Callable[[], None]:
        """A quicker `bind`, where `out` is laid out as `allocate` lays it."""
        if self._proven and not backends.is_watched(tensors[0]):
            return self._binder([*tensors, *out], numbers)
        return self.bind(tensors, numbers, out)

    def _bind(self, tensors: Sequence[Tensor], numbers: Sequence[float], out: Sequence[Tensor]) -> Callable[[], None]:
        layouts = list(map(layout_of, out))
        if [(tuple(x.shape), x.dtype) for x in layouts] != [(x.shape, x.dtype) for x in self.outputs]:
            raise ValueError(f"{self.call.name} gives {self.outputs}, which do not fit {layouts}")
        if not self._proven:
            self._run_unproven(tensors, numbers)
        if not self._proven or any(has_gaps(x, self.transposed) for x in layouts):
            return lambda: copy_all(out, self._run_unproven(tensors, numbers))
        return self._prepare(layouts)([*tensors, *out], numbers)

    def _as_operator(self, tensors: Sequence[Tensor], numbers: Sequence[float], out: Sequence[Tensor]) -> None:
        _operator(list(tensors), list(numbers), repr(tuple(self.call)), list(out))

    def _run_unproven(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
        if not self._fits:
            return self._run_rearranged(tensors, numbers)
        results = backends.attempt(
            self.own_grid.formula,
            lambda inputs: self._resized(inputs)._kernel(inputs, numbers),
            lambda inputs: self._resized(inputs)._tensor_form(inputs, numbers),
            tensors,
            tolerance=1e-3,
        )
        self._proven = results is not None
        return results or self._tensor_form(tensors, numbers)

    def _resized(self, tensors: Sequence[Tensor]) -> "Plan":
        """The plan of the same kernel for `tensors`, which are smaller when a GPU checks it."""
        layouts = list(map(layout_of, tensors))
        return self if layouts == self.inputs else Plan(self.call, layouts, self.device, self.transposed)

    def _kernel(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
        outputs = self.allocate()
        self._binder([*tensors, *outputs], numbers)()
        return outputs

    def _tensor_form(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
        outputs = self.allocate()
        if self.call.request is None:
            returned = self.call.apply(tensors, numbers)
            copy_all(outputs, returned if self.returns_tuple else [returned])
        else:
            parts = [part for x in outputs for part in ((x.real, x.imag) if x.is_complex() else (x,))]
            copy_all(parts, interpret(self.program, tensors, numbers))
        return outputs

    def _run_rearranged(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
        """Merge the leading axes into one, and copy each input whose columns are not contiguous."""
        fitted = with_four_axes(tensors)[0] if len(self.shape) > 4 else list(tensors)
        for index, x in enumerate(fitted):
            if has_gaps(layout_of(x), self.transposed):
                fitted[index] = x.mT.contiguous().mT if self.transposed else x.contiguous()
        results = plan_for(self.call, fitted).run(fitted, numbers)
        return [x.view(layout.shape) for x, layout in zip(results, self.outputs)]

    def grid(self, outputs: Sequence[Layout]) -> Grid:
        operands, strides = [], []
        for index, x in enumerate([*self.inputs, *outputs]):
            *outer, along_row = grid_strides(x, self.transposed)
            varies = along_row == 1 if index < len(self.inputs) else self._sums[index - len(self.inputs)] is None
            operands.append(Operand(x.dtype.is_complex, varies))
            strides.append(tuple(stride * (1 + x.dtype.is_complex) for stride in outer))
        formula = Formula(self.program, tuple(operands), len(self.inputs), self.call.kinds.count("n"), self.transposed)
        return Grid(formula, grid_order(self.shape, 1, self.transposed), tuple(strides))

    @cached_property
    def own_grid(self) -> Grid:
        """For outputs as `allocate` lays them."""
        return self.grid(self.outputs)

    def _prepare(self, outputs: Sequence[Layout]) -> Binder:
        return backends.backend_module(self.device.type, "formula").prepare(self.grid(outputs))

    @cached_property
    def _binder(self) -> Binder:
        return self._prepare(self.outputs)


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


plan_for_layouts = lru_cache(4096)(Plan)


def plan_for(call: tuple[Any, ...], tensors: Sequence[Tensor]) -> Plan:
    return plan_for_layouts(call, tuple([(x.shape, x.stride(), x.dtype) for x in tensors]), tensors[0].device)


@torch.library.custom_op("torch_hpss::formula", mutates_args=["out"])
def _operator(tensors: list[Tensor], numbers: list[float], call: str, out: list[Tensor]) -> None:
    with backends.as_outside_operators():  # the tensor form may have to run
        plan_for(literal_eval(call), tensors)._bind(tensors, numbers, out)()
