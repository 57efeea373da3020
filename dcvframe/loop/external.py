"""The compiled plant under a policy that was compiled apart, for one run of any length."""

import ctypes
import importlib.resources
from typing import Any

import numpy as np

from ..base.arrays import Array, Record
from ..codegen.c_code import CCode
from ..codegen.library import loaded
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..policy.law import Law
from .batch import ACCURATE
from .step import FAILED, RUNNING, LoopStep


class EndlessRun:
    """`step` is the exported `step_ahead` of the `law`, and `state` its state after a reset."""

    def __init__(
        self, plant: Plant, law: Law, x0: Array, step: Any, state: Array, *, single: bool
    ) -> None:
        assert law.tape
        self._step = LoopStep(plant, law, ACCURATE, None)
        tape = self._step.around_an_export(law.tape)
        names = {each.upper(): tape.routines[tape.entries[each]].name for each in ("sense", "act")}
        names |= {"PRECISION": "float" if single else "double"}
        names |= {"STEP": "in_single" if single else "in_double"}
        numbers = {"RUNNING": RUNNING, "FAILED": FAILED, "N_Y": len(plant.measurements)}
        numbers["N_READINGS"] = len(plant.reading_names)
        source = "".join(f"#define {name} {each}\n" for name, each in {**names, **numbers}.items())
        source += importlib.resources.files(__package__).joinpath("c/external.c").read_text("utf-8")
        given = {"given": np.zeros(len(plant.disturbances) + len(plant.reading_names))}
        self._library, self._block = loaded(
            CCode(tape, ["sense", "act"]), given, source, ctypes.CDLL
        )
        self._block["s"]["x"], self._block["s"]["length"] = x0, np.inf
        self._policy = ctypes.cast(step, ctypes.c_void_p), state

    def through(self, scenario: Scenario) -> Record:
        """Go on through its steps. Gives the memory, with the cost and limits of these alone."""
        memory, (step, state) = self._block["s"], self._policy
        memory["cost"], memory["violations"] = 0, -np.inf
        given = self._step.given([scenario], preview=True)
        block, state_at, rows = (
            ctypes.c_void_p(e.ctypes.data) for e in (self._block, state, given)
        )
        self._library.run_with(block, step, state_at, len(given), rows)
        copy: Record = memory.copy()
        return copy
