"""A tape's entries as functions of this process: compiled, or else in Python."""

import ctypes
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from ..base.arrays import Record, record
from ..execution.compiler import shared_library
from ..tape.tape import Tape, whole
from .c_code import CCode, c_struct
from .python_code import interpreted

FLAGS = ["-std=c99", "-O3", "-fno-trapping-math", "-fno-math-errno", "-ffp-contract=fast"]
_ALIGNMENT = 64


class Engine(NamedTuple):
    """A memory, and for each entry its parameters and the call that works on both.

    The parameters are arrays. A call gives the first entry of the last one as a whole number.
    """

    memory: Record
    parameters: Mapping[str, list[Any]]
    calls: Mapping[str, Callable[[], int]]


def compiled_engine(tape: Tape) -> Engine:
    """The code depends on the tape's routines only, so other constants need no compiling."""
    code, given = CCode(tape, tape.entries), _blank_parameters(tape)
    functions = [
        f"int call{index}(block *b)\n{{\n"
        f"    {tape.routines[number].name}(b->c, &b->s, b->w, {', '.join(own)});\n"
        f"    return (int){own[-1]}[0];\n}}\n"
        for index, number in enumerate(tape.entries.values())
        for own in [[f"b->{name}" for name in given[number]]]
    ]
    arrays = {name: each for own in given.values() for name, each in own.items()}
    # It keeps the interpreter's lock, since a step is too short to be worth handing that over.
    library, block = loaded(code, arrays, "".join(functions), ctypes.PyDLL)
    address = ctypes.c_void_p(block.ctypes.data)
    return Engine(
        block["s"],
        {purpose: [block[name] for name in given[n]] for purpose, n in tape.entries.items()},
        {p: functools.partial(library[f"call{i}"], address) for i, p in enumerate(tape.entries)},
    )


def python_engine(tape: Tape) -> Engine:
    memory, given = tape.memory.copy(), _blank_parameters(tape)
    functions = interpreted(tape, memory)
    parameters = {purpose: list(given[n].values()) for purpose, n in tape.entries.items()}

    def call(purpose: str) -> int:
        functions[purpose](*parameters[purpose])
        return int(np.nan_to_num(parameters[purpose][-1][0]))

    return Engine(memory, parameters, {each: functools.partial(call, each) for each in parameters})


def loaded(
    code: CCode, arrays: Mapping[str, Any], functions: str, kind: type[ctypes.CDLL]
) -> tuple[ctypes.CDLL, Record]:
    """The library of the code and these `functions`, and a new `block` for it.

    That has the constants c, the memory s, the `arrays` and the work space w.
    """
    tape = code.tape
    parts = {"c": np.append(tape.constants, 0), "s": tape.memory, **arrays}
    block = record(parts | {"w": np.zeros(whole(max(code.work.values()), 2**28) + 1)})
    members = [
        "memory s" if name == "s" else f"real {name}[{block[name].size}]"
        for name in block.dtype.names or ()
    ]
    types = "#define HURRIED\ntypedef double real;\n" + c_struct("memory", tape.memory, "real")
    source = types + code.source() + c_struct("block", record({}), "real", *members) + functions
    return _library(source, cast(Any, kind), code.flags), aligned(block)


def aligned(block: Record) -> Record:
    """A copy at the start of a cache line."""
    room = np.zeros(block.nbytes + 2 * _ALIGNMENT, np.uint8)
    copy: Record = np.ndarray((), block.dtype, room, -room.ctypes.data % _ALIGNMENT)
    copy[()] = block
    return copy


def _blank_parameters(tape: Tape) -> dict[int, dict[str, Any]]:
    return {
        number: {
            f"p{number}_{index}": np.zeros(whole(size))
            for index, size in enumerate(tape.routines[number].parameters.values())
        }
        for number in tape.entries.values()
    }


@functools.lru_cache(maxsize=64)
def _library(source: str, kind: Any, flags: tuple[str, ...]) -> Any:
    return kind(str(shared_library(source, [*FLAGS, *flags], native=True)))
