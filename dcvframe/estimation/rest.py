"""The first estimate for a plant that is taken over at rest."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array, Mask
from ..plant.periods import wrapped
from ..tape.routines import routine
from ..tape.tracing import by_precision, linearised
from .step_model import StepModel

_ITERATIONS = 6
_PLAUSIBLE = 4.0  # standard deviations
_EXACT = 1e-10, 1e-5  # of a condition's first variance, in double and in single precision


@dataclass(frozen=True, eq=False)
class Rest:
    """The likeliest z that gives the readings and that the applied input leaves where it is.

    Attributes:
        variances: Of each entry of z beforehand, in rows that are tried in turn: first the declared
            disturbances are to explain the rest, and then also the errors of the model.
        moving: 1 for each entry that the model moves.
        noise: Each sensor's variance, and `periods` its period.
    """

    variances: Array
    moving: Array
    noise: Array
    periods: Array

    @routine
    def found(
        self, model: StepModel, sense: ca.Function, start: Array, u: Array, y: Array, used: Mask
    ) -> tuple[Array, Array, bool]:
        """With its covariance, and whether it is plausible."""
        spread: Array = np.zeros((len(start), len(start)))
        z, worst = start.copy(), np.inf
        for k in range(len(self.variances)):
            if not worst < _PLAUSIBLE**2:
                z, spread, worst = self._fitted(model, sense, start, u, y, used, self.variances[k])
        return z, spread, bool(worst < _PLAUSIBLE**2 and np.isfinite(z).all())

    @routine
    def _fitted(
        self,
        model: StepModel,
        sense: ca.Function,
        start: Array,
        u: Array,
        y: Array,
        used: Mask,
        variances: Array,
    ) -> tuple[Array, Array, float]:
        """By Gauss-Newton steps. The last result is the largest squared miss, in deviations."""
        z, n, worst = start.copy(), len(start), 0.0
        spread = np.zeros((n, n))
        counts = np.concatenate([self.moving, used])
        noise = np.concatenate([np.zeros(n), self.noise])
        for _ in range(_ITERATIONS):
            after, by_z = model.linearised(z, u)
            values, by_sensor = linearised(sense, z)
            rows = np.concatenate([by_z[:, :n], by_sensor])
            misses = np.concatenate([z - after, wrapped(y - values, self.periods)])
            spread[:], move, worst = 0.0, start - z, 0.0
            for i in range(n):
                rows[i, i] -= 1
                spread[i, i] = variances[i]
            for k in range(len(rows)):
                along = rows[k] @ spread
                least = by_precision(*_EXACT) * (rows[k] ** 2 @ variances)
                variance = max(along @ rows[k], 0.0) + noise[k] + least
                if counts[k] != 0 and variance > 0:
                    miss = misses[k] - rows[k] @ move
                    worst = max(worst, miss**2 / variance)
                    move += along * (miss / variance)
                    spread -= np.outer(along / variance, along)
            z += move
        return z, spread, worst
