"""The constraints that the safety filter expects from the estimate. `c/guard.c` does the same."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array, Record
from ..plant.calls import call
from ..signals.observer import NOISE, OLD, Observer
from ..signals.ports import Ports
from ..signals.scaling import LIMIT
from ..signals.step_model import value_and_slopes, with_slopes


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
        concedes: Whether a plan's back-off fades, and gives way to narrower ones and to the limits
            themselves. Only policies of formats 3 and 4 keep all back-offs alike.
    """

    names: tuple[str, ...]
    rows: ca.Function
    margins: Array
    typical: Array
    sigmas: float
    lookahead: int
    horizon: int
    concedes: bool = True

    @functools.cached_property
    def sloped_rows(self) -> ca.Function:
        return with_slopes(self.rows)

    def values(self, z: Array, raw: Array, z_next: Array) -> Array:
        """`rows`, with `LIMIT` for all if a constraint has no value."""
        rows = call(self.rows, z, raw, z_next)
        return rows if (np.abs(rows[:-1]) < LIMIT).all() else np.full(len(rows), LIMIT)

    def slopes(self, z: Array, raw: Array, z_next: Array) -> list[Array]:
        """The constraints' derivatives by each of the three arguments."""
        table = value_and_slopes(self.sloped_rows, z, raw, z_next)[1][:-1]
        return np.split(table, [len(z), len(z) + len(raw)], axis=1)

    def for_noise(self, memory: Record, by_z: Array, variance: Array) -> Array:
        """The back-off of rows with these derivatives by z, and this variance from later steps."""
        own = np.einsum("ri,kij,rj->kr", by_z, memory["spreads"], by_z)
        old = np.sqrt(own[OLD:].sum(axis=0).clip(min=0))
        return np.asarray(self.sigmas * np.sqrt((own[NOISE] + variance).clip(min=0)) + old)


class NextStep:
    """The constraints at the next instant, for the worst that the present can be.

    Which corner of the bounded errors is worst is judged under the scaled input u.
    """

    def __init__(
        self, guard: Guard, observer: Observer, ports: Ports, memory: Record, u: Array
    ) -> None:
        self._guard, self._model, self._ports = guard, observer.model, ports
        z, raw, errors = memory["estimate"], ports.unscale(u), memory["errors"][1:]
        if len(errors):
            z = z + memory["errors"][0]
        z_next, slopes = observer.model.linearised(z, raw)
        by_z, _, by_next = guard.slopes(z, raw, z_next)
        by_z = by_z + by_next @ slopes[:, : len(z)]
        variance = np.einsum("ri,ij,rj->r", by_next, observer.process_noise(memory), by_next)
        self.margins = guard.margins + guard.for_noise(memory, by_z, variance)
        offsets = np.where(by_z @ errors.T > 0, 1, -1) @ errors
        self._corners = [*(z + offsets), *(z - offsets)] if len(errors) else [z]

    def rows(self, u: Array) -> Array:
        raw = self._ports.unscale(u)
        found = [self._guard.values(z, raw, self._model.after(z, raw)) for z in self._corners]
        return np.asarray(np.fmin(np.max(found, axis=0)[:-1] + self.margins, LIMIT))
