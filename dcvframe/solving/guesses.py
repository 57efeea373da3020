"""The numbered first guesses, and a quick look at whether any of them has a chance."""

from collections.abc import Callable, Sequence

import numpy as np

from ..base.arrays import Array
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario, random_stream
from ..plant.simulation import simulate
from ..plant.trajectory import Trajectory, worst_violation
from .accuracy import solve_roughly
from .ocp_solver import OCPSolver, SolveStatus

_FIRST_STEPS = 8
_TRIES = 6


def first_guess(plant: Plant, scenario: Scenario, start: int) -> Trajectory:
    """The guess with the number `start`."""
    low, high = plant.input_bounds if start in (1, 2) else scales(plant).u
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


def nearest_to_feasible(
    plant: Plant, scenario: Scenario, nearby: Sequence[Trajectory]
) -> tuple[Trajectory | None, float]:
    """Of a few simulated runs, the one with the least violation, and that amount.

    A solver's verdict of infeasibility is local, and these look elsewhere: the inputs of `nearby`
    optima, constant inputs, and inputs that switch once between two corners of their range.
    """
    (low, high), rng = scales(plant).u, random_stream(0, "feasibility")
    n, steps = len(low), np.arange(scenario.steps)[:, None]
    shares = [np.zeros((1, n)), np.ones((1, n)), *rng.random((_TRIES, 1, n))]
    corners = rng.random((_TRIES, n)) < 0.5
    shares += [
        (steps < share * scenario.steps) ^ corner ^ flip
        for share, corner in zip((np.arange(_TRIES) + 0.5) / _TRIES, corners, strict=True)
        for flip in (False, True)
    ]
    best, least = None, np.inf
    for inputs in [*(each.u for each in nearby), *(low + each * (high - low) for each in shares)]:
        run, finished = simulate(plant, scenario, _replaying(inputs), 1e-6)
        if finished and (amount := worst_violation(plant, scenario, run)) < least:
            best, least = run, amount
        if least == 0:
            break
    return best, least


def _replaying(u: Array) -> Callable[[int, Array], Array]:
    return lambda step, x: u[min(step, len(u) - 1)]


def early_infeasibility(
    plant: Plant,
    solver: OCPSolver,
    scenario: Scenario,
    nearby: Sequence[Trajectory],
    *,
    suspected: bool = False,
) -> str:
    """Why even the first few steps are infeasible, if they are. This is far quicker to show.

    Where that is `suspected`, it is worth trying the whole first quarter.
    """
    open_ended = plant.horizon.kind != "free" and not plant.terminal_names
    if not (plant.constrained and open_ended) or scenario.steps < 4 * _FIRST_STEPS:
        return ""
    steps = scenario.steps // 4 if suspected else _FIRST_STEPS
    opening = Scenario(scenario.x0, scenario.d[:steps], scenario.noise[:steps])
    nearest, amount = nearest_to_feasible(plant, opening, nearby)
    if amount == 0:
        return ""
    guesses = [first_guess(plant, opening, start) for start in (2, 1)]
    if nearest and not any(np.array_equal(nearest.u, each.u) for each in guesses):
        guesses.append(nearest)
    for guess in guesses:
        solution = solve_roughly(plant, solver, opening, guess, close=False)
        if solution.status is not SolveStatus.INFEASIBLE:
            return ""
    return f"{solution.message} within {steps} steps"
