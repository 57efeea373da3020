"""Pricing the state in which a run on an infinite horizon ends.

Every run, the optimum's too, goes on optimally for a second horizon. What a policy has used up or
left undone is then charged, and the end-of-horizon effect is the same for all and cancels.
"""

import functools
from dataclasses import replace

import numpy as np

from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario, stretch
from ..plant.trajectory import Trajectory
from ..solving.accuracy import solve_from
from ..solving.global_search import paths_differ
from ..solving.multistart import multistart
from ..solving.ocp_solver import OCPSolver, SolveStatus

_NEGLIGIBLE = 1e-7  # of a run's cost, in its last tenth
_DOUBTFUL = 1e-3  # of the optimum's cost: a higher price is solved for twice


def is_settled(run: Trajectory) -> bool:
    """Whether its cost has died away, so that there is nothing to price."""
    return run.part(run.steps - max(1, run.steps // 10), run.steps).size <= _NEGLIGIBLE * run.size


def doubled(plant: Plant, scenario: Scenario) -> Scenario:
    return stretch(plant, scenario, 0, 2 * scenario.steps)


def lengthened(
    plant: Plant,
    solver: OCPSolver,
    scenario: Scenario,
    optimum: Trajectory,
    run: Trajectory | None = None,
) -> Trajectory:
    """The optimum over two horizons; or over one, if that is settled or no longer one is found.

    A policy's `run` over both is the first guess if it takes the same path, and else the last.
    Over one horizon its end-of-horizon effect would count as a loss, so the last try is patient.
    """
    if plant.horizon.kind != "infinite" or is_settled(optimum):
        return optimum
    guesses = [_with_rest(optimum, 2 * optimum.steps // 3, optimum.steps), *filter(None, [run])]
    spread = np.maximum(np.ptp(optimum.x, axis=0), scales(plant).x) / 2
    if run and not paths_differ(plant, spread, run, optimum.part(0, 2 * optimum.steps // 3)):
        guesses = [optimum.part(0, half := optimum.steps // 2).then(run.part(half, run.steps))]
    long = doubled(plant, scenario)
    found = solve_near(plant, solver, long, *guesses)
    return found or solve_from(plant, solver, long, guesses[0]).trajectory or optimum


def continued(
    plant: Plant, solver: OCPSolver, scenario: Scenario, run: Trajectory, optimum: Trajectory
) -> Trajectory | None:
    """The run, and then optimal inputs to the end of the second horizon; None if there are none."""
    long, done = doubled(plant, scenario), run.steps
    ahead = Scenario(run.x[-1], long.d[done:], long.noise[done:])
    guess = optimum.part(min(done, optimum.steps - 1), optimum.steps)
    if (rest := solve_near(plant, solver, ahead, guess)) is None:
        return None
    # The run may have ended elsewhere, as an angle does a turn further on. The optimum's own
    # continuation then leads to a poor local optimum.
    if rest.cost > guess.cost + _DOUBTFUL * optimum.size:
        own = solve_near(plant, solver, ahead, run.part(done - 1, done))
        rest = own if own and own.cost < rest.cost else rest
    costs = run.costs.copy()
    costs[-1] -= float(plant.terminal_cost(run.x[-1], long.d[done - 1]))
    return replace(run, costs=costs).then(rest)


def solve_near(
    plant: Plant, solver: OCPSolver, scenario: Scenario, *guesses: Trajectory
) -> Trajectory | None:
    """From the first of the guesses that serves or, if the solver fails, from the held state.

    Each try gives up early.
    """
    solve = functools.partial(
        multistart, plant, solver, scenario, all_modes=False, final=False, optional=True
    )
    for guess in guesses:
        if (found := solve((), [guess])).modes:
            return found.modes[0].trajectory
    if found.status is SolveStatus.FAILED:
        found = solve([0], [])
    return found.modes[0].trajectory if found.modes else None


def _with_rest(run: Trajectory, step: int, count: int) -> Trajectory:
    """A guess: the run, with its state and input at `step` held for `count` more steps."""
    rows = np.sort(np.append(np.arange(run.steps), np.full(count, step)))
    t = run.t[1] * np.arange(len(rows) + 1)
    return Trajectory(t, run.x[np.append(rows, run.steps)], run.u[rows], run.costs[rows])
