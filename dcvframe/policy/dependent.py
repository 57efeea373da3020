"""The inputs that a law does not choose: they follow from an equality, or wait for their turn."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..plant.plant import Plant
from ..signals.ports import Ports
from ..tape.routines import routine
from ..tape.tracing import equation


@dataclass(frozen=True, eq=False)
class Dependent:
    """`function` gives all inputs, from the states and disturbances, the chosen and the last."""

    function: ca.Function

    @staticmethod
    def of(plant: Plant) -> "Dependent | None":
        if not plant.taken:
            return None
        (x, u, d), last = plant.taken.sx_in(), ca.SX.sym("last", len(plant.inputs))
        exact = ca.SX(x)  # an estimate of these has rounding and biases in it
        for row, kind in enumerate(plant.kept, plant.declared):
            if kind == "turn":
                exact[row] = x[row] > 0.5
            elif isinstance(kind, int) and plant.states[row].name.endswith("(1 step ago)"):
                exact[row] = last[kind]
        arguments = [ca.vertcat(x, d), u, last]
        return Dependent(ca.Function("dependent", arguments, [plant.taken(exact, u, d)]))

    @routine
    def applied(self, ports: Ports, z: Array, raw: Array, last: Array) -> Array:
        """In plant units. Where an equality has no solution, the chosen input stays."""
        found = equation(self.function, z, raw, last)
        bounded = found.clip(np.array(ports.lower_bounds), np.array(ports.upper_bounds))
        return np.where(np.isfinite(found), bounded, raw)
