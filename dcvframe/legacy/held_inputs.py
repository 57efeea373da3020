"""The safety filter of policy format 1, which predicts with held inputs and has no estimator."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array, Mask, Record
from ..safety.nearest import least_unsafe, nearest_safe
from ..safety.safety_filter import Request, SafetyFilter
from ..signals.features import estimate_at
from ..signals.scaling import LIMIT
from ..tape.routines import routine
from ..tape.tracing import by_precision, equation

_ROUNDOFF = 0.0, 1e-5  # of a row, in double and in single precision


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

    @routine
    def after(self, z: Array, raw: Array) -> Array:
        for _ in range(self.substeps):
            z = equation(self.advance, z, raw)
        return z


@dataclass(frozen=True, eq=False)
class HeldInputsFilter(SafetyFilter):
    prediction: Any  # HeldInputs, or None where only the rates are left

    @functools.cached_property
    def candidates(self) -> Array:
        usual = SafetyFilter(self.ports, self.window, self.rates, None).candidates
        return np.vstack([usual[:2], self.prediction.backups, usual[2:]])

    @routine
    def apply(self, memory: Record, _: Any, policy: Any, request: Request) -> tuple[Array, bool]:
        model, (wanted, box, _, _) = self.prediction, request
        start, window = wanted.clip(box[0], box[1]), memory["window"]
        if not model:
            return start, True
        z = np.where(model.known, estimate_at(policy.features, window), model.corners)
        age = self.window.age(window)
        for lag in list(range(self.window.delay, 0, -1)):
            for corner in range(len(z)):
                if age >= lag:
                    z[corner] = model.after(z[corner], window[self.window.input(lag)])
        steps = int(np.clip(model.horizon - age if model.horizon else np.inf, 1, model.lookahead))
        ahead = _LookAhead(self, z, steps, by_precision(*_ROUNDOFF))
        u, safe = nearest_safe(ahead, wanted, start, box, self.candidates)
        return u if safe else least_unsafe(ahead, np.ones(len(model.names)), wanted, box), safe


class _LookAhead(NamedTuple):
    """The prediction from the present z in each corner."""

    safety: HeldInputsFilter
    corners: Array
    steps: int
    slack: Any

    @routine
    def rows(self, u: Array) -> Array:
        """Each row at its worst corner, when u is followed by the best plan for that row."""
        model = self.safety.prediction
        targets = np.concatenate([u[None], model.backups])
        worst = np.full(len(model.margins), -LIMIT)
        for corner in range(len(self.corners)):
            best = np.full(len(model.margins), LIMIT)
            for plan in range(len(targets)):
                best = np.minimum(best, self._along(self.corners[corner], u, targets[plan]))
            worst = np.maximum(worst, best)
        return worst

    @routine
    def _along(self, z: Array, u: Array, target: Array) -> Array:
        """Each row's worst as the input heads for the target. It ends where the model does."""
        model, rates = self.safety.prediction, self.safety.rates
        worst = np.full(len(model.margins), -LIMIT)
        for step in range(self.steps):
            before, raw = z, self.safety.ports.unscale(u)
            z = model.after(z, raw)
            rows = equation(model.rows, before, raw, z)
            if not (np.abs(rows) < LIMIT).all():
                return np.where(step > 0, worst, LIMIT)
            worst = np.maximum(worst, rows + model.margins + 2 * self.slack)
            u = target.clip(u - rates, u + rates)
        return worst
