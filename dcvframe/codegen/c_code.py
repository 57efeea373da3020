"""A tape as C99, in the precision of the type `real`. It keeps to its arrays whatever it reads."""

import functools
import importlib.resources
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..base.arrays import Record
from ..base.errors import DCVError
from ..tape.tape import CALLS, CONSTANTS, MEMORY, Kind, Node, Routine, Tape, is_scalar, statements
from .printer import Printer

_LEAST, _MOST = float(np.finfo("f").tiny), float(np.finfo("f").max)
_LONG = 20_000  # instructions; optimising an equation beyond this takes longer than it saves
_SHORT = 4  # turns; on a small processor, counting them takes as long as a plain loop's work


@functools.cache
def c_file(name: str) -> str:
    return importlib.resources.files(__package__).joinpath("c", name).read_text("utf-8")


def c_struct(name: str, members: Record, real: str, *more: str) -> str:
    """The type of a record, in which each array is flat, with `more` members."""
    lines = [
        f"{real} {member}" + f"[{members[member].size}]" * bool(members[member].ndim)
        for member in members.dtype.names or ()
    ]
    return "typedef struct {\n" + "".join(f"    {n};\n" for n in (*lines, *more)) + f"}} {name};\n"


def c_number(value: float, real: str = "real") -> str:
    if math.isfinite(value):
        return f"({real}){float(value)!r}"
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def check_single(value: float, *, may_vanish: bool = False) -> None:
    """Raise unless a float can hold the number."""
    if _MOST < abs(value) < math.inf or (0 < abs(value) < _LEAST and not may_vanish):
        raise DCVError(
            f"The policy holds the constant {value:g}, and single precision has only the sizes "
            f"from {_LEAST:.1e} to {_MOST:.1e}. Nothing was written. Use --precision double, or "
            "state the plant in units that bring its constants into that range."
        )


def _is_short(loop: Node) -> bool:
    """Whether it has only assignments, and a small fixed number of turns."""
    _, _, start, stop, _, body = loop
    is_fixed = type(start) is int and type(stop) is int
    return is_fixed and abs(stop - start) <= _SHORT and all(each[0] == "set" for each in body)


