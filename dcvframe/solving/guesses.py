"""The numbered first guesses, and a quick look at whether any of them has a chance."""

from collections.abc import Sequence

import numpy as np

from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario, random_stream
from ..plant.simulation import simulate
from ..plant.trajectory import Trajectory, violations
from .accuracy import solve_roughly
from .ocp_solver import OCPSolver, SolveStatus

_FIRST_STEPS = 8


def first_guess(plant: Plant, scenario: Scenario, start: int) -> Trajectory:
    """The guess with the number `start`."""
    low, high = plant.input_bounds
    # Start 0 is off centre, since the centre of a symmetric problem can be a saddle point.
    share = {0: 0.48, 1: 0.0, 2: 1.0}.get(start, random_stream(0, "start", start).random(len(low)))
    u = low + share * (high - low)
    if start > 0:
        run, _ = simulate(plant, scenario, lambda step, x: u, tolerance=1e-6)
        if run.steps:
            limit = 100 * scales(plant).x  # an unstable plant's run is of no use beyond this
            x = np.clip(np.clip(run.x, -limit, limit), *plant.state_bounds)
            return Trajectory(run.t, x, run.u, run.costs)
    duration = scenario.steps * plant.horizon.dt
    return Trajectory(np.array([0, duration]), np.tile(scenario.x0, (2, 1)), u[None], np.zeros(1))


def early_infeasibility(
    plant: Plant, solver: OCPSolver, scenario: Scenario, nearby: Sequence[Trajectory]
) -> str:
    """Why even the first few steps are infeasible, if they are. This is far quicker to show."""
    constrained = plant.path_names or np.isfinite(plant.state_bounds).any()
    open_ended = plant.horizon.kind != "free" and not plant.terminal_names
    if not (constrained and open_ended) or scenario.steps < 4 * _FIRST_STEPS:
        return ""
    opening = Scenario(scenario.x0, scenario.d[:_FIRST_STEPS], scenario.noise[:_FIRST_STEPS])
    held = [np.tile(bound, (_FIRST_STEPS, 1)) for bound in plant.input_bounds]
    for inputs in [each.u for each in nearby] + held:
        run, finished = simulate(plant, opening, lambda k, x, u=inputs: u[min(k, len(u) - 1)], 1e-6)  # type: ignore[misc]
        if finished and not any(violations(plant, opening, run).values()):
            return ""
    # From both ends of the input range, since the verdict is local.
    for start in (2, 1):
        guess = first_guess(plant, opening, start)
        solution = solve_roughly(plant, solver, opening, guess, close=False)
        if solution.status is not SolveStatus.INFEASIBLE:
            return ""
    return f"{solution.message} within {_FIRST_STEPS} steps"
