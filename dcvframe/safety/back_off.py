"""How far the safety filter will stay from each limit, so that the optimal solves can know it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import Array, record
from ..estimation.observer import Observer
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, draw_scenarios, stretch
from ..plant.trajectory import Trajectory, readings
from ..signals.ports import Ports
from ..signals.window import Window
from ..solving.tails import Solved
from .filter_design import NEAR_LIMIT
from .guard import Guard, Predictor, next_step
from .plan import Planner

_RUNS, _STEPS_IN_A_RUN = 8, 16


@np.errstate(all="ignore")
def typical_back_off(
    plant: Plant, observer: Observer, guard: Guard, optima: Sequence[Solved], seed: int
) -> Array:
    """Each row's median, where the optima come nearest to it and the estimator runs along them."""
    drawn = draw_scenarios(plant, _RUNS, "random", seed, "back-off noise")
    noisy = [stretch(plant, each, 0, optima[0][0].steps) for each in drawn]
    found = [
        each
        for (scenario, run), other in zip(optima, noisy, strict=False)
        for each in _along(plant, observer, guard, replace(scenario, noise=other.noise), run)
    ]
    rows, margins = np.array(found).transpose(1, 0, 2)
    near = rows >= np.quantile(rows, 1 - NEAR_LIMIT, axis=0, method="lower") - 1e-3
    return np.asarray(np.nanmedian(np.where(near, margins, np.nan), axis=0))


def _along(
    plant: Plant, observer: Observer, guard: Guard, scenario: Scenario, run: Trajectory
) -> Iterator[tuple[Array, Array]]:
    """In some steps, the constraints and their largest back-off in a plan of the optimal inputs."""
    ports, y = Ports.of(plant), readings(plant, scenario, run.x[:-1])[:, : len(plant.measurements)]
    flags = {"started": 0, "known": 0, "last_input": run.u[0], "window": [0]}
    memory, predictor = record(observer.blank_memory() | flags), Predictor(guard, observer, ports)
    u = (run.u - plant.input_bounds[0]) / ports.radius - 1
    no_previews, no_rates = Window(1, 0, 1, (), 0), np.full((guard.lookahead, 2, u.shape[1]), 2.0)
    planner = Planner.of(predictor, no_previews, memory, no_rates, np.outer([-1, 1], u[0] * 0 + 1))
    for step in range(run.steps):
        observer.update(memory, y[max(0, step - observer.delay)], np.ones(y.shape[1], bool))
        if (step + 1) % max(1, run.steps // _STEPS_IN_A_RUN) == 0:
            later = u[step : step + guard.lookahead]
            plan = planner.run(np.resize(later, no_rates[:, 0].shape), len(later), None)
            margins = planner.margins(plan, next_step(predictor, memory, u[step]))
            truth = memory["estimate"].copy(), memory["estimate"].copy()
            truth[0][: run.x.shape[1]], truth[1][: run.x.shape[1]] = run.x[step : step + 2]
            rows = guard.values(truth[0], run.u[step], truth[1])[:-1]
            yield rows, margins[: max(1, plan.steps)].max(axis=0)
        memory["started"], memory["last_input"] = 1, run.u[step]
