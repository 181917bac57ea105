"""A formula on a GPU. Each thread computes a few neighbouring elements, and loads them as one vector where it can.

Without sums, a program takes the next run of the whole grid's elements. With sums, it takes a few whole rows.

A GPU's vectors must be aligned in memory. Which operands' strides allow that is fixed when a kernel is built, as its
`Variant`. Whether their first elements are aligned is known only at the launch, so each vector access has a scalar one
beside it. The scalar one also serves the grid's last, partial run.
"""

import struct
from collections.abc import Callable, Sequence
from functools import cache
from math import prod

from torch import Tensor

from ..graph import Program, Shift
from ..grid import Binder, Formula, Grid
from ..vectors import NARROW, Variant, bytes_of, element_strides, elements_a_thread, variant_of
from .source import THREADS, Kernel, Source

_TEMPLATES = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "minimum": "tl.where({0} > {1}, {1}, {0})",  # a NaN in the first stays
    "maximum": "tl.where({0} < {1}, {1}, {0})",
    "sqrt": "tl.sqrt({})",
    "rsqrt": "1.0 / tl.sqrt({})",
    "sigmoid": "1.0 / (1.0 + tl.exp(-{}))",
    "select": "tl.where({} > {}, {}, {})",
    "log": "tl.log({})",
    "exp": "tl.exp({})",
    "number": "number{}",
}
_AXES = ("item", "group", "row")
_HERE = (0, 0)


def _tile(formula: Formula, variant: Variant) -> tuple[int, int]:
    """The rows and the columns that a program of a formula with sums takes at once."""
    columns = NARROW if variant.is_narrow else 32 * elements_a_thread(formula)
    return THREADS * elements_a_thread(formula) // columns, columns


