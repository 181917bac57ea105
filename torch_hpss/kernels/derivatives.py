"""The gradient of a formula as another formula, by reverse-mode differentiation of its steps.

A value that a formula reads at a distance gets its gradient from that distance the other way. So that no kernel need
compute its neighbours' values too, a gradient stays a sum of *terms*: tensors, each to be read at some shifts. The next
kernel that needs the gradient adds them up as it loads them.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

from .graph import Complex, Graph, Program, Real, Shift

Shifts = tuple[Shift, ...]
"""Where one term is read."""
IN_PLACE: Shifts = ((0, 0),)

_RULES: dict[str, Callable[..., Sequence[Real | None]]] = {
    # From the gradient of a step's result, that result and its inputs: the gradient of each input.
    "add": lambda grad, result, a, b: (grad, grad),
    "subtract": lambda grad, result, a, b: (grad, -grad),
    "multiply": lambda grad, result, a, b: (grad * b, grad * a),
    "divide": lambda grad, result, a, b: (grad / b, -(grad / b) * result),
    "minimum": lambda grad, result, a, b: ((a > b).where(0, grad), (a > b).where(grad, 0)),
    "maximum": lambda grad, result, a, b: ((b > a).where(0, grad), (b > a).where(grad, 0)),
    "select": lambda grad, result, a, b, *_: (None, None, (a > b).where(grad, 0), (a > b).where(0, grad)),
    "sqrt": lambda grad, result, x: (grad * 0.5 / result,),
    "rsqrt": lambda grad, result, x: (grad * result * (result * result * -0.5),),
    "log": lambda grad, result, x: (grad / x,),
    "exp": lambda grad, result, x: (grad * result,),
    "sigmoid": lambda grad, result, x: (grad * result * (1 - result),),
    "sum": lambda grad, result, x: (grad,),  # `_gradients_of_loads` has added up what each column sends back
    "detach": lambda grad, result, x: (None,),
}


class Request(NamedTuple):
    """Which gradient of a formula is wanted. Its operands are the formula's inputs, `given`, and then `held`."""

    given: tuple[tuple[Shifts, ...], ...]
    """For each of the formula's results, the terms of its gradient."""
    held: tuple[tuple[Shifts, ...] | None, ...]
    """For each input, earlier terms to add to the one that is read `IN_PLACE`; or `None` if it needs no gradient."""
    summed: tuple[bool, ...]
    """For each input, whether it is broadcast along the grid's columns, so that the kernel sums its gradient."""
    transposed: bool


class Term(NamedTuple):
    value: Real | Complex
    input: int
    shifts: Shifts


def differentiate(
    program: Program, complex_inputs: Sequence[bool], complex_results: Sequence[bool], request: Request
) -> list[Term]:
    """The terms of the inputs' gradients, as symbols of a new graph. They compute the formula's own values again."""
    graph = Graph()
    operands = iter(range(len(complex_inputs), 2**31))

    def read(terms: Sequence[Shifts], is_complex: bool) -> list[list[Real]]:
        """The loads of the next operands, for each part."""
        places = [(operand, shift) for shifts, operand in zip(terms, operands) for shift in shifts]
        return [[graph.load(operand, part, shift) for operand, shift in places] for part in range(1 + is_complex)]

    seeds = [loads for terms, is_complex in zip(request.given, complex_results) for loads in read(terms, is_complex)]
    of_loads = _gradients_of_loads(program, graph, seeds)
    found = []
    for index, (held, is_complex) in enumerate(zip(request.held, complex_inputs)):
        if held is None:
            continue
        earlier = read(held, is_complex)
        for shifts, parts in _by_shifts(of_loads, index, is_complex, graph).items():
            if shifts == IN_PLACE:
                parts = [reduce(add, loads, part) for part, loads in zip(parts, earlier)]
            parts = [part * 1 if part.step.operation == "sum" else part for part in parts]  # for every column
            value: Any = Complex(*parts) if is_complex else parts[0]
            if request.summed[index] and shifts == IN_PLACE:
                value = value.sum(-2 if request.transposed else -1, keepdim=True)
            found.append(Term(value, index, shifts))
    return found


def _gradients_of_loads(program: Program, graph: Graph, seeds: Sequence[Sequence[Real]]) -> dict[Any, Real]:
    """By each load's operand, part and shift. Each output's gradient is the sum of its `seeds`."""
    values = graph.replay(program)
    given: dict[int, list[Real]] = {}
    for output, loads in zip(program.outputs, seeds, strict=True):
        given.setdefault(output, []).extend(loads)
    summands: dict[int, list[Real]] = {}
    of_loads = {}
    for position, step in reversed(program.steps):
        sent_back = summands.get(position, [])
        if sent_back and step.operation == "sum":
            sent_back = [reduce(add, sent_back).sum(step.details[0], keepdim=True)]
        if not (terms := given.get(position, []) + sent_back):
            continue
        grad = reduce(add, terms)
        if step.operation == "load":
            of_loads[step.details] = grad
        elif step.inputs:
            gradients = _RULES[step.operation](grad, values[position], *(values[i] for i in step.inputs))
            for source, gradient in zip(step.inputs, gradients, strict=True):
                if gradient is not None:
                    summands.setdefault(source, []).append(gradient)
    return of_loads


def _by_shifts(of_loads: dict[Any, Real], index: int, is_complex: bool, graph: Graph) -> dict[Shifts, list[Real]]:
    """One input's terms. Neighbours with the same gradient, as those in a sum have, share a term."""
    zero = graph.record("constant", details=(0.0,))
    alike: dict[tuple[int, ...], list[Shift]] = {}
    for shift in sorted({shift for operand, _, shift in of_loads if operand == index}):
        parts = (of_loads.get((index, part, shift), zero) for part in range(1 + is_complex))
        alike.setdefault(tuple(part.position for part in parts), []).append((-shift[0], -shift[1]))
    return {tuple(shifts): list(map(graph.symbol, positions)) for positions, shifts in alike.items()}
