"""Keeping a safe input available later: the least change of a plan that keeps its constraints."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..tape.routines import routine
from ..tape.tracing import by_precision, scratch
from .guard import NextStep
from .least_change import FIRM, least_change
from .plan import Plan, Planner

_REPAIRS, _HALVINGS = 6, 4
_GROWTH = 1e-6  # of the back-off from step to step, so that a plan leaves the next one room
_SMALL_CHANGE = 0.2  # in scaled inputs; one that later steps can be left to make
_DEFERRAL = 4  # how much more readily the last input changes than the first, to brake no earlier
_WIDE = 0.05  # of a constraint's scale; the breach of a wider back-off counts by its share of it
_TOLERATED = 1e-4  # a breach of it that is an error of the repair, and no choice
_SOFT = 1e-8, 1e-7  # how far a constraint gives way, in double and in single precision


def most_active(lookahead: int, n_u: int) -> int:
    """How many limits can shape one change of a plan."""
    return min(lookahead * (n_u + 2), 96)


@routine
def first_input(
    planner: Planner, plan: Plan, now: NextStep, box: Array
) -> tuple[Array, bool, bool]:
    """Of the repaired plan; whether that keeps the limits; and whether it cuts into a back-off.

    The first input stays if later ones can do the work. Part of a wide back-off is given up where
    keeping all of it would break another limit later.
    """
    later = np.arange(1.0, len(plan.u) + 1)[:, None]
    margins = planner.margins(plan, now) + (_GROWTH + now.slack) * later
    # So that a little more of a wide back-off does not use up all of a narrow one.
    weights = planner.predictor.guard.weights * _WIDE / np.maximum(margins, _WIDE)
    repair = _Repair(planner, box, margins, weights, now.slack)
    repaired = plan
    for fixed in range(int(repair.breach(plan, 1)[0] <= _GROWTH / 2), -1, -1):
        repaired = repair.repaired(plan, fixed)
        small = np.abs(repaired.u - plan.u).max() <= _SMALL_CHANGE
        if small and repair.breach(repaired, len(plan.u))[0] <= _GROWTH / 2:
            break
    cut = (margins[0] > _WIDE) & (repaired.rows[0] + margins[0] > _TOLERATED)
    planner.memory["plan"], planner.memory["back_offs"] = repaired.u, margins
    return repaired.u[0], repair.broken(repaired) <= 0, repaired.steps > 0 and bool(cut.any())


class _Repair(NamedTuple):
    """`box` is for the first input. By step and row, each back-off has a weight."""

    planner: Planner
    box: Array
    margins: Array
    weights: Array
    slack: Array

    @routine
    def breach(self, plan: Plan, steps: int) -> tuple[float, float]:
        """The largest breach of a back-off in the first steps, and the sum of their squares."""
        most, squares = 0.0, 0.0
        for k in range(min(steps, plan.steps)):
            own = self.weights[k] * np.maximum(plan.rows[k] + self.margins[k] - self.slack / 2, 0.0)
            most, squares = max(most, own.max()), squares + own @ own
        return most, squares

    @routine
    def broken(self, plan: Plan) -> float:
        """The sum of the squared violations of the limits themselves, by their priorities."""
        weights = self.planner.predictor.guard.weights
        return float(((weights * np.maximum(plan.rows, 0.0)) ** 2).sum())

    @routine
    def repaired(self, plan: Plan, fixed: int) -> Plan:
        """By Gauss-Newton steps in the inputs after the first `fixed` ones.

        Where the back-off is out of reach, no limit itself is given up to come nearer to it.
        """
        steps, n_u = plan.u.shape
        for _ in range(_REPAIRS):
            most, before = self.breach(plan, steps)
            if most <= _GROWTH / 2 or plan.steps <= fixed:
                break
            self.planner.linearise(plan)
            rows = _Linearised(self, plan, fixed)
            change = rows.change(least_change(rows, plan.u.size, most_active(steps, n_u)))
            improved = False
            for _ in range(_HALVINGS):
                u = plan.u + change
                u[0] = u[0].clip(self.box[0], self.box[1])
                tried = self.planner.run(u, plan.steps, None)
                fit = tried.steps == plan.steps and self.broken(tried) <= self.broken(plan)
                if fit and self.breach(tried, steps)[1] < before:
                    plan, improved = tried, True
                    break
                change /= 2
            if not improved:
                break
        return plan


class _Linearised(NamedTuple):
    """In each step: the constraints, and then each input's bounds and rates, up and down."""

    repair: _Repair
    plan: Plan
    fixed: int

    def change(self, v: Array) -> Array:
        """Of the inputs, of which the later ones change more readily, and held ones not at all."""
        steps, span = len(self.plan.u), self.repair.planner.span
        readiness = (1 + _DEFERRAL * np.arange(steps) / steps)[:, None]
        change: Array = readiness * v.reshape(steps, -1) * (span[0] < span[1])
        return change

    @routine
    def values(self, v: Array) -> Array:
        (planner, box, margins, weights, _), plan = self.repair, self.plan
        change, n, count = self.change(v), plan.z.shape[1], margins.shape[1]
        u = plan.u + change
        values = scratch(len(u), count + 4 * u.shape[1])
        values[:], moved = -1.0, np.zeros(planner.of_rows.shape[2])  # z, the input, the next z
        for k in range(plan.steps):
            moved[:n], moved[n:-n] = moved[-n:], change[k] * planner.predictor.ports.radius
            moved[-n:] = planner.of_model[k] @ moved[:-n]
            rows = plan.rows[k] + planner.of_rows[k] @ moved + margins[k]
            move, most = u[k] - u[max(k - 1, 0)], planner.rates[k]
            ends = np.where(k > 0, planner.span, box)
            limits = u[k] - ends[1], ends[0] - u[k], move - most[1], -move - most[0]
            values[k] = np.concatenate([weights[k] * rows, *limits])
        return values.ravel()

    @routine
    def normal(self, row: int) -> tuple[Array, float]:
        count, n_u = self.repair.margins.shape[1], self.plan.u.shape[1]
        step, own = row // (count + 4 * n_u), row % (count + 4 * n_u)
        normal = np.zeros(self.plan.u.shape)
        if own < count:
            by_u = self.repair.planner.derivatives(step, own, scratch(*self.plan.z.shape))
            normal[:] = self.repair.weights[step, own] * by_u
        else:
            kind, i = (own - count) // n_u, (own - count) % n_u
            normal[step, i] = -1.0 if kind % 2 else 1.0
            if kind > 1 and step > 0:
                normal[step - 1, i] = -normal[step, i]
        for k in range(self.fixed):
            normal[k] = 0.0
        softness = by_precision(*_SOFT) if own < count else by_precision(*FIRM)
        return self.change(normal).ravel(), softness
