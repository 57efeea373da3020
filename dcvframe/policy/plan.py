"""Keeping a safe input available later, by a plan that starts as a run of the policy.

Where that run breaks a constraint, its inputs get the least change that keeps them all.
`c/plan.c` does the same.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..base.arrays import Array, Record
from ..signals.observer import Observer
from ..signals.ports import Ports
from ..signals.scaling import LIMIT
from .guard import Guard
from .least_change import least_change

REPAIRS, HALVINGS = 6, 4
GROWTH = 1e-6  # of the back-off from step to step, so that a plan leaves the next one room
SMALL_CHANGE = 0.2  # in scaled inputs; one that later steps can be left to make
REACTION = 0.5  # the share of the later inputs' half range that counts against uncertainty
FADING = 0.9  # the share of a back-off that is left a step later, until it is the typical one
DEFERRAL = 4  # how much more readily the last input changes than the first, to brake no earlier
WIDE = 0.05  # of a constraint's spread; the breach of a wider back-off counts by its share of it
CONCEDED = 1e-4  # a breach of it that is no error of the repair
SOFT, FIRM = 1e-8, 1e-12  # how far a constraint and an input's limit give way


@dataclass(frozen=True, eq=False)
class Plan:
    """Scaled inputs (k, n_u), where they lead (k + 1, n), and the constraints there (k, n_rows)."""

    u: Array
    z: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class Planner:
    """For one step of a policy. `box` is for the first input, and `rates` for each later move.

    `foreseen(z, steps)` sets the disturbances that are known so many steps ahead.
    """

    guard: Guard
    observer: Observer
    ports: Ports
    memory: Record
    box: Array
    rates: Array
    foreseen: Callable[[Array, int], Array]

    def first_input(self, plan: Plan, least: Array) -> tuple[Array, bool, bool]:
        """Of the repaired plan; whether that keeps the limits themselves; and whether it concedes.

        `least` is the next step's back-off. The first input stays if later ones can do the work.
        It concedes part of a wide back-off where keeping all would break another limit later.
        """
        margins = (
            self.margins(plan, least) + GROWTH * np.arange(1, self.guard.lookahead + 1)[:, None]
        )
        repaired = plan
        safe_at_first = self._breach(plan, margins)[:1].max(initial=0) <= GROWTH / 2
        for first in (1, 0) if safe_at_first else (0,):
            repaired = self._repaired(plan, margins, first)
            small = np.abs(repaired.u - plan.u).max() <= SMALL_CHANGE
            if small and self._breach(repaired, margins).max(initial=0) <= GROWTH / 2:
                break
        conceded = (margins[0] > WIDE) & (repaired.rows[:1] + margins[0] > CONCEDED)
        return repaired.u[0], not _broken(repaired), self.guard.concedes and bool(conceded.any())

    def run(self, u: Array, steps: int, then: Callable[[int, Array, Array], Array]) -> Plan:
        """Apply u, and `then(step, z, last input)`. It ends where the run or the model does."""
        inputs, states, rows = [], [self.memory["estimate"]], []
        for step in range(steps):
            if step:
                most = self.rates[step]
                u = then(step, states[-1], u).clip(u - most, u + most).clip(-1, 1)
            raw = self.ports.unscale(u)
            z = self.observer.model.after(states[-1], raw)
            values = self.guard.values(states[-1], raw, z)
            inputs.append(u)
            if values[0] == LIMIT:
                break
            states.append(self.foreseen(z, step + 1))
            rows.append(values[:-1])
            if values[-1] <= 0:
                break
        table = np.reshape(rows, (-1, len(self.guard.names)))
        return Plan(np.array(inputs[: max(1, len(rows))]), np.array(states), table)

    def margins(self, plan: Plan, least: Array) -> Array:
        """Each step's back-off: for the uncertainty that the inputs after the first cannot undo."""
        guard, errors = self.guard, self.memory["errors"]
        margins = np.tile(least, (guard.lookahead, 1))
        if len(errors) == 1:
            return margins
        noise = self.observer.process_noise(self.memory)
        model, reach = self.observer.model, self.observer.reach
        to_centre = (model.rest - plan.z[-1]) * (reach > 0)
        growing, floor = np.ones(len(least), bool), np.zeros(len(least))
        by_u, by_z = self._slopes(plan)
        for step, (inputs, states) in enumerate(zip(by_u, by_z, strict=True)):
            variance = np.einsum("rki,ij,rkj->r", states[:, 1:], noise, states[:, 1:])
            seen = states[:, 0] @ errors.T
            total = guard.for_noise(self.memory, states[:, 0], variance) + seen[:, 0]
            # A change that lasts, less the same a step later, is one for a single step.
            pulses = states[:, 1:] - model.kept * np.pad(states[:, 2:], ((0, 0), (0, 1), (0, 0)))
            worst = (np.abs(pulses) * reach + pulses * to_centre).clip(min=0)
            total += np.abs(seen[:, 1:]).sum(axis=1) + worst.sum(axis=(1, 2))
            reaction = REACTION * np.abs(inputs[:, 1:]).sum(axis=(1, 2))
            growing &= (reaction == 0) | (reaction <= total)
            own = np.where(growing, np.fmax(floor, total - reaction), floor)
            margins[step] = guard.margins + own
            floor = np.clip(guard.typical, guard.concedes * FADING * own, own)
        return margins

    def _slopes(self, plan: Plan) -> tuple[Array, Array]:
        """Of each step's rows by each step's scaled input, and by a change made to each z."""
        (steps, count), n = plan.rows.shape, plan.z.shape[1]
        radius = np.subtract(self.ports.upper_bounds, self.ports.lower_bounds) / 2
        by_u, by_z = (
            np.zeros((steps, count, steps, len(radius))),
            np.zeros((steps, count, steps + 1, n)),
        )
        for step in reversed(range(steps)):
            z, raw = plan.z[step], self.ports.unscale(plan.u[step])
            own = self.guard.slopes(z, raw, plan.z[step + 1])
            by_z[step, :, step], by_u[step, :, step], by_z[step, :, step + 1] = own
            back = by_z[:, :, step + 1] @ self.observer.model.linearised(z, raw)[1]
            by_z[:, :, step] += back[..., :n]
            by_u[:, :, step] += back[..., n:]
        return by_u * radius, by_z

    def _repaired(self, plan: Plan, margins: Array, first: int) -> Plan:
        """By Gauss-Newton steps in the inputs from step `first` on.

        Where the back-off is out of reach, no limit itself is given up to come nearer to it.
        """
        for _ in range(REPAIRS):
            before = self._breach(plan, margins)
            if before.max(initial=0) <= GROWTH / 2 or len(plan.u) <= first:
                break
            change = self._change(plan, margins, first)
            for share in 0.5 ** np.arange(HALVINGS):
                u = plan.u + share * change
                tried = self.run(u[0].clip(*self.box), len(u), lambda step, *_, u=u: u[step])
                no_worse = not self.guard.concedes or _broken(tried) <= _broken(plan)
                fit = len(tried.rows) == len(plan.rows) and no_worse
                if fit and (self._breach(tried, margins) ** 2).sum() < (before**2).sum():
                    plan = tried
                    break
            else:
                break
        return plan

    def _change(self, plan: Plan, margins: Array, first: int) -> Array:
        (steps, n_u), u = plan.u.shape, plan.u.ravel()
        low, high = np.hstack([self.box, np.tile([[-1], [1]], (steps - 1) * n_u)])
        unit, rates = np.eye(len(u)), self.rates[1:steps].ravel()
        moves = unit[n_u:] - unit[:-n_u]
        weights = self._weights(margins[:steps]).ravel()
        slopes = weights[:, None] * self._slopes(plan)[0].reshape(-1, len(u))
        normals = np.vstack([slopes, unit, -unit, moves, -moves])
        values = weights * (plan.rows + margins[:steps]).ravel(), u - high, low - u
        offsets = np.concatenate([*values, moves @ u - rates, -moves @ u - rates])
        normals[:, : first * n_u] = 0
        softness = np.where(np.arange(len(offsets)) < plan.rows.size, SOFT, FIRM)
        most = most_active(self.guard.lookahead, n_u)
        ease = np.repeat(1 + DEFERRAL * np.arange(steps) / self.guard.lookahead, n_u)
        change = ease * least_change(normals * ease, offsets, softness, most)
        return cast(Array, change.reshape(steps, n_u))

    def _breach(self, plan: Plan, margins: Array) -> Array:
        own = margins[: len(plan.rows)]
        return np.asarray(self._weights(own) * (plan.rows + own).clip(min=0))

    def _weights(self, margins: Array) -> Array:
        """So that a little more of a wide back-off does not use up all of a narrow one."""
        return WIDE / np.fmax(self.guard.concedes * margins, WIDE)


def most_active(lookahead: int, n_u: int) -> int:
    """How many limits can shape one change of a plan."""
    return min(lookahead * (n_u + 2), 96)


def _broken(plan: Plan) -> float:
    """The sum of the squared violations of the limits themselves."""
    return float((plan.rows.clip(min=0) ** 2).sum())
