"""Arithmetic as a list of steps, from which the CPU and the GPU kernels are both written.

A `Symbol` stands for one number and has a few of a tensor's methods. Calling an ordinary function on symbols
records what it would compute.
"""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

Shift = tuple[int, int]
"""Distances along axes -2 and -1."""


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

    def evaluate(self, operations: Mapping[str, Any], known: Mapping[int, Any] | None = None) -> list[Any]:
        """Run the steps that are not `known`, with a function for each operation. It may compute, or write code."""
        values = dict(known or {})
        for position, step in self.steps:
            if position not in values:
                values[position] = operations[step.operation](*(values[i] for i in step.inputs), *step.details)
        return [values[position] for position in self.outputs]

    def details_of(self, operation: str) -> list[tuple[Any, ...]]:
        return [step.details for _, step in self.steps if step.operation == operation]

    def leading_to(self, outputs: Sequence[int], known: Container[int] = ()) -> "Program":
        """The steps that `outputs` depend on, less those that are `known`."""
        needed, steps = set(outputs), []
        for position, step in reversed(self.steps):
            if position in needed and position not in known:
                needed.update(step.inputs)
                steps.append((position, step))
        return Program(tuple(reversed(steps)), tuple(outputs))

    def rounds(self) -> list["Round"]:
        """The passes along a row. A sum that later steps use needs a pass before theirs."""
        depths: dict[int, int] = {}  # how many passes come before the value is known
        for position, step in self.steps:
            depths[position] = max((depths[i] for i in step.inputs), default=0) + (step.operation == "sum")
        sums = {position: step.inputs[0] for position, step in self.steps if step.operation == "sum"}
        elementwise = [position for position in self.outputs if position not in sums]
        count = max([*(depths[position] for position in sums), *(depths[position] + 1 for position in elementwise)])
        return [
            Round({p: term for p, term in sums.items() if depths[p] == n}, elementwise if n == count else [])
            for n in range(1, count + 1)
        ]


class Round(NamedTuple):
    terms: dict[int, int]
    """For each sum that this pass makes, the step that it adds up."""
    elementwise: list[int]
    """The outputs that this pass writes. Only the last has any."""


class Graph:
    """The steps recorded so far. A step that is asked for twice is recorded once."""

    def __init__(self) -> None:
        self._positions: dict[Step, int] = {}

    def record(self, operation: str, *inputs: "Real | float", details: tuple[Any, ...] = ()) -> "Real":
        symbols = [x if isinstance(x, Real) else self.record("constant", details=(float(x),)) for x in inputs]
        step = Step(operation, tuple(symbol.position for symbol in symbols), details)
        return Real(self, step, self._positions.setdefault(step, len(self._positions)))

    def symbol(self, position: int) -> "Real":
        """That of an earlier step."""
        return Real(self, list(self._positions)[position], position)

    def load(self, operand: int, part: int = 0, shift: Shift = (0, 0)) -> "Real":
        """An input's value. `part` is 1 for the imaginary part of a complex one."""
        return self.record("load", details=(operand, part, shift))

    def replay(self, program: Program) -> dict[int, "Real"]:
        """Record the values of `program`, less the steps that only steer gradients. Gives each position's symbol."""
        values: dict[int, Real] = {}
        for position, step in program.steps:
            inputs = [values[i] for i in step.inputs]
            if step.operation == "detach" or (step.operation == "select" and inputs[2].step == inputs[3].step):
                values[position] = inputs[-1]
            else:
                values[position] = self.record(step.operation, *inputs, details=step.details)
        return values

    def program(self, outputs: Sequence["Real"]) -> Program:
        """The steps that `outputs` depend on."""
        everything = Program(tuple((position, step) for step, position in self._positions.items()), ())
        return everything.leading_to([output.position for output in outputs])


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


class Comparison(Symbol):
    """`larger > smaller`, for `torch.where`."""

    def __init__(self, larger: "Real", smaller: "Real | float") -> None:
        self.larger, self.smaller = larger, smaller

    def where(self, if_true: "Real | float", if_false: "Real | float") -> "Real":
        return self.larger.graph.record("select", self.larger, self.smaller, if_true, if_false)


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
        if isinstance(other, Real) and other.step.operation == "sqrt":  # a CPU is quicker at this than at either
            return self * self.graph.symbol(other.step.inputs[0]).rsqrt()
        return self.graph.record("divide", self, other)

    def __rtruediv__(self, other: float) -> "Real":
        return self.graph.record("divide", other, self)

    def __pow__(self, exponent: Any) -> "Real":
        """For a positive base."""
        return (self.log() * exponent).exp()

    def __gt__(self, other: "Real | float") -> Comparison:
        return Comparison(self, other)

    def __lt__(self, other: "Real | float") -> Comparison:
        return Comparison(other if isinstance(other, Real) else self.graph.record("constant", details=(other,)), self)

    def detach(self) -> "Real":
        return self.graph.record("detach", self)

    def sqrt(self) -> "Real":
        return self.graph.record("sqrt", self)

    def rsqrt(self) -> "Real":
        """For finite numbers of 1e-37 or more."""
        return self.graph.record("rsqrt", self)

    def log(self) -> "Real":
        """For finite numbers of 1e-37 or more."""
        return self.graph.record("log", self)

    def exp(self) -> "Real":
        return self.graph.record("exp", self)

    def sigmoid(self) -> "Real":
        return self.graph.record("sigmoid", self)

    def tanh(self) -> "Real":
        return 2 * (2 * self).sigmoid() - 1

    def minimum(self, other: "Real | float") -> "Real":
        return self.graph.record("minimum", self, other)

    def maximum(self, other: "Real | float") -> "Real":
        return self.graph.record("maximum", self, other)

    clamp_max, clamp_min = minimum, maximum

    def sum(self, dim: int, keepdim: bool) -> "Real":
        """Along axis -1 or -2, keeping it. A formula's sums share an axis."""
        if dim not in (-1, -2) or not keepdim:
            raise TypeError("a fused formula can only sum along one of its last two axes, and keep it")
        return self.graph.record("sum", self, details=(dim,))

    def mean(self, dim: int, keepdim: bool) -> "Real":
        """As `sum`, but only for later steps to use."""
        return self.sum(dim, keepdim) / self.graph.record("columns", details=(dim,))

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
        return self.graph.load(operand, part, shifts)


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

    def shifted(self, dim: int, distance: int) -> "Complex":
        return Complex(self.real.shifted(dim, distance), self.imag.shifted(dim, distance))

    def sum(self, dim: int, keepdim: bool) -> "Complex":
        return Complex(self.real.sum(dim, keepdim), self.imag.sum(dim, keepdim))

    def abs(self) -> Real:
        """Its gradient is zero at zero, as torch's is."""
        squared = self.real * self.real + self.imag * self.imag
        return (squared > 0).where(squared, squared.detach()).sqrt()

    def detach(self) -> "Complex":
        return Complex(self.real.detach(), self.imag.detach())

    def is_complex(self) -> bool:
        return True
