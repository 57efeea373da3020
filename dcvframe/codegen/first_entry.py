"""A tape cut down to its first entry, so that a chip holds no constants of the later ones."""

import dataclasses
from collections.abc import Iterator, Sequence

from ..tape.tape import CONSTANTS, Node, Routine, Tape


def first_entry_alone(tape: Tape) -> Tape:
    """Each entry was traced after those before it, and added its own routines and constants."""
    purpose, number = min(tape.entries.items(), key=lambda each: each[1])
    own, later = tape.routines[: number + 1], tape.routines[number + 1 :]
    last = max([tape.n_weights - 1, *_offsets(own)])
    end = min((each for each in _offsets(later) if each > last), default=len(tape.constants))
    return dataclasses.replace(
        tape, routines=own, entries={purpose: number}, constants=tape.constants[:end]
    )


def _offsets(routines: Sequence[Routine]) -> Iterator[int]:
    """A place within each array of constants that they read."""
    nodes: list[Node] = [each.body for each in routines]
    while nodes:
        match node := nodes.pop():
            case ["at", name, index] if name == CONSTANTS:
                yield _offset(index)
                nodes.append(index)
            case list() | tuple():
                nodes += node


def _offset(index: Node) -> int:
    """An index is a sum that begins with its array's offset, unless that is 0."""
    match index:
        case ["ADD", first, _]:
            return _offset(first)
    return index if type(index) is int else 0
