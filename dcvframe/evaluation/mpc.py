"""What a real plant could attain: solving the optimal control problem again at every step."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario, nominal_scenario, remainder
from ..plant.trajectory import Trajectory
from ..policy.arguments import Previews
from ..policy.decision import Decision
from ..policy.policy import Policy, for_workers, overruled
from ..policy.status import Status
from ..signals.previews import foreseen
from ..solving.accuracy import solve_from
from ..solving.multistart import find_optima
from ..solving.ocp_solver import OCPSolver

_AS_PLANNED = 1e-6  # of a variable's size

_CLOSE = 0.4  # the work of a solve from the last plan, in usual solves


def seconds_for_a_run(plant: Plant, solve_seconds: float) -> float:
    """Of counted work."""
    return max(_CLOSE * plant.horizon.steps * solve_seconds, 1e-9)


class MPC:
    """The policy's estimator and safety filter, with a solve of the `known` plant for its DCV.

    Disturbances are expected to follow any preview and then to stay as they are, and `varying`
    ones at their nominal values.
    Where a solve fails it goes on with its last plan, and reports NO_ROOT.
    """

    def __init__(self, known: Plant, solver: OCPSolver, policy: Policy, starts: int) -> None:
        self._known, self._solver, self._starts = known, solver, range(starts)
        self._policy, self.window = for_workers(policy), policy.window
        self._first_plans: dict[bytes, Trajectory | None] = {}
        self.reset()

    def reset(self) -> None:
        self._policy.reset()
        self._step, self._solved = 0, False
        self._d: Array = np.empty(0)
        self._plan: Trajectory | None = None

    def step(self, y: Array, *, preview: Previews | None = None) -> Decision:
        decision = overruled(self._policy, y, preview, self._first_input)
        self._step += 1
        if decision.status is Status.NO_SAFE_INPUT:
            return decision
        own = Status.FILTERED if decision.filtered else Status.ROOT
        return replace(decision, status=own if self._solved else Status.NO_ROOT, residual=0.0)

    def _first_input(self, window: Array) -> Array:
        plant, plan, nominal = self._known, self._plan, nominal_scenario(self._known)
        x, d = np.split(self._policy.law.features.estimate(window)[0], [len(plant.states)])
        varying = np.array([each.varying for each in plant.disturbances], bool)
        expected = Scenario(x, np.where(varying, nominal.d, d), nominal.noise)
        ahead = remainder(plant, expected, min(self._step, nominal.steps - 1), x)
        ahead.d[0], layout = d, self._policy.law.features.window
        for _, row, count in layout.previews:
            told = [foreseen(layout, window, np.append(x, d), k + 1)[row] for k in range(count)]
            column, end = row - len(x), count + 1 if varying[row - len(x)] else ahead.steps
            ahead.d[1:end, column] = np.pad(told, (0, ahead.steps), "edge")[: len(ahead.d[1:end])]
        if plan is None:
            solved = self._first_plan(ahead)
        elif self._is_as_planned(plan := plan.part(min(1, plan.steps - 1), plan.steps), ahead):
            solved = plan
        else:
            solved = solve_from(plant, self._solver, ahead, plan).trajectory
        self._plan, self._solved, self._d = solved or plan, bool(solved), ahead.d
        return np.asarray(self._plan.u[0] if self._plan else plant.input_bounds.mean(axis=0))

    def _first_plan(self, ahead: Scenario) -> Trajectory | None:
        """From every start. Batches often begin alike, and then share it."""
        if (key := ahead.x0.tobytes() + ahead.d.tobytes()) not in self._first_plans:
            found = find_optima(self._known, self._solver, ahead, self._starts, all_modes=False)
            self._first_plans[key] = found.modes[0].trajectory if found.modes else None
        return self._first_plans[key]

    def _is_as_planned(self, plan: Trajectory, ahead: Scenario) -> bool:
        """Then the rest of the plan is optimal, until an infinite horizon's end comes near."""
        horizon = self._known.horizon
        return bool(
            self._solved
            and (horizon.kind != "infinite" or plan.steps > 0.8 * horizon.steps)
            and np.allclose(ahead.x0, plan.x[0], rtol=0, atol=_AS_PLANNED * scales(self._known).x)
            and np.allclose(ahead.d[: len(self._d) - 1], self._d[1:], rtol=_AS_PLANNED, atol=0)
        )
