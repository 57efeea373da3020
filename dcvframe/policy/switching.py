"""Choosing among an input's allowed values."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Mask, Record
from ..legacy.one_by_one import chosen_in_turn
from ..plant.plant import Plant
from ..signals.scaling import Scaling
from ..tape.routines import routine
from ..tape.tracing import by_precision
from .rollout import Forecaster
from .schedules import best_first_input

# In scaled inputs, by precision; how far a value may be outside the limits on a move.
_ALLOWED = 1e-9, 1e-5
_NEVER = 1e30  # a value that no input has


@dataclass(frozen=True, eq=False)
class Switching:
    """The DCV's root is that of the relaxed problem, and the values around it are the candidates.

    Attributes:
        values: Ascending, in plant units, shape (n_u, most). A shorter row repeats its last.
        dwell: The fewest steps between switches, shape (n_u,); 0 for a continuous input.
        ranged: 1 for an input that is off, or anywhere from its second value up. None in a policy
            of an earlier format.
    """

    values: Array
    dwell: Array
    ranged: Array | None = None

    @staticmethod
    def of(plant: Plant) -> "Switching | None":
        if not (most := max(len(each.values or ()) for each in plant.inputs)):
            return None
        rows = [each.values or each.bounds for each in plant.inputs]
        values = np.array([np.pad(np.array(r, float), (0, most - len(r)), "edge") for r in rows])
        kinds = [(each.dwell * bool(each.values), each.off is not None) for each in plant.inputs]
        return Switching(values, *np.array(kinds, float).T.copy())

    @property
    def is_ranged(self) -> Mask:
        return np.zeros(len(self.dwell), bool) if self.ranged is None else self.ranged > 0

    def blank_memory(self) -> dict[str, Array]:
        """The level of the input before the last, and the steps for which the last must stay."""
        return {name: np.zeros(len(self.dwell)) for name in ("input_before", "waiting")}

    @routine
    def count(self, memory: Record, real: Mask) -> None:
        """Move the dwell on by a step. A last input that is not `real` makes any value a switch."""
        level = _level(self.is_ranged, self.values, memory["last_input"])
        left = np.where(level != memory["input_before"], self.dwell, memory["waiting"]) - 1
        memory["waiting"] = np.maximum(left, 0.0) * memory["started"]
        memory["input_before"] = np.where(real, level, _NEVER)

    def scaled(self, scaling: Scaling) -> "Values":
        return Values(scaling.scale(self.values.T).T.copy(), self.dwell, self.is_ranged)

    @routine
    def chosen(
        self,
        memory: Record,
        scaling: Scaling,
        allowed: Array,
        root: Array,
        forecast: Forecaster | None,
    ) -> Array:
        """The values that start the cheapest schedule, or else the nearest."""
        values, last = self.scaled(scaling), scaling.scale(memory["last_input"]).clip(-1, 1)
        if self.ranged is None:
            slack = by_precision(*_ALLOWED)
            return chosen_in_turn(memory, self.dwell, allowed, root, last, forecast, slack)
        options = values.options(allowed, root, last)
        if not forecast:
            nearest: Array = options[0].copy()
            return nearest
        before = scaling.scale(memory["input_before"])
        best = best_first_input(forecast, values, options, before, memory["waiting"])
        # The search has no derivative, and the options do.
        others = np.where(best == options[1], options[1], options[2])
        first: Array = np.where(best == options[0], options[0], others)
        return first

    @routine
    def exactly(self, raw: Array) -> Array:
        """Inputs in plant units, without the rounding that scaling leaves."""
        exact = raw.copy()
        for i in range(len(raw)):
            if self.dwell[i] != 0 and not (self.is_ranged[i] and raw[i] > self.values[i, 1]):
                exact[i] = _nearest(self.values[i], raw[i])
        return exact


@dataclass(frozen=True, eq=False)
class Values:
    """Those of a `Switching`, in scaled inputs."""

    values: Array
    dwell: Array
    ranged: Mask

    @routine
    def allowed(self, root: Array, last: Array, waiting: Array, box: Array) -> Array:
        """Like `values`, with infinity for those that are out of reach or repeated.

        A range stands for its point next to the root. If no value is within reach, the nearest to
        the last input is.
        """
        slack, is_first = by_precision(*_ALLOWED), np.diff(self.values, prepend=-np.inf) > 0
        values = self.values.copy()
        for i in np.flatnonzero(self.ranged).tolist():
            values[i, 1:] = max(self.values[i, 1], np.clip(root[i], box[0, i], box[1, i]))
        inside = (values >= box[0, :, None] - slack) & (values <= box[1, :, None] + slack)
        allowed = np.where(inside & is_first & (waiting[:, None] <= 0), values, np.inf)
        for i in range(len(values)):
            if allowed[i].min() == np.inf:
                allowed[i, 0] = values[i, np.abs(self.values[i] - last[i]).argmin()]
        return allowed

    @routine
    def options(self, allowed: Array, root: Array, last: Array) -> Array:
        """By rows: the value nearest to the root, that of the last input, and the one on the
        root's other side if it is a third. A continuous input has its root in all."""
        found = np.zeros((3, len(root))) + root
        for i in range(len(root)):
            if self.dwell[i] != 0:
                own = allowed[i]
                nearest, stay = _nearest(own, root[i]), _nearest(own, last[i])
                if self.ranged[i] and own[1] < np.inf:
                    stay = own[1] if own[0] == np.inf or last[i] > own[0] + 1e-4 else own[0]
                beyond = (own - nearest) * (root[i] - nearest) > 0
                if self.ranged[i] or (own < np.inf).sum() == 2:
                    beyond = own != nearest
                other = _nearest(np.where(beyond, own, np.inf), root[i])
                found[0, i], found[1, i] = nearest, stay
                found[2, i] = other if other < np.inf and other != stay else nearest
        return found

    @routine
    def later(self, root: Array, last: Array, waiting: Array) -> Array:
        """The `options` of a later step, whose model keeps the limits on moves."""
        box = np.outer([-1.0, 1.0], np.ones(len(root)))
        return self.options(self.allowed(root, last, waiting, box), root, last)

    def holds(self, u: Array, last: Array, waiting: Array) -> Array:
        """For how many steps each input must keep its level in u."""
        now, before = (_level(self.ranged, self.values, each) for each in (u, last))
        is_new = (np.abs(now - before) > by_precision(*_ALLOWED)) | (last > 2)
        return np.where(is_new, self.dwell, waiting)

    def freedom(self, u: Array, holds: Array, box: Array) -> tuple[Array, Array]:
        """The box within which a filter may move u, and for how many steps it must then stay."""
        is_on = self.ranged & (u >= self.values[:, 1] - by_precision(*_ALLOWED))
        within = np.where(is_on, np.maximum(box, self.values[:, 1]), u)
        return np.where(self.dwell, within, box), np.where(is_on, 0.0, holds)


def _level(ranged: Mask, values: Array, u: Array) -> Array:
    """All of a range counts as its lower end."""
    return np.where(ranged, np.minimum(u, values[:, 1]), u)


@routine
def _nearest(values: Array, to: float) -> float:
    return float(values[np.abs(values - to).argmin()])
