"""Writing an LLVM function with Python's operators and statements.

Nothing here computes. `a + b` writes an addition, and the body of `for i in code.range(n)` runs once, to write a loop.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir

FLOAT, DOUBLE, INT, LONG = ir.FloatType(), ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_NAMES = {FLOAT: "f32", INT: "i32"}


def _operator(on_integers: str, on_floats: str = "") -> Any:
    def apply(self: "Value", other: "Value | float") -> "Value":
        operands = self.code.matched(self, other)
        if self.is_float:  # "contract" lets a multiplication and an addition become one instruction
            return Value(self.code, getattr(self.code.builder, on_floats)(*operands, flags=("contract",)))
        return Value(self.code, getattr(self.code.builder, on_integers)(*operands))

    return apply


def _comparison(sign: str) -> Any:
    def apply(self: "Value", other: "Value | float") -> "Value":
        compare = self.code.builder.fcmp_ordered if self.is_float else self.code.builder.icmp_signed
        return Value(self.code, compare(sign, *self.code.matched(self, other)))

    return apply


class Value:
    """A number or a vector of them. Integers are signed, and `//` and `%` round towards zero."""

    def __init__(self, code: "Code", raw: Any) -> None:
        self.code, self.raw = code, raw
        self.lanes: int = raw.type.count if isinstance(raw.type, ir.VectorType) else 0
        self.kind = raw.type.element if self.lanes else raw.type
        self.is_float = self.kind in (FLOAT, DOUBLE)

    __add__, __sub__, __mul__ = _operator("add", "fadd"), _operator("sub", "fsub"), _operator("mul", "fmul")
    __truediv__, __floordiv__, __mod__ = _operator("", "fdiv"), _operator("sdiv"), _operator("srem")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("ashr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))

    def choose(self, if_true: "Value | float", if_false: "Value") -> "Value":
        otherwise, then = self.code.matched(if_false, if_true)
        return Value(self.code, self.code.builder.select(self.raw, then, otherwise))

    def minimum(self, other: "Value | float") -> "Value":
        """A NaN in `self` stays."""
        return (self > other).choose(other, self)

    def maximum(self, other: "Value | float") -> "Value":
        return (self < other).choose(other, self)

    def convert(self, instruction: str, kind: Any) -> "Value":
        """By one of LLVM's conversions, such as "bitcast" or "sext"."""
        return Value(self.code, getattr(self.code.builder, instruction)(self.raw, _vector(kind, self.lanes)))

    def shuffle(self, other: "Value", order: Sequence[int]) -> "Value":
        """The lanes at these positions in `self` followed by `other`."""
        positions = ir.Constant(_vector(INT, len(order)), list(order))
        return Value(self.code, self.code.builder.shuffle_vector(self.raw, other.raw, positions))

    def repeated(self, lanes: int) -> "Value":
        one = self if self.lanes else self.code.vector([self])
        return one.shuffle(one, [0] * lanes)

    def total(self, lanes: int = 1) -> "Value":
        """The sum of the lanes, as a vector of one; or partial sums, in that many `lanes`."""
        vector = self
        while (half := vector.lanes // 2) >= lanes:
            vector = vector.shuffle(vector, range(half)) + vector.shuffle(vector, range(half, 2 * half))
        return vector

    def sqrt(self) -> "Value":
        return Value(self.code, self.code.call(f"llvm.sqrt.v{self.lanes}f32", self.raw.type, self.raw))

    def rsqrt(self) -> "Value":
        """The flags let LLVM take the processor's estimate and refine it once, which is right to about 2e-7."""
        root, flags = self.sqrt().raw, ("afn", "arcp", "contract", "ninf")
        root.fastmath.update(flags)
        one = self.code.constant(FLOAT, [1] * self.lanes)
        return Value(self.code, self.code.builder.fdiv(one.raw, root, flags=flags))


class Pointer:
    """The address of numbers of one kind. Adding to it moves by whole numbers."""

    def __init__(self, code: "Code", raw: Any, kind: Any) -> None:
        self.code, self.kind, self.raw = code, kind, code.builder.bitcast(raw, kind.as_pointer())

    def __add__(self, offset: Value | int) -> "Pointer":
        steps = offset.raw if isinstance(offset, Value) else LONG(offset)
        return Pointer(self.code, self.code.builder.gep(self.raw, [steps]), self.kind)

    def load(self, lanes: int = 0, where: Value | None = None) -> Value:
        """One number, or a vector. Lanes outside `where` are not read, and are zero."""
        kind = _vector(self.kind, lanes)
        address = self.code.builder.bitcast(self.raw, kind.as_pointer())
        if where is None:
            return Value(self.code, self.code.builder.load(address, align=4))
        name = f"llvm.masked.load.v{lanes}{_NAMES[self.kind]}.p0"
        return Value(self.code, self.code.call(name, kind, address, INT(4), where.raw, ir.Constant(kind, None)))

    def prefetch(self) -> None:
        """Start bringing it into the second-level cache. It need not exist."""
        address = self.code.builder.bitcast(self.raw, ir.IntType(8).as_pointer())
        self.code.call("llvm.prefetch.p0", ir.VoidType(), address, INT(0), INT(2), INT(1))

    def store(self, value: Value, where: Value | None = None) -> None:
        address = self.code.builder.bitcast(self.raw, value.raw.type.as_pointer())
        if where is None:
            self.code.builder.store(value.raw, address, align=4)
        else:
            name = f"llvm.masked.store.v{value.lanes}{_NAMES[self.kind]}.p0"
            self.code.call(name, ir.VoidType(), value.raw, address, INT(4), where.raw)


class Code:
    """The function `void kernel(int64 begin, int64 end, int64* arguments)`, which does tasks `begin` to `end`."""

    def __init__(self) -> None:
        self._module = ir.Module()
        function = ir.Function(self._module, ir.FunctionType(ir.VoidType(), [LONG, LONG, LONG.as_pointer()]), "kernel")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.begin, self.end = (Value(self, raw) for raw in function.args[:2])
        self.arguments = self._next_argument = Pointer(self, function.args[2], LONG)

    def integers(self, count: int) -> list[Value]:
        """The next `count` arguments."""
        first, self._next_argument = self._next_argument, self._next_argument + count
        return [(first + index).load() for index in range(count)]

    def pointer(self, kind: Any) -> Pointer:
        """The next argument, as an address."""
        return Pointer(self, self.builder.inttoptr(self.integers(1)[0].raw, kind.as_pointer()), kind)

    def scratch(self, kind: Any, count: int) -> Pointer:
        """Room on the stack. Ask for it before any loop."""
        room = self.builder.alloca(ir.ArrayType(kind, count))
        room.align = 64
        return Pointer(self, room, kind)

    def constant(self, kind: Any, value: float | list[int]) -> Value:
        return Value(self, ir.Constant(_vector(kind, len(value) if isinstance(value, list) else 0), value))

    def vector(self, numbers: Sequence[Value]) -> Value:
        result = ir.Constant(_vector(numbers[0].kind, len(numbers)), None)
        for lane, number in enumerate(numbers):
            result = self.builder.insert_element(result, number.raw, INT(lane))
        return Value(self, result)

    def matched(self, first: Value, second: Value | float) -> tuple[Any, Any]:
        """Both with `first`'s type. A single number is repeated to match a vector."""
        if not isinstance(second, Value):
            second = self.constant(first.kind, second)
        return first.raw, (second.repeated(first.lanes) if first.lanes > second.lanes else second).raw

    def fold(self, start: Value | int, stop: Value | int, step: int, values: list[Value]) -> Iterator[Value]:
        """`range`, of one step or more, whose body replaces the items of `values`. They stay in registers."""
        before, loop, after = self.builder.block, self.builder.append_basic_block(), self.builder.append_basic_block()
        firsts = [start if isinstance(start, Value) else self.constant(LONG, start), *values]
        self.builder.branch(loop)
        self.builder.position_at_end(loop)
        index, *values[:] = phis = [Value(self, self.builder.phi(first.raw.type)) for first in firsts]
        yield index
        following = index + step
        for phi, first, later in zip(phis, firsts, [following, *values], strict=True):
            phi.raw.add_incoming(first.raw, before)
            phi.raw.add_incoming(later.raw, self.builder.block)
        self.builder.cbranch((following < stop).raw, loop, after)
        self.builder.position_at_end(after)

    def range(self, start: Value | int, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
        before, first = self.builder.block, start.raw if isinstance(start, Value) else LONG(start)
        test, body, after = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        index = Value(self, self.builder.phi(LONG))
        index.raw.add_incoming(first, before)
        self.builder.cbranch((index < stop).raw, body, after)
        self.builder.position_at_end(body)
        yield index
        index.raw.add_incoming((index + step).raw, self.builder.block)
        self.builder.branch(test)
        self.builder.position_at_end(after)

    def cases(self, condition: Value) -> Iterator[bool]:
        """Yields True while the code for a true `condition` is written, and then False for the other branch."""
        with self.builder.if_else(condition.raw) as branches:
            for case, branch in zip((True, False), branches):
                with branch:
                    yield case

    def call(self, intrinsic: str, result: Any, *arguments: Any) -> Any:
        if intrinsic not in self._module.globals:
            ir.Function(self._module, ir.FunctionType(result, [argument.type for argument in arguments]), intrinsic)
        return self.builder.call(self._module.globals[intrinsic], arguments)

    def call_kernel(self, address: Value, begin: Value, end: Value, arguments: Pointer) -> None:
        """Call another function of this one's kind."""
        kernel = self.builder.inttoptr(address.raw, self.builder.function.ftype.as_pointer())
        self.builder.call(kernel, [begin.raw, end.raw, arguments.raw])

    def finish(self) -> str:
        self.builder.ret_void()
        return str(self._module)


def _vector(kind: Any, lanes: int) -> Any:
    return ir.VectorType(kind, lanes) if lanes else kind
