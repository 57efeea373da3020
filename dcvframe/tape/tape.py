"""The form of a tape. It holds numbers, names and known operations, and so no code.

An expression is a whole number, a float, `["at", variable, index]` or `[operation, *operands]`.
A statement is one of these, where each argument is an expression or, for an array, its first entry:

    ["set", variable, index, expression]
    ["for", counter, start, stop, 1 or -1, statements]
    ["if", condition, statements, other statements]
    ["break"], ["continue"], ["return"]
    ["call", routine's number, arguments]          only of an earlier routine
    ["equation", its number, arguments]            the last argument takes the result
    ["product", [rows, columns], [x, matrix, y]]   y = x @ matrix
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..base.arrays import Array, Record, record

Node: TypeAlias = Any  # an expression or a statement
Kind: TypeAlias = str | int  # "int", "real", or the length of an array of reals
CONSTANTS, MEMORY = "constants", "memory."  # the second goes before a field's name
CALLS = ("call", "equation", "product")
_MOST_ENTRIES = 2**24


@dataclass(frozen=True)
class Routine:
    """Statements with their variables. Results are left in the last parameters."""

    name: str
    parameters: Mapping[str, Kind]
    variables: Mapping[str, Kind]
    body: Sequence[Node]


@dataclass(frozen=True, eq=False)
class Tape:
    """Routines that share a memory and constants.

    Attributes:
        equations: Straight lists of scalar arithmetic, as `equations.to_tape` gives them.
        entries: The numbers of the routines that are called from outside, by their purpose.
        memory: What lasts from call to call, as it is at first.
        constants: All arrays that never change. The first `n_weights` entries are the law's
            weights, so a law that is trained further needs no new code.
        weight_places: Where each named array of them starts, for tracing on.
    """

    routines: Sequence[Routine]
    equations: Sequence[Mapping[str, Any]]
    entries: Mapping[str, int]
    memory: Record
    constants: Array
    n_weights: int
    weight_places: Mapping[str, int] = field(default_factory=dict)

    @property
    def shared(self) -> dict[str, int]:
        """The lengths of the arrays that every routine can reach."""
        fields = {MEMORY + name: self.memory[name].size for name in self.memory.dtype.names or ()}
        return {CONSTANTS: len(self.constants), **fields}

    def sizes(self, statement: Node) -> list[Kind]:
        """What each argument of a call, an equation or a product must be."""
        kind, which, _ = statement
        if kind == "call":
            return list(self.routines[which].parameters.values())
        if kind == "equation":
            return [*self.equations[which]["arguments"], self.equations[which]["rows"]]
        return [which[0], which[0] * which[1], which[1]]

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """As data that JSON can hold, and named arrays."""
        fields = list(self.memory.dtype.names or ())
        data = {
            "routines": [vars(each) for each in self.routines],
            "equations": self.equations,
            "entries": self.entries,
            "memory": fields,
            "n_weights": self.n_weights,
        }
        arrays = {MEMORY + name: self.memory[name] for name in fields}
        return data, {CONSTANTS: self.constants, **arrays}

    @staticmethod
    def restore(data: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Tape":
        """The tape that was described. Its names and sizes are checked, as they go into code."""
        routines = [Routine(**each) for each in data["routines"]]
        for each in routines:
            for name, kind in {each.name: 0, **each.parameters, **each.variables}.items():
                sized = type(kind) is int and 0 <= kind <= _MOST_ENTRIES
                if not (re.fullmatch(r"[a-z][a-z_]*_[0-9]+", name) and (sized or is_scalar(kind))):
                    raise ValueError(f"the tape declares {name!r} as {kind!r}")
        if not all(re.fullmatch(r"[a-z][a-z_]*", name) for name in data["memory"]):
            raise ValueError("a field of the tape's memory has no valid name")
        memory = record({name: arrays[MEMORY + name] for name in data["memory"]})
        constants = np.asarray(arrays[CONSTANTS], float).ravel()
        entries = {str(name): int(number) for name, number in data["entries"].items()}
        return Tape(routines, data["equations"], entries, memory, constants, int(data["n_weights"]))


def is_scalar(kind: Kind) -> bool:
    return kind in ("int", "real")


def whole(number: Any, below: float = _MOST_ENTRIES) -> int:
    """A count or an index from a tape, which must be from 0 up to the limit."""
    if type(number) is not int or not 0 <= number < below:
        raise ValueError(f"the tape has {number!r} where a number below {below} belongs")
    return number


def literal(value: float) -> Node:
    """JSON has no infinity and no NaN, so those are operations."""
    if math.isfinite(value):
        return value
    return ("NAN",) if math.isnan(value) else ("INF",) if value > 0 else ("NEG", ("INF",))


def statements(body: Sequence[Node]) -> Iterator[Node]:
    """Each statement, with those inside loops and branches."""
    for each in body:
        yield each
        for inner in {"for": each[5:], "if": each[2:]}.get(each[0], ()):
            yield from statements(inner)


def places(expression: Node) -> Iterator[Node]:
    """Each `at` that an expression reads."""
    if not isinstance(expression, int | float):
        if expression[0] == "at":
            yield expression
        for operand in expression[2 if expression[0] == "at" else 1 :]:
            yield from places(operand)
