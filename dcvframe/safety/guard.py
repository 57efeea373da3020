"""The constraints that the safety filter expects from the estimate."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array, Record
from ..estimation.observer import NOISE, OLD, Observer
from ..signals.ports import Ports
from ..signals.scaling import LIMIT
from ..tape.routines import routine
from ..tape.tracing import equation, linearised, roundoff, scratch


@dataclass(frozen=True, eq=False)
class Guard:
    """The constraints, in the observer's z.

    Attributes:
        rows: From (z, u, z_next): the scaled constraints, at most zero where they hold, and last a
            value that is at most zero where the run stops.
        margins: Each one's back-off for the integration error.
        typical: Its back-off for uncertainty, once the estimate has settled.
        sigmas: The back-off for noise, in standard deviations.
        lookahead: The intervals that are planned.
        horizon: The steps of a fixed horizon, past which nothing is planned; otherwise 0.
        priorities: Of the constraints; None if they are all alike.
        sizes: What each was divided by; None in a policy of an earlier format.
    """

    names: tuple[str, ...]
    rows: ca.Function
    margins: Array
    typical: Array
    sigmas: float
    lookahead: int
    horizon: int
    priorities: Array | None = None
    sizes: Array | None = None

    @property
    def weights(self) -> Array:
        """The priorities, with 1 for the lowest."""
        given = np.ones(len(self.names)) if self.priorities is None else self.priorities
        return np.asarray(given / given.min())

    @routine
    def values(self, z: Array, raw: Array, z_next: Array) -> Array:
        """`rows`, with `LIMIT` for all if a constraint has no value."""
        rows = equation(self.rows, z, raw, z_next)
        return np.where((np.abs(rows[:-1]) < LIMIT).all(), rows, LIMIT)

    @routine
    def for_noise(self, memory: Record, by_z: Array, variance: float) -> float:
        """The back-off of a row with this derivative by z, and this variance from later steps."""
        covariances = memory["covariances"]
        old = by_z @ covariances[OLD] @ by_z if len(covariances) > OLD else 0.0
        noise = by_z @ covariances[NOISE] @ by_z + variance
        return float(self.sigmas * np.sqrt(max(noise, 0.0)) + np.sqrt(max(old, 0.0)))


class Predictor(NamedTuple):
    """One interval of the observer's model under a scaled input, with the guard's constraints."""

    guard: Guard
    observer: Observer
    ports: Ports

    @routine
    def after(self, z: Array, u: Array) -> tuple[Array, Array]:
        """The next z, and the guard's values."""
        raw = self.ports.unscale(u)
        z_next = self.observer.model.after(z, raw)
        return z_next, self.guard.values(z, raw, z_next)

    @routine
    def jacobians(self, z: Array, u: Array) -> tuple[Array, Array]:
        """Of the next z by z and the raw input, and of the constraints by these and the next z."""
        raw = self.ports.unscale(u)
        z_next, of_model = self.observer.model.linearised(z, raw)
        return of_model, linearised(self.guard.rows, z, raw, z_next)[1][:-1]


class NextStep(NamedTuple):
    """The constraints at the next instant, for the worst that the present can be.

    Attributes:
        corners: Of the bounded errors around z, by rows.
        margins: Each constraint's back-off.
        slack: The part of it that rounding may use.
        back_offs: The margins with about what the corners add, to explain a step.
    """

    predictor: Predictor
    corners: Array
    margins: Array
    slack: Array
    back_offs: Array

    @routine
    def rows(self, u: Array) -> Array:
        worst: Array = np.full(len(self.margins), -np.inf)
        for corner in range(len(self.corners)):
            worst = np.maximum(worst, self.predictor.after(self.corners[corner], u)[1][:-1])
        return np.minimum(worst + self.margins, LIMIT)


@routine
def next_step(predictor: Predictor, memory: Record, u: Array) -> NextStep:
    """Which corner of the bounded errors is worst is judged under the scaled input u."""
    (guard, observer, _), errors = predictor, memory["errors"][1:]
    z = memory["estimate"] + memory["errors"][0] if len(errors) else memory["estimate"]
    of_model, of_rows = predictor.jacobians(z, u)
    n, count = len(z), len(of_rows)
    by_next = of_rows[:, -n:]
    by_z = of_rows[:, :n] + (by_next @ of_model)[:, :n]
    sizes = np.maximum(np.abs(by_z), np.abs(by_next)) @ np.abs(z)
    slack = roundoff() * (1 + observer.model.substeps**0.5 * sizes)
    margins = scratch(count)
    for row in range(count):
        variance = observer.added_variance(memory, by_next[row])
        margins[row] = guard.margins[row] + guard.for_noise(memory, by_z[row], variance)
    if not len(errors):
        return NextStep(predictor, z[None], margins + 2 * slack, slack, margins)
    effects = by_z @ errors.T
    offsets = np.where(effects > 0, 1.0, -1.0) @ errors
    whole = margins + by_z @ memory["errors"][0] + np.abs(effects).sum(axis=1)
    corners = np.concatenate([z + offsets, z - offsets])
    return NextStep(predictor, corners, margins + 2 * slack, slack, whole)
