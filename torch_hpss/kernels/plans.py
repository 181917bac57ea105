"""A formula's plan: what can be worked out once for all calls with the same shapes, strides and types."""

from ast import literal_eval
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from math import prod
from typing import Any

import torch
from torch import Tensor

from ..host.torch_state import as_outside_operators, is_watched
from . import backends, probes
from .calls import Call, trace
from .derivatives import Request
from .gate import tensor_forms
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
from .vectors import variant_of

MAX_LOADS = 80
"""Beyond this, as in a long moving average, the tensor form is as quick."""


class Plan:
    """`outputs` gives the results other layouts than those of new, dense tensors."""

    def __init__(
        self,
        call: tuple[Any, ...],
        layouts: Sequence[tuple[Any, ...]],
        device: torch.device,
        transposed: bool | None = None,
        outputs: Sequence[Layout] | None = None,
    ) -> None:
        self.call, self.inputs, self.device = Call(*call), [Layout(*layout) for layout in layouts], device
        dtypes = tuple(x.dtype for x in self.inputs)
        self.program, are_complex, self._sums, self.returns_tuple = trace(self.call, dtypes)
        self.shape, real = broadcast([x.shape for x in self.inputs]), dtypes[0].to_real()
        self.transposed = self._columns_run_along_axis_2() if transposed is None else transposed
        self.outputs = [
            dense_layout(self.row_sum_shape if dim else self.shape, real.to_complex() if z else real, self.transposed)
            for z, dim in zip(are_complex, self._sums)
        ]
        if outputs is not None:
            if [(tuple(x.shape), x.dtype) for x in outputs] != [(x.shape, x.dtype) for x in self.outputs]:
                raise ValueError(f"{self.call.name} gives {self.outputs}, which do not fit {outputs}")
            self.outputs = list(outputs)
        self.pays = len(self.program.details_of("load")) <= MAX_LOADS and prod(self.shape[-2:]) < 2**30
        self._fits = len(self.shape) <= 4 and not any(has_gaps(x, self.transposed) for x in self.inputs + self.outputs)
        self._proven = False

    def _columns_run_along_axis_2(self) -> bool:
        if self.call.request is not None:
            return Request(*self.call.request).transposed
        if sums := self.program.details_of("sum"):
            return (-2,) in sums
        return is_transposed(max(self.inputs, key=lambda x: prod(x.shape) * all(x.strides)))

    @property
    def row_sum_shape(self) -> tuple[int, ...]:
        return (*self.shape[:-2], 1, self.shape[-1]) if self.transposed else (*self.shape[:-1], 1)

    def allocate(self) -> list[Tensor]:
        return [x.allocate(self.device) for x in self.outputs]

    def run(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
        """The results, laid out as `allocate` lays them."""
        if not self._fits:
            return self._run_rearranged(tensors, numbers)
        if is_watched(tensors[0]):
            self._as_operator(tensors, numbers, results := self.allocate())
            return results
        return (self._kernel if self._prove(numbers) else self._tensor_form)(tensors, numbers)

    def bind(self, tensors: Sequence[Tensor], numbers: Sequence[float], out: Sequence[Tensor]) -> Callable[[], None]:
        """A function that computes the results into `out`, from what `tensors` hold each time it is called."""
        if not self._fits:
            return lambda: copy_all(out, self._run_rearranged(tensors, numbers))
        if is_watched(tensors[0]):
            return partial(self._as_operator, tensors, numbers, out)
        return self._bind(tensors, numbers, out)

    def bind_allocated(
        self, tensors: Sequence[Tensor], numbers: Sequence[float], out: Sequence[Tensor]
    ) -> Callable[[], None]:
        """A quicker `bind`, where `out` is laid out as `allocate` lays it."""
        if self._proven and not is_watched(tensors[0]):
            return self._binder([*tensors, *out], numbers)
        return self.bind(tensors, numbers, out)

    def _bind(self, tensors: Sequence[Tensor], numbers: Sequence[float], out: Sequence[Tensor]) -> Callable[[], None]:
        layouts = tuple(map(layout_of, out))
        inputs, is_own = tuple(self.inputs), list(layouts) == self.outputs
        plan = self if is_own else plan_for_layouts(self.call, inputs, self.device, self.transposed, layouts)
        if plan._fits and plan._prove(numbers):
            return plan._binder([*tensors, *out], numbers)
        return lambda: copy_all(out, (self._tensor_form if plan._fits else self.run)(tensors, numbers))

    def _as_operator(self, tensors: Sequence[Tensor], numbers: Sequence[float], out: Sequence[Tensor]) -> None:
        _operator(list(tensors), list(numbers), repr(tuple(self.call)), list(out))

    def _prove(self, numbers: Sequence[float]) -> bool:
        """Whether its kernel is built, and has passed any check that the device asks for."""
        if not self._proven:
            build = self.grid.formula, variant_of(self.grid)
            binder = backends.attempt(
                self.call.title, self.device, lambda: self._binder, partial(self._check, numbers), build
            )
            self._proven = binder is not None
        return self._proven

    def shrunk(self) -> "Plan":
        """The plan of the same kernel for probes."""
        inputs, outputs = ([probes.shrunk(x) for x in layouts] for layouts in (self.inputs, self.outputs))
        return Plan(self.call, inputs, self.device, self.transposed, outputs)

    def _check(self, numbers: Sequence[float]) -> None:
        small = self.shrunk()
        kernel, tensor_form = (partial(form, numbers=numbers) for form in (small._kernel, small._tensor_form))
        with tensor_forms():
            probes.compare(kernel, tensor_form, small.inputs, self.device, probes.ROUNDING)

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

    @cached_property
    def grid(self) -> Grid:
        operands, strides = [], []
        for index, x in enumerate([*self.inputs, *self.outputs]):
            *outer, along_row = grid_strides(x, self.transposed)
            varies = along_row == 1 if index < len(self.inputs) else self._sums[index - len(self.inputs)] is None
            operands.append(Operand(x.dtype.is_complex, varies))
            strides.append(tuple(stride * (1 + x.dtype.is_complex) for stride in outer))
        counts, is_double = (len(self.inputs), self.call.kinds.count("n")), x.dtype.to_real() == torch.float64
        formula = Formula(self.call.title, self.program, tuple(operands), *counts, self.transposed, is_double)
        return Grid(formula, grid_order(self.shape, 1, self.transposed), tuple(strides))

    @cached_property
    def _binder(self) -> Binder:
        return backends.backend_module(self.device.type, "formula").prepare(self.grid)


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


plan_for_layouts = lru_cache(4096)(Plan)


def plan_for(call: tuple[Any, ...], tensors: Sequence[Tensor]) -> Plan:
    return plan_for_layouts(call, tuple([(x.shape, x.stride(), x.dtype) for x in tensors]), tensors[0].device)


@torch.library.custom_op("torch_hpss::formula", mutates_args=["out"])
def _operator(tensors: list[Tensor], numbers: list[float], call: str, out: list[Tensor]) -> None:
    with as_outside_operators():  # the tensor form may have to run
        plan_for(literal_eval(call), tensors)._bind(tensors, numbers, out)()
