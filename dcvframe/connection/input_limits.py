"""The limits that every written input keeps, be it the policy's or a fallback value."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..policy.law import Law

ROUNDING = 1e-6  # of a value's size, as a node in single precision leaves it


@dataclass(frozen=True, eq=False)
class InputLimits:
    """All are in plant units, with an entry for each input.

    Attributes:
        bounds: Lower and upper, shape (2, n_u).
        moves: The largest in a step; infinite where there is no limit.
        values: The allowed ones; None for a continuous input.
        dwell: The fewest steps between two switches; 0 for a continuous input.
    """

    names: tuple[str, ...]
    bounds: Array
    moves: Array
    values: tuple[Array | None, ...]
    dwell: Array

    @staticmethod
    def of(law: Law) -> "InputLimits":
        ports, switching, count = law.ports, law.switching, len(law.ports.inputs)
        rates = law.safety.rates if law.safety else np.full(count, 2)
        dwell = switching.dwell if switching else np.zeros(count)
        return InputLimits(
            tuple(each.name for each in ports.inputs),
            np.array([ports.lower_bounds, ports.upper_bounds]),
            np.where(rates < 2, rates * ports.radius, np.inf),
            tuple(switching.values[i] if switching and dwell[i] else None for i in range(count)),
            dwell,
        )

    def fallback(self, declared: Mapping[str, float]) -> Array:
        """The declared values in order, with NaN for the others. Raises if one is not allowed."""
        for name, (low, high), values in zip(self.names, self.bounds.T, self.values, strict=True):
            value = declared.get(name, low)
            if values is not None and value not in values:
                allowed = ", ".join(f"{each:g}" for each in np.unique(values))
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
        for i, values in enumerate(self.values):
            if values is not None and not np.isnan(u[i]):
                outside = np.maximum(np.abs(values - values.clip(*box[:, i])), self._near[i])
                u[i] = values[np.lexsort([np.abs(values - target[i]), outside])[0]]
        return u

    def steps_to_cross(self) -> Array:
        """The most steps that an input needs to get from any value to any other; 0 for at once."""
        # Allowed values that are not evenly spaced may each take a move.
        most = [0 if each is None else len(each) for each in self.values]
        moves = np.maximum(np.ceil(np.ptp(self.bounds, axis=0) / self.moves), most)
        is_free = np.isinf(self.moves) & (self.dwell <= 1)
        return np.where(is_free, 0, moves * np.maximum(self.dwell, 1))

    def inner(self, start: Array) -> Array:
        """An input that is within the bounds and one move, and on no bound unless it must be."""
        middle, half = self.bounds.mean(axis=0), self.moves / 2
        return np.asarray(middle.clip(start - half, start + half))

    def snapped(self, applied: Array, written: Array) -> Array:
        """Without the node's rounding, which would pass for a move or for leaving a bound."""
        for exact in (*self.bounds, written):
            applied = np.where(np.abs(applied - exact) <= self._near, exact, applied)
        is_continuous = [each is None for each in self.values]
        return np.where(is_continuous, applied, self.towards(applied))

    @property
    def _near(self) -> Array:
        return np.asarray(ROUNDING * np.abs(self.bounds).max(axis=0))
