"""A tape as Python on NumPy's numbers, for where there is no C compiler."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..base.arrays import Record
from ..tape.tape import CALLS, CONSTANTS, MEMORY, Node, Tape, is_scalar
from .printer import Printer


def interpreted(tape: Tape, memory: Record) -> dict[str, Callable[..., None]]:
    """Each entry, as a function of its parameters that works on this memory."""
    code = PythonCode(tape, tape.entries)
    fields = {f"s_{name}": memory[name].reshape(-1) for name in memory.dtype.names or ()}
    names: dict[str, Any] = {"np": np, "math": math, "real": np.float64, "remainder": _remainder}
    names |= {CONSTANTS: tape.constants, **fields}
    exec(_compiled("\n".join(code.lines())), names)
    work = np.zeros(max(code.work.values()))
    return {
        purpose: functools.partial(np.errstate(all="ignore")(names[tape.routines[n].name]), work)
        for purpose, n in tape.entries.items()
    }


class PythonCode(Printer):
    """An array is passed as a view from its first entry on."""

    language = "python"

    def lines(self) -> Iterator[str]:
        for rows, columns in self.used("product"):
            yield f"def product{rows}x{columns}(x, m, y):"
            yield f"    y[:{columns}] = x[:{rows}] @ m[:{rows * columns}].reshape({rows}, -1)"
        for number in self.used("equation"):
            equation = self.tape.equations[number]
            arguments = "".join(f"in{index}, " for index in range(len(equation["arguments"])))
            yield f"def equation{number}({arguments}out):"
            yield from (f"    {line}" for line in [*self.scalar_lines(equation, "r{}"), "return"])
        for routine in (self.tape.routines[number] for number in self.routines):
            self.kinds = {**self.tape.shared, **routine.parameters, **routine.variables}
            offsets, size = self.frame(routine)
            yield f"def {routine.name}({', '.join(['w', *routine.parameters])}):"
            for name in routine.variables:
                yield f"    {name} = " + (f"w[{offsets[name]}:]" if name in offsets else "0")
            yield f"    w = w[{size}:]"
            yield from self.block(routine.body)

    def real(self, value: float) -> str:
        return f"({value!r})"

    def entry(self, name: str, index: Node, end: str = "") -> str:
        if is_scalar(self.kinds[name]):
            return f"np.array([{name}])" if end else name
        return f"{name.replace(MEMORY, 's_')}[{self.expression(index)}{end}]"

    def statement(self, node: Node) -> list[str]:
        match node:
            case ["set", name, index, value]:
                return [f"{self.entry(name, index)} = {self.expression(value)}"]
            case ["for", name, start, stop, step, body]:
                ends = ", ".join(map(self.expression, (start, stop, step)))
                return [f"for {self.entry(name, 0)} in range({ends}):", *self._suite(body)]
            case ["if", test, body, other]:
                rest = ["else:", *self._suite(other)] if other else []
                return [f"if {self.expression(test)}:", *self._suite(body), *rest]
            case ["break" | "continue" | "return" as jump]:
                return [jump]
            case [kind, _, arguments] if kind in CALLS:
                own = [
                    self.expression(each) if is_scalar(size) else self.entry(each[1], each[2], ":")
                    for each, size in zip(arguments, self.tape.sizes(node), strict=True)
                ]
                return [f"{self.callee(node)}({', '.join(['w'] * (kind == 'call') + own)})"]
        raise ValueError(f"the tape has an invalid statement {node[0]!r}")

    def _suite(self, body: Node) -> list[str]:
        return self.block(body) or ["    pass"]


@functools.lru_cache(maxsize=16)
def _compiled(source: str) -> Any:
    return compile(source, "<tape>", "exec")


def _remainder(a: float, b: float) -> float:
    return math.remainder(a, b) if b and math.isfinite(a) else math.nan
