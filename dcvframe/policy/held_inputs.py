"""The safety filter's prediction in policies of formats 1 and 2, which must keep their inputs.

No new policy has one. `c/held_inputs.c` does the same.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import casadi as ca
import numpy as np

from ..base.arrays import Array, Mask
from ..plant.calls import call_rows
from ..signals.scaling import LIMIT

if TYPE_CHECKING:
    from .safety_filter import SafetyFilter


@dataclass(frozen=True, eq=False)
class HeldInputs:
    """A model in z, which is the states and then the disturbances, in plant units.

    Attributes:
        names: Of the constraints.
        advance: z one substep later, from (z, u).
        rows: The scaled constraints, at most zero where they hold, from (z, u, z_next).
        known: The entries of z that come from the estimate; the others come from a corner.
        corners: One for each extreme of the unmeasured disturbances, shape (n, n_z).
        backups: The scaled inputs that a plan may head for after its first step, shape (n, n_u).
        margins: The back-off of each row, for noise and integration error.
        substeps: In one interval.
        lookahead: The intervals that are predicted.
        horizon: The steps of a fixed horizon, past which nothing is predicted; otherwise 0.
    """

    names: tuple[str, ...]
    advance: ca.Function
    rows: ca.Function
    known: Mask
    corners: Array
    backups: Array
    margins: Array
    substeps: int
    lookahead: int
    horizon: int

    def advanced(self, z: Array, u: Array) -> Array:
        """Each row of z one interval later, under the input in that row of u."""
        for _ in range(self.substeps):
            z = call_rows(self.advance, z, u)
        return z


class LookAhead:
    """The prediction from one window and its estimate."""

    def __init__(self, safety: "SafetyFilter", window: Array, estimate: Array) -> None:
        prediction, layout = cast(HeldInputs, safety.prediction), safety.window
        self._prediction, self._ports, self._rates = prediction, safety.ports, safety.rates
        z, age = np.where(prediction.known, estimate, prediction.corners), int(layout.age(window))
        for lag in range(min(layout.delay, age), 0, -1):
            z = prediction.advanced(z, np.tile(window[layout.input(lag)], (len(z), 1)))
        self._z, self._steps = z, prediction.lookahead
        if prediction.horizon:
            self._steps = int(np.clip(prediction.horizon - age, 1, prediction.lookahead))

    def rows(self, u: Array) -> Array:
        """Each row at its worst corner, when u is followed by the best plan for that row.

        A plan holds u or heads for a backup. It ends where the model's values do.
        """
        prediction, corners = self._prediction, len(self._z)
        targets = np.repeat([u, *prediction.backups], corners, axis=0)
        z: Array = np.tile(self._z, (len(targets) // corners, 1))
        v = np.tile(u, (len(targets), 1))
        worst = np.full((len(z), len(prediction.margins)), -LIMIT)
        valid = np.ones((len(z), 1), bool)
        for step in range(self._steps):
            raw = self._ports.unscale(v)
            before, z = z, prediction.advanced(z, raw)
            rows = call_rows(prediction.rows, before, raw, z)
            valid &= (np.abs(rows) < LIMIT).all(axis=1, keepdims=True)
            ended = worst if step else LIMIT
            worst = np.where(valid, np.maximum(worst, rows + prediction.margins), ended)
            v = targets.clip(v - self._rates, v + self._rates)
        return np.asarray(worst.reshape(-1, corners, worst.shape[1]).min(axis=0).max(axis=0))
