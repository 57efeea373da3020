"""What the safety filter expects of the plant: each constraint's excess under an input."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..plant.calls import call_rows
from ..signals.ports import Ports
from ..signals.window import Window

LIMIT = 1e6


@dataclass(frozen=True, eq=False)
class Prediction:
    """A model in z, which is the states and then the disturbances, in plant units.

    Attributes:
        names: Of the constraints.
        advance: z one substep later, from (z, u).
        rows: The scaled constraints, at most zero where they hold, from (z, u, z_next).
        reader: z is `reader @ y` plus a corner, shape (n_z, n_y).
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
    reader: Array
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


class Outlook:
    """The prediction from one window."""

    def __init__(
        self, prediction: Prediction, ports: Ports, layout: Window, window: Array, rates: Array
    ) -> None:
        self._prediction, self._ports, self._rates = prediction, ports, rates
        with np.errstate(all="ignore"):
            z: Array = prediction.corners + prediction.reader @ window[layout.measurement(0)]
        for lag in range(min(layout.delay, int(window[-1])) if layout.delay else 0, 0, -1):
            z = prediction.advanced(z, np.tile(window[layout.input(lag)], (len(z), 1)))
        self._z, self._steps = z, prediction.lookahead
        if prediction.horizon:
            self._steps = int(np.clip(prediction.horizon - window[-1], 1, prediction.lookahead))

    def excess(self, u: Array) -> Array:
        """Each row at its worst corner, when u is followed by the best plan for that row.

        A plan holds u or heads for a backup. It ends where the model's values do.
        """
        prediction, corners = self._prediction, len(self._z)
        targets = np.repeat([u, *prediction.backups], corners, axis=0)
        z: Array = np.tile(self._z, (len(targets) // corners, 1))
        v = np.tile(u, (len(targets), 1))
        worst, valid = (
            np.full((len(z), len(prediction.margins)), -LIMIT),
            np.ones((len(z), 1), bool),
        )
        for step in range(self._steps):
            raw = self._ports.unscale(v)
            before, z = z, prediction.advanced(z, raw)
            rows = call_rows(prediction.rows, before, raw, z)
            valid &= (np.abs(rows) < LIMIT).all(axis=1, keepdims=True)
            ended = worst if step else LIMIT
            worst = np.where(valid, np.maximum(worst, rows + prediction.margins), ended)
            v = targets.clip(v - self._rates, v + self._rates)
        return np.asarray(worst.reshape(-1, corners, worst.shape[1]).min(axis=0).max(axis=0))

    def violation(self, u: Array) -> float:
        return float(self.excess(u).clip(min=0).sum())
