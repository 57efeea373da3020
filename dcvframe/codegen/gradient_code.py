"""A tape as C that records its partial derivatives, from which one sweep back gives a gradient.

Branches and loop counts are not recorded, so choices and active sets are held fixed.
"""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca

from ..tape.equations import from_tape, to_tape
from ..tape.tape import CONSTANTS, Kind, Node, places
from .c_code import CCode, c_file
from .operations import OPERATIONS


class GradientCode(CCode):
    """Every real lies in one block, and is known to the recorder by its place there."""

    context = "recorder *t", *CCode.context
    flags = ("-O2", "-fopenmp-simd")

    def preamble(self) -> str:
        return super().preamble() + c_file("recorder.c")

    def room_for(self, kind: Kind) -> int | None:
        return 1 if kind == "real" else super().room_for(kind)

    def by_value(self, kind: Kind) -> bool:
        return kind == "int"

    def declaration(self, name: str, kind: Kind, *, written: bool) -> str:
        return super().declaration(name, 1 if kind == "real" else kind, written=written)

    def entry(self, name: str, index: Node, length: int = 1) -> str:
        own = super().entry(name, index, length)
        return f"{own}[0]" if self.kinds[name] == "real" and name not in self.placed else own

    def statement(self, node: Node) -> list[str]:
        """A loop that sets one entry after the other is recorded as a whole, which vectorises."""
        match node:
            case ["for", counter, 0, int(length), 1, [["set", name, index, value]]]:
                target, read = ("at", name, index), list(places(value))
                strides = [_stride(each[2], counter) for each in read]
                apart = all(each[1] != name or each == target for each in read)
                if length > 2 and apart and _stride(index, counter) == 1 and {*strides} <= {0, 1}:
                    self.ranges[counter] = 0, length - 1
                    lines = self._whole_loop(counter, length, target, value)
                    del self.ranges[counter]
                    return lines
        return super().statement(node)

    def _whole_loop(self, counter: str, length: int, target: Node, value: Node) -> list[str]:
        each, partials = f"EACH({counter}, {length})", list(self._partials(value))
        lines = [f"{{ BEGIN({len(partials)} * ({length} + 3));"]
        for place, partial in partials:
            count = length if re.search(rf"\b{counter}\b", partial) else 1
            entries = length if _stride(place[2], counter) else 1
            lines.append(f"{counter} = 0; if (TAKES({self.expression(place)}, {entries}, {count}))")
            store = f"top[{counter} - {count}].value = {partial};"
            lines.append(f"{{ EACH({counter}, {count}) {store} }}")
        lines.append(f"{counter} = 0; END_LOOP({self.expression(target)}, {length}); }}")
        return [*lines, f"{each} {super().assignment(target[1], target[2], value)}"]

    def assignment(self, name: str, index: Node, value: Node) -> str:
        plain = super().assignment(name, index, value)
        if self.kinds[name] == "int":
            return plain
        partials = [f"DEPENDS({self.expression(at)}, {by});" for at, by in self._partials(value)]
        target = self.entry(name, index)
        return f"{{ BEGIN({2 * len(partials)}); {' '.join(partials)} END({target}); {plain} }}"

    def call(self, node: Node, arguments: list[str]) -> str:
        plain = super().call(node, arguments)
        if node[0] == "call":
            return plain
        name, sizes = self.callee(node), self.tape.sizes(node)
        varying = self.tape.equations[node[1]]["varying"] if node[0] == "equation" else sizes[-1]
        return (
            f"{{ static const int sizes[] = {{{', '.join(map(str, sizes))}}}; "
            f"const real *arrays[] = {{{', '.join(arguments)}}}; "
            f"record_call(t, {name}_back, {len(sizes) - 1}, sizes, arrays, {varying:d}); {plain} }}"
        )

    def product(self, rows: int, columns: int) -> str:
        back = _back(f"product{rows}x{columns}", [f"product_back({rows}, {columns}, in, seed, by)"])
        return super().product(rows, columns) + back

    def equation(self, name: str, equation: Mapping[str, Any]) -> str:
        sizes = equation["arguments"]
        arguments = "".join(f"in[{index}], " for index in range(len(sizes)))
        lines = [f"real out[{sum(sizes) + 1}]", f"{name}_reverse({arguments}seed, out)"]
        lines += [f"add_finite({n}, out + {sum(sizes[:i])}, by[{i}])" for i, n in enumerate(sizes)]
        reverse = super().equation(f"{name}_reverse", _reversed(equation))
        return super().equation(name, equation) + reverse + _back(name, lines)

    def _partials(self, node: Node) -> Iterator[tuple[Node, str]]:
        """Each real that the expression reads, with the derivative by it."""
        if isinstance(node, int | float):
            return
        if node[0] == "at":
            fixed = node[1] == CONSTANTS and self._range(node[2])[0] >= self.tape.n_weights
            if not (fixed or self.kinds[node[1]] == "int"):
                yield node, "1"
            return
        operands = [self.expression(each) for each in node[1:]]
        for template, operand in zip(OPERATIONS[node[0]].partials, node[1:], strict=False):
            for place, inner in self._partials(operand) if template else ():
                yield place, f"({template.format(*operands)}) * {inner}"


def _stride(index: Node, counter: str) -> float:
    """By how much an index grows with the counter; NaN unless that is a constant."""
    if not any(each[1] == counter for each in places(index)):
        return 0
    if index[0] == "ADD":
        return _stride(index[1], counter) + _stride(index[2], counter)
    return 1 if tuple(index[:2]) == ("at", counter) else math.nan


def _back(name: str, lines: list[str]) -> str:
    body = "".join(f"    {each};\n" for each in lines)
    return f"static void {name}_back(const real **in, const real *seed, real **by)\n{{\n{body}}}\n"


def _reversed(equation: Mapping[str, Any]) -> dict[str, Any]:
    """From the arguments and a seed for the rows that vary, the seed times their Jacobian."""
    function = from_tape(equation)
    symbols, seed = function.sx_in(), ca.SX.sym("seed", equation["varying"])
    value = function(*symbols)[: equation["varying"], :]
    back = ca.densify(ca.jtimes(value, ca.vertcat(*symbols), seed, True))
    return to_tape(ca.Function("reverse", [*symbols, seed], [back], {"cse": True}))
