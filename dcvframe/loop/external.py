"""The compiled plant under a policy that was compiled apart, for one run of any length."""

import ctypes
import importlib.resources
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Record
from ..codegen.c_code import CCode
from ..codegen.library import loaded
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..policy.law import Law
from .batch import ACCURATE
from .step import FAILED, RUNNING, LoopStep


class Exported(NamedTuple):
    """Two functions of an exported policy, and its `state` after a reset."""

    step_ahead: Any
    set_parameter: Any
    state: Array
    single: bool


class EndlessRun:
    """The `policy` is an export of the `law`."""

    def __init__(self, plant: Plant, law: Law, x0: Array, policy: Exported) -> None:
        assert law.tape
        self._step = LoopStep(plant, law, ACCURATE, None)
        tape = self._step.around_an_export(law.tape)
        names = {each.upper(): tape.routines[tape.entries[each]].name for each in ("sense", "act")}
        names |= {"PRECISION": "float" if policy.single else "double"}
        numbers = {"RUNNING": RUNNING, "FAILED": FAILED, "N_Y": len(law.ports.measurements)}
        numbers |= {"N_PRESENT": len(law.ports.present), "N_READINGS": len(law.ports.readings)}
        source = "".join(f"#define {name} {each}\n" for name, each in {**names, **numbers}.items())
        source += importlib.resources.files(__package__).joinpath("c/external.c").read_text("utf-8")
        given = {"given": np.zeros(len(plant.disturbances) + len(plant.reading_names))}
        self._library, self._block = loaded(
            CCode(tape, ["sense", "act"]), given, source, ctypes.CDLL
        )
        self._block["s"]["x"], self._block["s"]["length"] = x0, np.inf
        self._policy = policy

    def through(self, scenario: Scenario) -> Record:
        """Go on through its steps. Gives the memory, with the cost and limits of these alone."""
        memory, (step, setter, state, _) = self._block["s"], self._policy
        memory["cost"], memory["violations"] = 0, -np.inf
        given = self._step.given([scenario], preview=True)
        block, state_at, rows = (
            ctypes.c_void_p(e.ctypes.data) for e in (self._block, state, given)
        )
        self._library.run_with(block, step, setter, state_at, len(given), rows)
        copy: Record = memory.copy()
        return copy
