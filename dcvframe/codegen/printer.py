"""What the code of a tape has in common in every language."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ..tape.tape import CALLS, Kind, Node, Routine, Tape, literal, statements, whole
from .operations import OPERATIONS


class Printer(ABC):
    """Only numbers, declared names and known operations get into the code, whatever a tape holds.

    Attributes:
        routines: The numbers of those that the given entries need, in order.
        work: For each of them, how many reals its arrays take with those of all that it calls.
    """

    language: str

    def __init__(self, tape: Tape, entries: Iterable[str]) -> None:
        self.tape, needed = tape, {tape.entries[each] for each in entries}
        for number in reversed(range(len(tape.routines))):
            needed |= {whole(each, number) for each in self._callees(number) if number in needed}
        self.routines = sorted(needed)
        self.work: dict[int, int] = {}
        for number in self.routines:
            deepest = max((self.work[each] for each in self._callees(number)), default=0)
            self.work[number] = self.frame(tape.routines[number])[1] + deepest
        self.kinds: dict[str, Kind] = {}  # of all that the open routine can reach

    def used(self, kind: str) -> list[Any]:
        """The numbers of the equations, or the shapes of the products, that are needed."""
        found = (s for n in self.routines for s in statements(self.tape.routines[n].body))
        if kind == "equation":
            return sorted({whole(each[1]) for each in found if each[0] == kind})
        return sorted({tuple(map(whole, each[1])) for each in found if each[0] == kind})

    def frame(self, routine: Routine) -> tuple[dict[str, int], int]:
        """Where its variables lie in the work space, if they do, and the room that they take."""
        offsets, size = {}, 0
        for name, kind in routine.variables.items():
            if (length := self.room_for(kind)) is not None:
                offsets[name], size = size, size + length
        return offsets, size

    def room_for(self, kind: Kind) -> int | None:
        return kind if isinstance(kind, int) else None

    def expression(self, node: Node) -> str:
        if type(node) is int:
            return f"({node})" if whole(abs(node)) != node else str(node)
        if type(node) is float:
            return self.real(node) if math.isfinite(node) else self.expression(literal(node))
        if node[0] == "at":
            return self.entry(node[1], node[2])
        if node[0] in ("QUOTIENT", "MODULO"):
            whole(node[2] - 1)
        template: str = getattr(OPERATIONS[node[0]], self.language)
        return template.format(*map(self.expression, node[1:]))

    def block(self, body: Sequence[Node]) -> list[str]:
        return [f"    {line}" for each in body for line in self.statement(each)]

    def scalar_lines(self, equation: Mapping[str, Any], register: str) -> Iterator[str]:
        """An equation's instructions, on the arrays in0, in1, ... and out."""
        for operation, target, *operands in equation["instructions"]:
            if operation == "CONST":
                value = self.expression(float(operands[0]))
            elif operation == "INPUT":
                argument = whole(operands[0], len(equation["arguments"]))
                value = f"in{argument}[{whole(operands[1], equation['arguments'][argument])}]"
            else:
                template = OPERATIONS["ASSIGN" if operation == "OUTPUT" else operation]
                own = (register.format(whole(each)) for each in operands)
                value = getattr(template, self.language).format(*own)
            if operation == "OUTPUT":
                yield f"out[{whole(target, equation['rows'])}] = {value}"
            else:
                yield f"{register.format(whole(target))} = {value}"

    def callee(self, statement: Node) -> str:
        kind, which, _ = statement
        assert kind in CALLS
        if kind == "call":
            return self.tape.routines[int(which)].name
        return f"equation{which:d}" if kind == "equation" else "product{:d}x{:d}".format(*which)

    def _callees(self, number: int) -> list[int]:
        return [s[1] for s in statements(self.tape.routines[number].body) if s[0] == "call"]

    @abstractmethod
    def real(self, value: float) -> str: ...

    @abstractmethod
    def entry(self, name: str, index: Node) -> str: ...

    @abstractmethod
    def statement(self, node: Node) -> list[str]: ...