class CCode(Printer):
    """Each routine takes the constants, the memory and its work space, and then its parameters.

    The code before it defines the types `real` and `memory`.
    """

    language = "c"
    context: tuple[str, ...] = "const real *c", "memory *s"
    flags: tuple[str, ...] = ()  # for the compiler

    def __init__(self, tape: Tape, entries: Iterable[str], *, single: bool = False) -> None:
        super().__init__(tape, entries)
        self._single, self._frame = single, 0
        self.ranges: dict[str, tuple[float, float]] = {}  # of the open loops' counters
        self._written: dict[int, list[bool]] = {}  # whether each parameter is, by routine
        self.placed: dict[str, int] = {}

    def source(self) -> str:
        for value in self.tape.constants if self._single else ():
            check_single(value, may_vanish=True)
        parts = [f"#define SINGLE {self._single:d}\n", self.preamble()]
        parts += [self.product(*shape) for shape in self.used("product")]
        parts += [
            self.equation(f"equation{n}", self.tape.equations[n]) for n in self.used("equation")
        ]
        return "\n".join([*parts, *map(self._routine, self.routines)])

    def preamble(self) -> str:
        return c_file("arithmetic.c")

    def product(self, rows: int, columns: int) -> str:
        head = f"static void product{rows}x{columns}(const real *x, const real *matrix, real *y)"
        return f"{head}\n{{\n    product({rows}, {columns}, x, matrix, y);\n}}\n"

    def equation(self, name: str, equation: Mapping[str, Any]) -> str:
        arguments = [f"in{index}" for index in range(len(equation["arguments"]))]
        lines = [f"(void){each}" for each in arguments] + list(self.scalar_lines(equation, "r{}"))
        targets = {each[1] for each in equation["instructions"] if each[0] != "OUTPUT"}
        declared = [f"real r{each:d}" for each in sorted(targets)]
        body = "".join(f"    {line};\n" for line in declared + lines)
        parameters = "".join(f"const real *{each}, " for each in arguments)
        effort = "AS_WRITTEN " * (len(lines) > _LONG)
        return f"static {effort}void {name}({parameters}real *out)\n{{\n{body}}}\n"

    def real(self, value: float) -> str:
        if self._single:
            check_single(value)
        return c_number(value)

    def entry(self, name: str, index: Node, length: int = 1) -> str:
        """An index that might leave the array is kept within it."""
        kind = self.kinds[name]
        if is_scalar(kind):
            if length > 1:
                raise ValueError(f"the tape takes the scalar {name} for an array")
            return f"w[{self.placed[name]}]" if name in self.placed else name
        (low, high), last, at = self._range(index), int(kind) - length, self.expression(index)
        if last < 0:
            raise ValueError(f"the tape reads past the end of {name}")
        at = at if low >= 0 and high <= last else f"inside({at}, {last})"
        if name.startswith(MEMORY):
            field = name.removeprefix(MEMORY)
            return f"s->{field}[{at}]" if self.tape.memory[field].ndim else f"s->{field}"
        if name in self.placed:
            return f"w[{self.placed[name]} + {at}]"
        return f"{'c' if name == CONSTANTS else name}[{at}]"

    def statement(self, node: Node) -> list[str]:
        match node:
            case ["set", name, index, value] if name not in (CONSTANTS, *self.ranges):
                return [self.assignment(name, index, value)]
            case ["for", name, start, stop, 1 | -1 as step, body] if name not in self.ranges:
                (low, _), (_, high) = map(self._range, (start, stop)[::step])
                counter, first, end = self.entry(name, 0), *map(self.expression, (start, stop))
                self.ranges[name] = (low, high - 1) if step > 0 else (low + 1, high)
                test, move = (f"< {end}", "++") if step > 0 else (f"> {end}", "--")
                lines = self.block(body)
                del self.ranges[name]
                head = f"for ({counter} = {first}; {counter} {test}; {counter}{move}) {{"
                return ["UNROLLED " * (self._single and _is_short(node)) + head, *lines, "}"]
            case ["if", test, body, other]:
                rest = ["} else {", *self.block(other)] if other else []
                return [f"if ({self.expression(test)} != 0) {{", *self.block(body), *rest, "}"]
            case ["break" | "continue" | "return" as jump]:
                return [f"{jump};"]
            case [kind, _, arguments] if kind in CALLS:
                pairs = zip(arguments, self.tape.sizes(node), strict=True)
                return [self.call(node, [self._argument(*each) for each in pairs])]
        raise ValueError(f"the tape has an invalid statement {node[0]!r}")

    def assignment(self, name: str, index: Node, value: Node) -> str:
        return f"{self.entry(name, index)} = {self.expression(value)};"

    def call(self, node: Node, arguments: list[str]) -> str:
        context = [each.rpartition("*")[2] for each in self.context] + [f"w + {self._frame}"]
        return f"{self.callee(node)}({', '.join(context * (node[0] == 'call') + arguments)});"

    def declaration(self, name: str, kind: Kind, *, written: bool) -> str:
        return f"{kind} {name}" if is_scalar(kind) else f"{'const ' * (not written)}real *{name}"

    def by_value(self, kind: Kind) -> bool:
        return is_scalar(kind)

    def _argument(self, node: Node, kind: Kind) -> str:
        if self.by_value(kind):
            return self.expression(node)
        return "&" + self.entry(node[1], node[2], 1 if is_scalar(kind) else int(kind))

    def _routine(self, number: int) -> str:
        routine = self.tape.routines[number]
        self.kinds = {**self.tape.shared, **routine.parameters, **routine.variables}
        (self.placed, self._frame), written = self.frame(routine), self._written_by(routine)
        if CONSTANTS in written:
            raise ValueError("the tape writes to its constants")
        self._written[number] = [name in written for name in routine.parameters]
        own = (self.declaration(n, k, written=n in written) for n, k in routine.parameters.items())
        scalars = {n: kind for n, kind in routine.variables.items() if n not in self.placed}
        names = [each.rpartition("*")[2] for each in self.context]
        names += ["w", *routine.parameters, *scalars]
        lines = [f"static void {routine.name}({', '.join([*self.context, 'real *w', *own])})", "{"]
        lines += [f"    {kind} {name} = 0;" for name, kind in scalars.items()]
        lines += ["    " + " ".join(f"(void){each};" for each in names)]
        return "\n".join([*lines, *self.block(routine.body), "}\n"])

    def _written_by(self, routine: Routine) -> set[str]:
        found = set()
        for each in statements(routine.body):
            if each[0] == "set":
                found.add(each[1])
            elif each[0] == "call":
                pairs = zip(each[2], self._written[each[1]], strict=True)
                found |= {argument[1] for argument, written in pairs if written}
            elif each[0] in CALLS:
                found.add(each[2][-1][1])
        return found

    def _range(self, node: Node) -> tuple[float, float]:
        """The least and the most that a whole expression can be."""
        if type(node) is int:
            return node, node
        if node[0] in ("ADD", "SUB", "MUL"):
            first, second = map(self._range, node[1:])
            if math.isfinite(sum(first + second)):
                ends = [(a + b, a - b, a * b) for a in first for b in second]
                own = [each[("ADD", "SUB", "MUL").index(node[0])] for each in ends]
                return min(own), max(own)
        unknown = -math.inf, math.inf
        return self.ranges.get(node[1], unknown) if node[0] == "at" else unknown
