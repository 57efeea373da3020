"""A tape while it is being written."""

import contextlib
import contextvars
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.arrays import Array
from .tape import Kind, Node, Routine, Tape


@dataclass
class Frame:
    """One routine so far. `blocks` has its body, and then each block that is still open."""

    parameters: dict[str, Kind] = field(default_factory=dict)
    variables: dict[str, Kind] = field(default_factory=dict)
    blocks: list[list[Node]] = field(default_factory=lambda: [[]])
    counters: set[str] = field(default_factory=set)


class Writer:
    """Adds to the routines, equations and constants of the tape that it starts from.

    Attributes:
        known: What has been written already, by whatever identifies it.
    """

    def __init__(self, start: Tape) -> None:
        self.routines: list[Routine] = list(start.routines)
        self.equations = list(start.equations)
        self.constants, self.start = [start.constants], start
        self.frames = [Frame()]
        self.known: dict[Any, Any] = {}

    @property
    def frame(self) -> Frame:
        return self.frames[-1]

    def emit(self, *statement: Any) -> None:
        self.frame.blocks[-1].append(statement)

    def declare(self, hint: str, kind: Kind, *, parameter: bool = False) -> str:
        """The name of a new variable of the open routine."""
        name = numbered(hint, len(self.frame.parameters) + len(self.frame.variables))
        (self.frame.parameters if parameter else self.frame.variables)[name] = kind
        return name

    def place_of(self, array: Array) -> int:
        """Where the constants hold these numbers, to which they are added if they are new."""
        if (key := ("constant", array.tobytes())) not in self.known:
            self.known[key] = sum(map(len, self.constants))
            self.constants.append(array.ravel())
        return int(self.known[key])

    @contextlib.contextmanager
    def block(self) -> Iterator[list[Node]]:
        """Collects the statements of the context, for a loop or a branch."""
        self.frame.blocks.append([])
        yield self.frame.blocks[-1]
        self.frame.blocks.pop()

    @contextlib.contextmanager
    def loop(self, start: Node, stop: Node, step: int = 1, hint: str = "i") -> Iterator[Node]:
        """Repeats the statements of the context, and gives the counter."""
        self.frame.counters.add(counter := self.declare(hint, "int"))
        with self.block() as body:
            yield ("at", counter, 0)
        self.emit("for", counter, start, stop, step, body)

    @contextlib.contextmanager
    def over(self, shape: Sequence[int]) -> Iterator[tuple[Node, ...]]:
        """Repeats them for each index of an array."""
        with contextlib.ExitStack() as loops:
            if not np.prod(shape):
                loops.enter_context(self.block())  # which is then left out
            yield tuple(0 if n == 1 else loops.enter_context(self.loop(0, n)) for n in shape)


# The writer of this thread while it traces, and otherwise None.
TRACING: contextvars.ContextVar[Writer | None] = contextvars.ContextVar("writer", default=None)


def writer() -> Writer:
    found = TRACING.get()
    assert found, "A traced value has outlived its tape."
    return found


def numbered(hint: str, number: int) -> str:
    """A name that is no word of C or of Python."""
    return f"{re.sub('[^a-z_]', '', hint.lower()).strip('_') or 'v'}_{number}"
