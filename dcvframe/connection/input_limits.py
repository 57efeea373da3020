"""The limits that every written input keeps, be it the policy's or a fallback value."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Mask
from ..base.errors import DCVError
from ..policy.law import Law

ROUNDING = 1e-6  # of a value's size, as a node in single precision leaves it


@dataclass(frozen=True, eq=False)
class InputLimits:
    """All are in plant units, with an entry for each input.

    Attributes:
        bounds: Lower and upper, shape (2, n_u).
        moves: The largest fall and rise in a step, shape (2, n_u); infinite for no limit.
        values: The allowed ones; None for a continuous input.
        dwell: The fewest steps between two switches; 0 for a continuous input.
        ranged: Whether it may also be anywhere above the second of its `values`.
    """

    names: tuple[str, ...]
    bounds: Array
    moves: Array
    values: tuple[Array | None, ...]
    dwell: Array
    ranged: Mask

    @staticmethod
    def of(law: Law) -> "InputLimits":
        ports, switching, count = law.ports, law.switching, len(law.ports.inputs)
        rates = law.safety.moves if law.safety else np.full((2, count), 2)
        dwell = switching.dwell if switching else np.zeros(count)
        return InputLimits(
            tuple(each.name for each in ports.inputs),
            np.array([ports.lower_bounds, ports.upper_bounds]),
            np.where(rates < 2, rates * ports.radius, np.inf),
            tuple(switching.values[i] if switching and dwell[i] else None for i in range(count)),
            dwell,
            switching.is_ranged if switching else np.zeros(count, bool),
        )

    def fallback(self, declared: Mapping[str, float]) -> Array:
        """The declared values in order, with NaN for the others. Raises if one is not allowed."""
        for i, (name, values) in enumerate(zip(self.names, self.values, strict=True)):
            low, high = self.bounds[:, i]
            value = declared.get(name, low)
            if values is not None and value not in self._choices(i, value):
                allowed = ", ".join(f"{each:g}" for each in np.unique(values))
                if self.ranged[i]:
                    allowed = f"{values[0]:g}, or {values[1]:g} to {high:g}"
                raise DCVError(f"fallback.{name}={value:g} is not allowed; give one of {allowed}.")
            if not low <= value <= high:
                raise DCVError(
                    f"fallback.{name}={value:g} is outside the input's bounds; give a value from "
                    f"{low:g} to {high:g}."
                )
        return np.array([declared.get(name, np.nan) for name in self.names])

    def towards(self, target: Array, *starts: Array) -> Array:
        """The nearest to the `target` within one move of each start, where that is not NaN.

        Of limits that conflict the bounds go first, and then the last start.
        """
        box = self.bounds
        for start in reversed(starts):
            reach = start + np.array([[-1], [1]]) * self.moves
            box = np.where(np.isnan(start), box, reach.clip(*box))
        u: Array = target.clip(*box)
        for i in np.flatnonzero(self.dwell).tolist():
            if not np.isnan(u[i]):
                values = self._choices(i, u[i])
                outside = np.maximum(np.abs(values - values.clip(*box[:, i])), self._near[i])
                u[i] = values[np.lexsort([np.abs(values - target[i]), outside])[0]]
        return u

    def steps_to_cross(self) -> Array:
        """The most steps that an input needs to get from any value to any other; 0 for at once."""
        # Allowed values that are not evenly spaced may each take a move.
        most = [0 if each is None else len(each) for each in self.values]
        slowest = np.where(self.moves > 0, self.moves, np.inf).min(axis=0)
        moves = np.maximum(np.ceil(np.ptp(self.bounds, axis=0) / slowest), most)
        is_free = np.isinf(slowest) & (self.dwell <= 1)
        return np.where(is_free, 0, moves * np.maximum(self.dwell, 1))

    def inner(self, start: Array) -> Array:
        """An input that is within the bounds and one move, and on no bound unless it must be."""
        middle, (fall, rise) = self.bounds.mean(axis=0), self.moves / 2
        for i in np.flatnonzero(self.ranged).tolist():
            middle[i] = (self._choices(i, -np.inf)[1] + self.bounds[1, i]) / 2
        return np.asarray(middle.clip(start - fall, start + rise))

    def snapped(self, applied: Array, written: Array) -> Array:
        """Without the node's rounding, which would pass for a move or for leaving a bound."""
        for exact in (*self.bounds, written):
            applied = np.where(np.abs(applied - exact) <= self._near, exact, applied)
        is_continuous = [each is None for each in self.values]
        return np.where(is_continuous, applied, self.towards(applied))

    def _choices(self, i: int, near: float) -> Array:
        """The allowed values of an input that has some. A range stands for its point `near`."""
        values = self.values[i]
        assert values is not None
        return np.array([values[0], max(values[1], near)]) if self.ranged[i] else values

    @property
    def _near(self) -> Array:
        return np.asarray(ROUNDING * np.abs(self.bounds).max(axis=0))