def prepare(grid: Grid) -> Binder:
    formula, variant, count = grid.formula, variant_of(grid), elements_a_thread(grid.formula)
    total = prod(grid.sizes[:3] if formula.summing else grid.sizes)
    programs = -(-total // (_tile(formula, variant)[0] if formula.summing else THREADS * count))
    strides = [n for x in variant.with_strides for n in element_strides(grid, x)]
    alignments = {x: count * bytes_of(formula, x) for x, _ in variant.vectors}
    kernel = _build(formula, variant)

    def bind(tensors: Sequence[Tensor], numbers: Sequence[float]) -> Callable[[], None]:
        addresses = [x.data_ptr() for x in tensors]
        is_aligned = int(not any(addresses[x] % size for x, size in alignments.items()))
        bits = struct.unpack(f"{len(numbers)}q", struct.pack(f"{len(numbers)}d", *numbers))
        arguments = (*grid.sizes[1:], is_aligned, total, *strides, *bits, *addresses)
        return lambda: kernel.launch(programs, tensors[0].device, *arguments)  # which keeps the tensors alive

    return bind


@cache
def _build(formula: Formula, variant: Variant) -> Kernel:
    return Kernel(write(formula, variant))


def write(formula: Formula, variant: Variant) -> Source:
    writer = _Writer(formula, variant)
    if formula.summing:
        writer.write_rows()
    else:
        writer.write_run()
    return writer.source


class _Writer:
    def __init__(self, formula: Formula, variant: Variant) -> None:
        self.formula, self.variant, self.count = formula, variant, elements_a_thread(formula)
        self.source = source = Source(formula.name)
        self.real, indices = "tl.float64" if formula.is_double else "tl.float32", range(len(formula.operands))
        source.declare("tl.int32", "groups", "height", "width", "aligned")
        source.declare(None, "total", *(f"x{x}_{axis}" for x in variant.with_strides for axis in _AXES))
        source.declare("tl.int64", *(f"bits{index}" for index in range(formula.numbers)))
        for x in indices:
            source.declare_pointer("tl.int64" if self._is_packed(x) else self.real, f"x{x}")
        for index in range(formula.numbers):
            source.write(f"number{index} = bits{index}.to(tl.float64, bitcast=True).to({self.real})")
        self.operations = {name: source.operation(template) for name, template in _TEMPLATES.items()}
        self.operations["columns"] = source.operation(f"width.to({self.real})")
        self.operations["constant"] = source.operation(f"tl.full([], {{!r}}, {self.real})")

    def write_run(self) -> None:
        size = THREADS * self.count
        self.source.write(
            f"first = tl.program_id(0).to(tl.int64) * {size}",
            f"lane = tl.arange(0, {size})",
            "index = first + lane",
            "active = index < total",
            f"whole = (aligned > 0) & (first + {size} <= total)",
        )
        if self.variant.with_strides or any(self.formula.reach()):
            self._locate([("column", "width"), ("row", "height"), ("group", "groups")])
        results = self._evaluate(self.formula.program, {})
        self._store(dict(zip(self.formula.output_parts(), results)))

    def write_rows(self) -> None:
        """Each round of sums reads the rows again, from the cache."""
        source, program, (rows, columns) = self.source, self.formula.program, _tile(self.formula, self.variant)
        source.write(
            f"first = tl.program_id(0).to(tl.int64) * {rows}",
            f"lane = tl.arange(0, {rows})[:, None]",
            "has_row = first + lane < total",
            "whole = aligned > 0",
        )
        self._locate([("row", "height"), ("group", "groups")])
        sums: dict[int, str] = {}
        parts = dict(zip(self.formula.output_parts(), program.outputs))
        for terms, elementwise in program.rounds():
            totals = [source.value(f"tl.full([{rows}, {columns}], 0.0, {self.real})") for _ in terms]
            with source.block(f"for start in range(0, width, {columns}):"):
                source.write(
                    f"column = start + tl.arange(0, {columns})[None, :]", "active = has_row & (column < width)"
                )
                wanted = [*terms.values(), *elementwise]
                values = dict(zip(wanted, self._evaluate(program.leading_to(wanted, sums), sums)))
                source.write(*(f"{t} += tl.where(active, {values[x]}, 0.0)" for t, x in zip(totals, terms.values())))
                self._store({key: values[position] for key, position in parts.items() if position in elementwise})
            sums |= {position: source.value(f"tl.sum({total}, 1)[:, None]") for position, total in zip(terms, totals)}
        self._store({key: sums[position] for key, position in parts.items() if position in sums})

    def _locate(self, axes: Sequence[tuple[str, str]]) -> None:
        """Write each lane's place along `axes`, and where its rows start. Only the program's start takes 64 bits."""
        source = self.source
        source.write("rest = first", "carry = lane")
        for axis, size in axes:
            source.write(f"{axis} = (rest % {size}).to(tl.int32) + carry", f"rest = rest // {size}")
            source.write(f"carry = {axis} // {size}", f"{axis} = {axis} - carry * {size}")
        source.write("item = rest + carry", "wide_group = group.to(tl.int64)", "wide_row = row.to(tl.int64)")
        for x in self.variant.with_strides:
            source.write(f"start{x} = item * x{x}_item + wide_group * x{x}_group + wide_row * x{x}_row")

    def _evaluate(self, program: Program, known: dict[int, str]) -> list[str]:
        """The loads of vectors come first, and then all other steps."""
        places = dict.fromkeys((x, self.formula.in_grid(shift)) for x, _, shift in program.details_of("load"))
        vectors = [(x, shift) for x, shift in places if not shift[1] and (x, shift[0]) in self.variant.vectors]
        addresses = {(x, shift): self._vector_address(x, shift) for x, shift in vectors}
        self._both_ways(
            lambda whole: [f"at_{p} = tl.load({p}{self._mask(*place, whole)})" for place, p in addresses.items()]
        )
        loaded = {(*place, 0): f"at_{address}" for place, address in addresses.items()}

        def load(x: int, part: int, shifts: tuple[int, int]) -> str:
            shift, is_packed = self.formula.in_grid(shifts), self._is_packed(x)
            if (key := (x, shift, 0 if is_packed else part)) not in loaded:
                loaded[key] = self.source.value(f"tl.load({self._address(*key)}{self._mask(x, shift)})")
            if not is_packed:
                return loaded[key]
            return self.source.value(f"({loaded[key]}{' >> 32' * part}).to(tl.int32).to(tl.float32, bitcast=True)")

        return program.evaluate(self.operations | {"load": load}, known)

    def _store(self, results: dict[tuple[int, int], str]) -> None:
        """By operand and part."""
        vectors = []
        for (x, part), value in results.items():
            if self._is_packed(x):
                if not part:
                    continue
                low, high = (f"{results[x, n]}.to(tl.uint32, bitcast=True).to(tl.int64)" for n in (0, 1))
                value, part = self.source.value(f"{low} | ({high} << 32)"), 0
            if (x, 0) in self.variant.vectors:
                vectors.append((x, f"{self._vector_address(x, _HERE)}, {value}"))
            else:
                self.source.write(f"tl.store({self._address(x, _HERE, part)}, {value}{self._mask(x, _HERE)})")
        self._both_ways(lambda whole: [f"tl.store({both}{self._mask(x, _HERE, whole)})" for x, both in vectors])

    def _both_ways(self, lines: Callable[[bool], list[str]]) -> None:
        if lines(True):
            for whole, header in ((True, "if whole:"), (False, "else:")):
                with self.source.block(header):
                    self.source.write(*lines(whole))

    def _address(self, x: int, shift: Shift, part: int) -> str:
        (rows, columns), operand = shift, self.formula.operands[x]
        if x not in self.variant.with_strides:
            terms = ["index", f"{rows} * width" * bool(rows)]
        else:
            terms = [f"start{x}", f"{rows} * x{x}_row" * bool(rows)]
            terms += ["column" if operand.varies else "0 * column" * bool(columns)]  # as wide as its mask
        offset = " + ".join(filter(None, [*terms, str(columns) * bool(columns and operand.varies)]))
        return f"x{x} + ({offset})" + f" * 2 + {part}" * (operand.is_complex and self.formula.is_double)

    def _vector_address(self, x: int, shift: Shift) -> str:
        """Triton is told that it is aligned. Under a mask that may differ within a vector, it makes no use of that."""
        size, count = ([1] * self.formula.summing + [n] for n in (self.count * bytes_of(self.formula, x), self.count))
        return self.source.value(f"tl.max_contiguous(tl.multiple_of({self._address(x, shift, 0)}, {size}), {count})")

    def _mask(self, x: int, shift: Shift, whole: bool = False) -> str:
        """The last arguments of a load or a store. With `whole`, each vector exists either wholly or not at all."""
        if not self.formula.summing:
            exists = [] if whole else ["active"]
        elif self.formula.operands[x].varies or shift[1]:
            exists = ["has_row", f"(column < width // {self.count} * {self.count})"] if whole else ["active"]
        else:
            exists = ["has_row"]
        for axis, distance, size in zip(("row", "column"), shift, ("height", "width")):
            if distance:
                exists.append(f"({axis} >= {-distance})" if distance < 0 else f"({axis} < {size} - {distance})")
        if not (mask := " & ".join(exists)):
            return ""
        if whole:
            mask = f"tl.max_constancy({mask}, {[1] * self.formula.summing + [self.count]})"
        return f", mask={mask}" + ", other=0" * any(shift)

    def _is_packed(self, x: int) -> bool:
        """A complex64 is taken as one integer, so that a single load brings both its parts."""
        return self.formula.operands[x].is_complex and not self.formula.is_double
