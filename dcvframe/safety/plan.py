"""A plan of the next inputs, with the back-off that each of its steps needs."""

from typing import NamedTuple, Protocol

import numpy as np

from ..base.arrays import Array, Record
from ..signals.previews import foreseen
from ..signals.scaling import LIMIT
from ..signals.window import Window
from ..tape.routines import routine
from ..tape.tracing import scratch
from .guard import NextStep, Predictor

REACTION = 0.5  # the share of the later inputs' half range that counts against uncertainty
FADING = 0.9  # the share of a back-off that is left a step later, until it is the typical one


class Expectation(Protocol):
    def later_input(self, memory: Record, window: Array, z: Array, last: Array) -> Array:
        """What the policy would do at z after the `last` input. It moves the window on."""


class Plan(NamedTuple):
    """Scaled inputs, the z that they lead to, and the constraints there, in so many `steps`.

    The arrays have room for the whole lookahead.
    """

    u: Array
    z: Array
    rows: Array
    steps: int


class Planner(NamedTuple):
    """For one step of a policy.

    Attributes:
        layout: Of the window in the memory, whose previews foretell disturbances.
        rates: In each step, the largest fall and rise of each input.
        span: The least and the most that each input can be.
        of_model: By step, the first of `Predictor.jacobians` along the plan last linearised.
        of_rows: Likewise the second.
    """

    predictor: Predictor
    layout: Window
    memory: Record
    rates: Array
    span: Array
    of_model: Array
    of_rows: Array

    @staticmethod
    def of(
        predictor: Predictor, layout: Window, memory: Record, rates: Array, span: Array
    ) -> "Planner":
        (steps, _, n_u), n, count = rates.shape, len(memory["estimate"]), len(predictor.guard.names)
        jacobians = scratch(steps, n, n + n_u), scratch(steps, count, 2 * n + n_u)
        return Planner(predictor, layout, memory, rates, span, *jacobians)

    @routine
    def run(self, inputs: Array, steps: int, policy: Expectation | None) -> Plan:
        """Apply the inputs or, with a `policy`, only the first. It ends where the model does."""
        u, window, done = inputs.copy(), self.memory["window"].copy(), 0
        z = np.zeros((len(u) + 1, len(self.memory["estimate"])))
        rows = np.zeros((len(u), len(self.predictor.guard.names)))
        z[0] = self.memory["estimate"]
        for k in range(steps):
            if k > 0:
                wanted = policy.later_input(self.memory, window, z[k], u[k - 1]) if policy else u[k]
                reached = wanted.clip(u[k - 1] - self.rates[k, 0], u[k - 1] + self.rates[k, 1])
                u[k] = reached.clip(self.span[0], self.span[1])
            after, values = self.predictor.after(z[k], u[k])
            if values[0] == LIMIT:
                break
            z[k + 1] = foreseen(self.layout, self.memory["window"], after, k + 1)
            rows[k], done = values[:-1], k + 1
            if values[-1] <= 0:
                break
        return Plan(u, z, rows, done)

    @routine
    def linearise(self, plan: Plan) -> None:
        for k in range(plan.steps):
            self.of_model[k], self.of_rows[k] = self.predictor.jacobians(plan.z[k], plan.u[k])

    @routine
    def derivatives(self, step: int, row: int, by_z: Array) -> Array:
        """Of a row in a step by each scaled input, and in `by_z` by a change made to each z."""
        n, own = by_z.shape[1], self.of_rows[step, row]
        by_u = np.zeros((len(self.rates), self.rates.shape[2]))
        by_z[step + 1] = own[-n:]
        for k in range(step, -1, -1):
            both = by_z[k + 1] @ self.of_model[k]
            if k == step:
                both += own[:-n]
            by_z[k], by_u[k] = both[:n], both[n:] * self.predictor.ports.radius
        return by_u

    @routine
    def margins(self, plan: Plan, first: NextStep) -> Array:
        """Each step's back-off: for the uncertainty that the inputs after the first cannot undo."""
        guard, margins = self.predictor.guard, np.zeros(plan.rows.shape)
        if len(self.memory["errors"]) == 1:
            return margins + first.margins
        self.linearise(plan)
        for row in range(len(guard.names)):
            own, growing = 0.0, True
            for step in range(plan.steps):
                own = np.clip(guard.typical[row], FADING * own, own)
                if growing:
                    uncertainty, reaction = self._uncertainty(plan, step, row)
                    growing = reaction == 0 or reaction <= uncertainty
                    own = np.fmax(own, uncertainty - reaction) if growing else own
                margins[step, row] = guard.margins[row] + own + 2 * first.slack[row]
        return margins

    @routine
    def _uncertainty(self, plan: Plan, step: int, row: int) -> tuple[float, float]:
        """Of a row in a step, and how much of it the later inputs can undo."""
        (guard, observer, _), by_z = self.predictor, scratch(*plan.z.shape)
        by_u, model, reach = self.derivatives(step, row, by_z), observer.model, observer.reach
        to_centre = (model.rest - plan.z[plan.steps]) * (reach > 0)
        seen = self.memory["errors"] @ by_z[0]
        total, variance = seen[0] + np.abs(seen[1:]).sum(), 0.0
        for k in range(1, step + 2):
            variance += observer.added_variance(self.memory, by_z[k])
            # A change that lasts, less the same a step later, is one for a single step.
            pulse = by_z[k] - model.kept * by_z[k + 1] if k <= step else by_z[k]
            total += np.maximum(np.abs(pulse) * reach + pulse * to_centre, 0.0).sum()
        total += guard.for_noise(self.memory, by_z[0], variance)
        return total, REACTION * (np.abs(by_u[1:]) @ (self.span[1] - self.span[0])).sum() / 2
