"""A call to a formula or to its gradient, and the program that it stands for."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch

from .derivatives import Request, Term, differentiate
from .graph import Complex, Graph, Program

FORMULAS: dict[str, Callable[..., Any]] = {}
"""By name, since an operator's arguments cannot be functions."""


def formula_name(formula: Callable[..., Any]) -> str:
    return f"{formula.__module__}.{formula.__qualname__}"


def register(formula: Callable[..., Any]) -> str:
    FORMULAS[name := formula_name(formula)] = formula
    return name


class Call(NamedTuple):
    """A call to a formula, less the values of its tensors and numbers. All its fields are literals."""

    name: str
    kinds: str
    """For each positional argument, "t" for a tensor or "n" for a number."""
    constants: tuple[tuple[str, Any], ...]
    request: tuple[Any, ...] | None = None
    """The fields of a `Request`, if it is the formula's gradient that is called."""

    @property
    def title(self) -> str:
        """For messages and profiles, such as "masks.share gradient"."""
        return ".".join(self.name.split(".")[-2:]) + " gradient" * (self.request is not None)

    def apply(self, tensors: Sequence[Any], numbers: Sequence[Any]) -> Any:
        """The formula as it is written."""
        sources = {"t": iter(tensors), "n": iter(numbers)}
        return FORMULAS[self.name](*(next(sources[kind]) for kind in self.kinds), **dict(self.constants))


class Traced(NamedTuple):
    program: Program
    are_complex: tuple[bool, ...]
    """Its results."""
    sums: tuple[int | None, ...]
    """For each result, the axis that it is summed along."""
    returns_tuple: bool


@lru_cache(1024)
def trace(call: Call, dtypes: tuple[torch.dtype, ...]) -> Traced:
    """What a kernel must compute, for inputs of these types."""
    if call.request is not None:
        return _traced([term.value for term in gradient_terms(call, dtypes)], returns_tuple=True)
    written, graph = _as_written(call, dtypes), Graph()
    values = graph.replay(written.program)
    return written._replace(program=graph.program([values[position] for position in written.program.outputs]))


@lru_cache(1024)
def gradient_terms(call: Call, dtypes: tuple[torch.dtype, ...]) -> list[Term]:
    """The results of a call that has a `request`. Only the types of the formula's own inputs matter."""
    assert call.request is not None
    inputs = dtypes[: call.kinds.count("t")]
    written = _as_written(call._replace(request=None), inputs)
    return differentiate(written.program, [x.is_complex for x in inputs], written.are_complex, Request(*call.request))


@lru_cache(1024)
def _as_written(call: Call, dtypes: tuple[torch.dtype, ...]) -> Traced:
    graph = Graph()
    inputs = [Complex(graph.load(i), graph.load(i, 1)) if t.is_complex else graph.load(i) for i, t in enumerate(dtypes)]
    returned = call.apply(inputs, [graph.record("number", details=(i,)) for i in range(call.kinds.count("n"))])
    return _traced(returned if isinstance(returned, tuple) else [returned], isinstance(returned, tuple))


def _traced(results: Sequence[Any], returns_tuple: bool) -> Traced:
    parts = [(x.real, x.imag) if x.is_complex() else (x,) for x in results]
    return Traced(
        parts[0][0].graph.program([part for pair in parts for part in pair]),
        tuple(x.is_complex() for x in results),
        tuple(first.step.details[0] if first.step.operation == "sum" else None for first, *_ in parts),
        returns_tuple,
    )
