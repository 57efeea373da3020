"""What runs a law's step: its tape, compiled or in Python, or its own code."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..codegen.library import Engine, compiled_engine, python_engine
from ..execution.compiler import NoCompilerError

if TYPE_CHECKING:  # an exported package has only the tape
    from .law import Law

Runtime: TypeAlias = Literal["auto", "compiled", "numpy"]


def engine_for(law: "Law", runtime: Runtime, *entries: str) -> tuple[Engine, Runtime]:
    """For those entries of its tape, with the runtime that it has."""
    if runtime != "numpy":
        try:
            if law.tape:
                own = {each: law.tape.entries[each] for each in entries}
                return compiled_engine(dataclasses.replace(law.tape, entries=own)), "compiled"
            reason = law.why_not_compilable
        except NoCompilerError as error:
            reason = str(error)
        if runtime == "compiled":
            raise DCVError(f"The policy cannot be compiled. {reason}")
        say_slow(reason)
    return _in_python(law), "numpy"


@functools.cache
def say_slow(reason: str) -> None:
    """Once for each reason."""
    logging.getLogger("dcvframe").warning(
        "The policy runs in NumPy. Its steps and its simulations are then about 100 times slower, "
        f"and a design cannot tune it in closed loop. {reason}"
    )


def _in_python(law: "Law") -> Engine:
    """A stored policy runs the step that it came with, and any other the law's own code."""
    if law.stored_tape:
        return python_engine(law.stored_tape)
    memory, ports = law.blank_memory(), law.ports
    y, lost = np.zeros((2, len(ports.measurements)))
    previews = np.zeros(len(ports.readings) - len(ports.present) + 1)
    step = [y, lost, previews, np.zeros(len(ports.inputs))]
    roots: list[Array] = [each.copy() for each in step]
    course: list[Array] = [np.zeros(0)]

    @np.errstate(all="ignore")
    def find_roots() -> int:
        roots[-1] = law.candidates(memory, *roots[:-1])
        return 0

    @np.errstate(all="ignore")
    def predict() -> int:
        course[0] = law.course(memory)
        return 0

    decide = functools.partial(np.errstate(all="ignore")(law.decide), memory, *step)
    calls: dict[str, Callable[[], int]] = {"step": decide, "roots": find_roots, "course": predict}
    return Engine(memory, {"step": step, "roots": roots, "course": course}, calls)
