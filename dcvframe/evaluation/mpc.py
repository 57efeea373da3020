"""A baseline that a real plant could run: solving the optimal control problem at every step."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..plant.calls import call
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, nominal_scenario, remainder
from ..plant.trajectory import Trajectory
from ..policy.online_solver import Status
from ..policy.policy import Decision
from ..signals.estimator import build_estimator, hidden_state
from ..signals.window import Window
from ..solving.accuracy import solve_from
from ..solving.multistart import find_optima
from ..solving.ocp_solver import OCPSolver


class NominalMPC:
    """Takes the latest measurements for the state, and unmeasured disturbances as nominal.

    Where a solve fails it goes on with its last plan, and reports NO_ROOT.
    """

    def __init__(self, plant: Plant, solver: OCPSolver, window: Window, starts: int) -> None:
        self._plant, self._solver, self.window, self._starts = plant, solver, window, range(starts)
        if reason := hidden_state(plant, window):
            raise DCVError(f"MPC needs the whole state, but {reason}. Set evaluation.mpc=false.")
        self._estimator = build_estimator(plant, window)
        self.reset()

    def reset(self) -> None:
        self._step = 0
        self._plan: Trajectory | None = None

    def step(self, y: Array) -> Decision:
        plant, plan = self._plant, self._plan
        x, d = np.split(call(self._estimator, self.window.first(y)), [len(plant.states)])
        expected = Scenario(x, np.tile(d, (plant.horizon.steps, 1)), nominal_scenario(plant).noise)
        ahead = remainder(plant, expected, self._step, x)
        if plan is None:
            modes = find_optima(plant, self._solver, ahead, self._starts, all_modes=False).modes
            solved = modes[0].trajectory if modes else None
        else:
            plan = plan.part(min(1, plan.steps - 1), plan.steps)
            solved = solve_from(plant, self._solver, ahead, plan).trajectory
        self._plan, self._step = solved or plan, self._step + 1
        u = self._plan.u[0] if self._plan else plant.input_bounds.mean(axis=0)
        return Decision(u, Status.ROOT if solved else Status.NO_ROOT, 0.0, filtered=False)
