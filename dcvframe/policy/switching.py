"""Choosing among an input's allowed values. `c/switching.c` does the same."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Mask, Record
from ..plant.plant import Plant
from ..signals.scaling import Scaling

ALLOWED = 1e-9  # in scaled inputs; how far a value may be outside the limits on a move
NEVER = 1e30  # a value that no input has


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

    def count(self, memory: Record, real: Mask) -> None:
        """Move the dwell on by a step. A last input that is not `real` makes any value a switch."""
        switched = memory["last_input"] != memory["input_before"]
        left = np.where(switched, self.dwell, memory["waiting"]) - 1
        memory["waiting"] = left.clip(min=0) * memory["started"]
        memory["input_before"] = np.where(real, memory["last_input"], NEVER)

    def chosen(
        self,
        memory: Record,
        scaling: Scaling,
        root: Array,
        box: Array,
        cost: Callable[[Array, Array], float] | None,
    ) -> Array:
        """One input after the other takes the value of least `cost`, or else the nearest."""
        u, last, holds = root.copy(), scaling.scale(memory["last_input"]), np.zeros(len(root))
        locked = np.flatnonzero(memory["waiting"] > 0).tolist()
        for i in locked:
            u[i], holds[i] = self._allowed(memory, scaling, i, box)[0], memory["waiting"][i]
        for i in np.setdiff1d(np.flatnonzero(self.dwell), locked):
            allowed, holds[i] = self._allowed(memory, scaling, i, box), self.dwell[i]
            near = [
                max(allowed[allowed <= root[i] + ALLOWED], default=allowed[0]),
                min(allowed[allowed >= root[i] - ALLOWED], default=allowed[-1]),
                _nearest(allowed, last[i]) if memory["known"] else np.inf,
            ]
            tried = [u_i := _nearest(allowed, root[i])]
            tried += [each for each in allowed if each in near and each != u_i]
            if cost and len(tried) > 1:
                costs = [cost(np.where(np.arange(len(u)) == i, each, u), holds) for each in tried]
                u_i = tried[int(np.where(np.isnan(costs), np.inf, costs).argmin())]
            u[i] = u_i
        return u

    def others(self, memory: Record, scaling: Scaling, u: Array, box: Array) -> Iterator[Array]:
        """u, and then u with another value for one input: first the nearest for each, and so on."""
        yield u
        for distance in range(1, self.values.shape[1]):
            for i in np.flatnonzero(self.dwell).tolist():
                allowed = self._allowed(memory, scaling, i, box)
                apart = np.abs(np.arange(len(allowed)) - np.abs(allowed - u[i]).argmin())
                for value in allowed[apart == distance]:
                    yield np.where(np.arange(len(u)) == i, value, u)

    def holds(self, memory: Record, scaling: Scaling, u: Array) -> Array:
        """For how many steps each input must keep its value in u."""
        before = scaling.scale(memory["input_before"])
        return np.where(np.abs(u - before) > ALLOWED, self.dwell, memory["waiting"])

    def exactly(self, raw: Array) -> Array:
        """Inputs in plant units, without the rounding that scaling leaves."""
        return np.where(self.dwell, list(map(_nearest, self.values, raw)), raw)

    def _allowed(self, memory: Record, scaling: Scaling, i: int, box: Array) -> Array:
        """Scaled. If none is within reach, it is the nearest to the last input."""
        values = (np.unique(self.values[i]) - scaling.centre[i]) / scaling.radius[i]
        free = (values >= box[0, i] - ALLOWED) & (values <= box[1, i] + ALLOWED)
        if memory["waiting"][i] > 0 or not free.any():
            return np.array([_nearest(values, scaling.scale(memory["last_input"])[i])])
        return np.asarray(values[free])


def _nearest(values: Array, to: float) -> float:
    return float(values[np.abs(values - to).argmin()])
