"""Arithmetic as a list of steps, from which the CPU and the GPU kernels are both written.

A `Symbol` stands for one number and has a few of a tensor's methods. Calling an ordinary function on symbols
records what it would compute.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Step(NamedTuple):
    operation: str
    inputs: tuple[int, ...]
    """The positions of earlier steps."""
    details: tuple[Any, ...]
    """Fixed arguments, such as the value of a constant."""


class Program(NamedTuple):
    steps: tuple[tuple[int, Step], ...]
    """Each step with its position, in an order in which they can run."""
    outputs: tuple[int, ...]

    def evaluate(self, operations: Mapping[str, Any]) -> list[Any]:
        """Run the steps with a function for each operation, which may compute a value or write code."""
        values: dict[int, Any] = {}
        for position, step in self.steps:
            values[position] = operations[step.operation](*(values[i] for i in step.inputs), *step.details)
        return [values[position] for position in self.outputs]

    def details_of(self, operation: str) -> list[tuple[Any, ...]]:
        return [step.details for _, step in self.steps if step.operation == operation]


class Graph:
    """The steps recorded so far. A step that is asked for twice is recorded once."""

    def __init__(self) -> None:
        self._positions: dict[Step, int] = {}

    def record(self, operation: str, *inputs: "Real | float", details: tuple[Any, ...] = ()) -> "Real":
        symbols = [x if isinstance(x, Real) else self.record("constant", details=(float(x),)) for x in inputs]
        step = Step(operation, tuple(symbol.position for symbol in symbols), details)
        return Real(self, step, self._positions.setdefault(step, len(self._positions)))

    def program(self, outputs: Sequence["Real"]) -> Program:
        """The steps that `outputs` depend on."""
        needed, steps = {output.position for output in outputs}, []
        for step, position in reversed(self._positions.items()):
            if position in needed:
                needed.update(step.inputs)
                steps.append((position, step))
        return Program(tuple(reversed(steps)), tuple(output.position for output in outputs))


class Symbol:
    """What real and complex symbols share."""

    requires_grad = False

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        """`torch.sigmoid(x)` is `x.sigmoid()`, and so on."""
        return getattr(arguments[0], function.__name__)(*arguments[1:], **(options or {}))

    def __radd__(self: Any, other: Any) -> Any:
        return self + other

    def __rmul__(self: Any, other: Any) -> Any:
        return self * other

    def __neg__(self: Any) -> Any:
        return self * -1

    def addcmul(self: Any, first: Any, second: Any, *, value: int = 1) -> Any:
        return {1: self + first * second, -1: self - first * second}[value]

    def lerp(self: Any, end: Any, weight: Any) -> Any:
        return self + (end - self) * weight

    def detach(self) -> Any:
        return self


class Real(Symbol):
    def __init__(self, graph: Graph, step: Step, position: int) -> None:
        self.graph, self.step, self.position = graph, step, position

    def __add__(self, other: Any) -> Any:
        return NotImplemented if isinstance(other, Complex) else self.graph.record("add", self, other)

    def __mul__(self, other: Any) -> Any:
        return NotImplemented if isinstance(other, Complex) else self.graph.record("multiply", self, other)

    def __sub__(self, other: Any) -> "Real":
        return self.graph.record("subtract", self, other)

    def __rsub__(self, other: float) -> "Real":
        return self.graph.record("subtract", other, self)

    def __truediv__(self, other: Any) -> "Real":
        return self.graph.record("divide", self, other)

    def __rtruediv__(self, other: float) -> "Real":
        return self.graph.record("divide", other, self)

    def __pow__(self, exponent: Any) -> "Real":
        """For a positive base."""
        return (self.log() * exponent).exp()

    def sqrt(self) -> "Real":
        return self.graph.record("sqrt", self)

    def rsqrt(self) -> "Real":
        return 1 / self.sqrt()

    def log(self) -> "Real":
        """For finite numbers of 1e-37 or more."""
        return self.graph.record("log", self)

    def exp(self) -> "Real":
        return self.graph.record("exp", self)

    def sigmoid(self) -> "Real":
        return 1 / (1 + (-self).exp())

    def minimum(self, other: "Real | float") -> "Real":
        return self.graph.record("minimum", self, other)

    def maximum(self, other: "Real | float") -> "Real":
        return self.graph.record("maximum", self, other)

    clamp_max, clamp_min = minimum, maximum

    def sum(self, dim: int, keepdim: bool) -> "Real":
        """Along axis -1, keeping it. It must be the last step to each of a formula's results, or to none."""
        if (dim, keepdim) != (-1, True):
            raise TypeError("a fused formula can only sum along its last axis, and keep it")
        return self.graph.record("sum", self)

    def complex(self, imag: "Real") -> "Complex":
        return Complex(self, imag)

    def is_complex(self) -> bool:
        return False

    def shifted(self, dim: int, distance: int) -> "Real":
        """The value `distance` further along axis -2 or -1, and zero past an edge. Only an input has neighbours."""
        if self.step.operation != "load":
            raise TypeError("a fused formula can read the neighbours of its inputs only")
        operand, part, shifts = self.step.details
        shifts = (shifts[0] + distance, shifts[1]) if dim == -2 else (shifts[0], shifts[1] + distance)
        return self.graph.record("load", details=(operand, part, shifts))


class Complex(Symbol):
    def __init__(self, real: Real, imag: Real) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            real = self.real * other.real - self.imag * other.imag
            return Complex(real, self.real * other.imag + self.imag * other.real)
        return Complex(self.real * other, self.imag * other)

    def __truediv__(self, other: Real | float) -> "Complex":
        return Complex(self.real / other, self.imag / other)

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def sum(self, dim: int, keepdim: bool) -> "Complex":
        return Complex(self.real.sum(dim, keepdim), self.imag.sum(dim, keepdim))

    def abs(self) -> Real:
        return (self.real * self.real + self.imag * self.imag).sqrt()

    def is_complex(self) -> bool:
        return True
