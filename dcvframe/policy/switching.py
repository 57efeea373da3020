"""Choosing among an input's allowed values."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Mask, Record
from ..plant.plant import Plant
from ..signals.scaling import Scaling
from ..tape.routines import routine
from ..tape.tracing import by_precision
from .rollout import Forecaster

# In scaled inputs, by precision; how far a value may be outside the limits on a move.
_ALLOWED = 1e-9, 1e-5
_NEVER = 1e30  # a value that no input has


@dataclass(frozen=True, eq=False)
class Switching:
    """The DCV's root is that of the relaxed problem, and the values around it are the candidates.

    Attributes:
        values: Ascending, in plant units, shape (n_u, most). A shorter row repeats its last.
        dwell: The fewest steps between switches, shape (n_u,); 0 for a continuous input.
    """

    values: Array
    dwell: Array

    @staticmethod
    def of(plant: Plant) -> "Switching | None":
        if not (most := max(len(each.values or ()) for each in plant.inputs)):
            return None
        rows = [each.values or each.bounds for each in plant.inputs]
        values = np.array([np.pad(np.array(r, float), (0, most - len(r)), "edge") for r in rows])
        return Switching(values, np.array([e.dwell * bool(e.values) for e in plant.inputs], float))

    def blank_memory(self) -> dict[str, Array]:
        """The input before the last, and the steps for which the last must stay."""
        return {name: np.zeros(len(self.dwell)) for name in ("input_before", "waiting")}

    @routine
    def count(self, memory: Record, real: Mask) -> None:
        """Move the dwell on by a step. A last input that is not `real` makes any value a switch."""
        switched = memory["last_input"] != memory["input_before"]
        left = np.where(switched, self.dwell, memory["waiting"]) - 1
        memory["waiting"] = np.maximum(left, 0.0) * memory["started"]
        memory["input_before"] = np.where(real, memory["last_input"], _NEVER)

    @routine
    def allowed(self, memory: Record, scaling: Scaling, box: Array) -> Array:
        """Like `values`, scaled and with infinity for those that are out of reach or repeated.

        If none is within reach, the nearest to the last input is.
        """
        values, slack = scaling.scale(self.values.T).T, by_precision(*_ALLOWED)
        last, is_first = scaling.scale(memory["last_input"]), np.diff(values, prepend=-np.inf) > 0
        inside = (values >= box[0, :, None] - slack) & (values <= box[1, :, None] + slack)
        allowed = np.where(inside & is_first & (memory["waiting"][:, None] <= 0), values, np.inf)
        for i in range(len(values)):
            if allowed[i].min() == np.inf:
                allowed[i, 0] = _nearest(values[i], last[i])
        return allowed

    @routine
    def chosen(
        self, memory: Record, allowed: Array, root: Array, last: Array, forecast: Forecaster | None
    ) -> Array:
        """One input after the other takes the value that costs least, or else the nearest."""
        holds, slack = memory["waiting"].copy(), by_precision(*_ALLOWED)
        u = np.where(holds > 0, allowed[:, 0], root)
        for i in range(len(u)):
            if self.dwell[i] == 0 or holds[i] > 0:
                continue
            own, best = allowed[i], _nearest(allowed[i], root[i])
            holds[i], u[i] = self.dwell[i], best
            if forecast:
                below = np.where(own <= root[i] + slack, own, -np.inf).max()
                above = np.where(own >= root[i] - slack, own, np.inf).min()
                stay = _nearest(own, last[i]) if memory["known"] else np.inf
                near = (own == below) | (own == above) | (own == stay)
                tried = near & (own != best) & (own < np.inf)
                least = forecast.cost(u, holds) if tried.any() else 0.0
                for k in range(len(own)):
                    u[i] = own[k]
                    cost = forecast.cost(u, holds) if tried[k] else np.inf
                    if cost < least:
                        best, least = own[k], cost
                u[i] = best
        return u

    def holds(self, memory: Record, scaling: Scaling, u: Array) -> Array:
        """For how many steps each input must keep its value in u."""
        switched = np.abs(u - scaling.scale(memory["input_before"])) > by_precision(*_ALLOWED)
        return np.where(switched, self.dwell, memory["waiting"])

    @routine
    def exactly(self, raw: Array) -> Array:
        """Inputs in plant units, without the rounding that scaling leaves."""
        exact = raw.copy()
        for i in range(len(raw)):
            if self.dwell[i] != 0:
                exact[i] = _nearest(self.values[i], raw[i])
        return exact


@routine
def _nearest(values: Array, to: float) -> float:
    return float(values[np.abs(values - to).argmin()])
