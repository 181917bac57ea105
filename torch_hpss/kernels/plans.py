"""A formula's plan: what can be worked out once for all calls with the same shapes, strides and types."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import backends
from .graph import Complex, Graph, Program, Real
from .grid import (
    Binder,
    Formula,
    Grid,
    Layout,
    Operand,
    broadcast,
    dense_strides,
    grid_order,
    grid_strides,
    is_transposed,
)

FORMULAS: dict[str, Callable[..., Any]] = {}
MAX_LOADS = 80
"""Beyond this, as in a long moving average, the tensor form is as quick."""


class Call(NamedTuple):
    """A call to a formula, less the values of its tensors and numbers."""

    name: str
    kinds: str
    """For each positional argument, "t" for a tensor or "n" for a number."""
    constants: tuple[tuple[str, Any], ...]

    def apply(self, tensors: Sequence[Any], numbers: Sequence[Any]) -> Any:
        sources = {"t": iter(tensors), "n": iter(numbers)}
        return FORMULAS[self.name](*(next(sources[kind]) for kind in self.kinds), **dict(self.constants))


class Plan:
    def __init__(
        self,
        call: tuple[Any, ...],
        layouts: Sequence[tuple[Any, ...]],
        device: torch.device,
        transposed: bool | None = None,
    ) -> None:
        self.call, self.inputs, self.device = Call(*call), [Layout(*layout) for layout in layouts], device
        self.program, dtypes, self.returns_tuple = _trace(self.call, tuple(x.dtype for x in self.inputs))
        self.shape, summing = broadcast([x.shape for x in self.inputs]), self.program.details_of("sum")
        largest = max(self.inputs, key=lambda x: prod(x.shape) * all(x.strides))
        self.transposed = is_transposed(largest) and not summing if transposed is None else transposed
        shape = (*self.shape[:-1], 1) if summing else self.shape
        self.outputs = [Layout(shape, dense_strides(shape, self.transposed), dtype) for dtype in dtypes]
        self.pays = len(self.program.details_of("load")) <= MAX_LOADS and prod(self.shape[-2:]) < 2**30
        self._fits = len(self.shape) <= 4 and all(grid_strides(x, self.transposed)[3] <= 1 for x in self.inputs)
        self._proven = False

    def allocate(self) -> list[Tensor]:
        return [torch.empty_strided(x.shape, x.strides, dtype=x.dtype, device=self.device) for x in self.outputs]

    def run(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
        """The results, laid out as `allocate` lays them."""
        if self._proven:
            return self._kernel(tensors, numbers)
        if not self._fits:
            return self._run_rearranged(tensors, numbers)
        results = backends.attempt(
            self.grid(self.outputs).formula,
            lambda inputs: self._resized(inputs)._kernel(inputs, numbers),
            lambda inputs: self._resized(inputs)._tensor_form(inputs, numbers),
            tensors,
            tolerance=1e-3,
        )
        self._proven = results is not None
        return results or self._tensor_form(tensors, numbers)

    def bind(self, tensors: Sequence[Tensor], numbers: Sequence[float], out: Sequence[Tensor]) -> Callable[[], None]:
        """A function that computes the results into `out`, from what `tensors` hold each time it is called."""
        layouts = [Layout(x.shape, x.stride(), x.dtype) for x in out]
        if [(tuple(x.shape), x.dtype) for x in layouts] != [(x.shape, x.dtype) for x in self.outputs]:
            raise ValueError(f"{self.call.name} gives {self.outputs}, which do not fit {layouts}")
        if not self._proven:
            self.run(tensors, numbers)
        spaced = not self.program.details_of("sum") and any(grid_strides(x, self.transposed)[3] > 1 for x in layouts)
        if not self._proven or spaced:
            return lambda: copy_all(out, self.run(tensors, numbers))
        return self._prepare(layouts)([*tensors, *out], numbers)

    def _resized(self, tensors: Sequence[Tensor]) -> "Plan":
        """The plan of the same kernel for `tensors`, which are smaller when a GPU checks it."""
        layouts = [Layout(x.shape, x.stride(), x.dtype) for x in tensors]
        return self if layouts == self.inputs else Plan(self.call, layouts, self.device, self.transposed)

    def _kernel(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
        outputs = self.allocate()
        self._binder([*tensors, *outputs], numbers)()
        return outputs

    def _tensor_form(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
        returned = self.call.apply(tensors, numbers)
        copy_all(outputs := self.allocate(), returned if self.returns_tuple else [returned])
        return outputs

    def _run_rearranged(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
        """Merge the leading axes into one, and copy each input whose columns are not contiguous."""
        fitted = []
        for x in tensors:
            if len(self.shape) > 4:
                x = x[(None,) * (len(self.shape) - x.ndim)].expand(*self.shape[:-3], -1, -1, -1).flatten(0, -4)
            if grid_strides(Layout(x.shape, x.stride(), x.dtype), self.transposed)[3] > 1:
                x = x.mT.contiguous().mT if self.transposed else x.contiguous()
            fitted.append(x)
        return [x.view(self.outputs[0].shape) for x in plan_for(self.call, fitted).run(fitted, numbers)]

    def grid(self, outputs: Sequence[Layout]) -> Grid:
        operands, strides = [], []
        for index, x in enumerate([*self.inputs, *outputs]):
            *outer, along_row = grid_strides(x, self.transposed)
            operands.append(Operand(x.dtype.is_complex, varies=along_row == 1 or index >= len(self.inputs)))
            strides.append(tuple(stride * (1 + x.dtype.is_complex) for stride in outer))
        formula = Formula(self.program, tuple(operands), len(self.inputs), self.call.kinds.count("n"), self.transposed)
        return Grid(formula, grid_order(self.shape, 1, self.transposed), tuple(strides))

    def _prepare(self, outputs: Sequence[Layout]) -> Binder:
        return backends.backend_module(self.device.type, "formula").prepare(self.grid(outputs))

    @cached_property
    def _binder(self) -> Binder:
        return self._prepare(self.outputs)


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


_plan = lru_cache(4096)(Plan)


def plan_for(call: tuple[Any, ...], tensors: Sequence[Tensor]) -> Plan:
    return _plan(call, tuple([(x.shape, x.stride(), x.dtype) for x in tensors]), tensors[0].device)


@lru_cache(1024)
def _trace(call: Call, dtypes: tuple[torch.dtype, ...]) -> tuple[Program, list[torch.dtype], bool]:
    """The formula's steps, the types of its results, and whether they come as a tuple."""
    graph = Graph()

    def load(index: int, part: int) -> Real:
        return graph.record("load", details=(index, part, (0, 0)))

    inputs = [Complex(load(i, 0), load(i, 1)) if dtype.is_complex else load(i, 0) for i, dtype in enumerate(dtypes)]
    returned = call.apply(inputs, [graph.record("number", details=(i,)) for i in range(call.kinds.count("n"))])
    results = returned if isinstance(returned, tuple) else (returned,)
    parts = [part for x in results for part in ((x.real, x.imag) if x.is_complex() else (x,))]
    result_types = [torch.complex64 if x.is_complex() else torch.float32 for x in results]
    return graph.program(parts), result_types, isinstance(returned, tuple)
