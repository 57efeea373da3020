"""Refinement for a law with many jumps, where a few starts cause most of the loss."""

import dataclasses
import itertools

import numpy as np

from ..base.arrays import Array
from ..data.dataset import Dataset
from ..data.recording import Recording
from ..evaluation.closed_loop import Run
from ..evaluation.performance import run_all
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, draw_scenarios, random_stream, remainder
from ..plant.trajectory import readings
from ..policy.branches import BranchDCV
from ..policy.policy import Policy
from ..solving.counts import SolveCounts
from ..solving.global_search import search_globally, solve_from_known
from ..solving.multistart import Mode, Optima
from ..solving.ocp_solver import OCPSolver, SolveStatus
from .trainer import Trainer

_TRIED = 8  # runs for each one that is solved
_STATES_IN_A_RUN = 2


def with_weak_spots(
    dataset: Dataset,
    policy: Policy,
    trainer: Trainer,
    solver: OCPSolver,
    *,
    count: int,
    tail: float,
    tolerance: float,
) -> Dataset:
    """With optima from the `count` new runs that exceed their predicted cost most, and along them.

    Finding those takes no solve. Earlier optima that the new ones improve are recorded again.
    """
    plant, workers = trainer.plant, trainer.workers
    first = 1 + max(each.scenario for each in dataset.recordings)
    tried = draw_scenarios(plant, _TRIED * count, "sobol", trainer.seed, f"weak spots {first}")
    runs, rng = run_all(plant, policy, tried, workers), random_stream(trainer.seed, "spots", first)
    surprises = np.array(
        [_surprises(plant, policy, *pair) for pair in zip(tried, runs, strict=True)]
    )
    kept = np.array([run.keeps(tolerance) for run in runs])
    # A start that breaks a constraint may have no solution, so those get half at most.
    order = np.argsort(-surprises.sum(axis=1), kind="stable")
    worst = [*order[~kept[order]][: count // 2], *order[kept[order]]][:count]
    starts = []
    for index in (each for each in worst if runs[each].trajectory.steps):
        usable = max(1, int(runs[index].trajectory.steps * (1 - tail)))
        chances = surprises[index, :usable].clip(min=0) + 1e-300
        steps = rng.choice(usable, _STATES_IN_A_RUN, p=chances / chances.sum())
        starts += [(tried[index], runs[index].trajectory, int(k)) for k in sorted({0, *steps})]

    known = list(dataset.optima.values())
    ahead = [remainder(plant, s, step, run.x[step]) for s, run, step in starts]
    guesses = [run.part(step, run.steps) for _, run, step in starts]
    found = solve_from_known(plant, solver, ahead, workers, known, guesses)
    old = [Optima(SolveStatus.SOLVED, (Mode(run, frozenset(), True),)) for _, run in known]
    scenarios = [*(each for each, _ in known), *ahead]
    found = search_globally(plant, solver, scenarios, old + found, workers, searched=len(old))

    optima, fresh = dict(dataset.optima), {}
    for number, (scenario, _), each in zip(dataset.optima, known, found, strict=False):
        if each.improved:
            optima[number] = scenario, each.modes[0].trajectory
            fresh[number] = Recording.of(plant, *optima[number], (number, 0), tail=tail)
    for number, (scenario, run, step), part, each in zip(
        itertools.count(first), starts, ahead, found[len(old) :]
    ):
        for mode in each.modes[:1]:
            optima[number], whole = (part, mode.trajectory), run.part(0, step).then(mode.trajectory)
            own = slice(step, None)
            fresh[number] = Recording.of(
                plant, scenario, whole, (number, 0), tail=tail, optimal=own
            )
    return dataclasses.replace(
        dataset,
        recordings=(*(r for r in dataset.recordings if r.scenario not in fresh), *fresh.values()),
        scenarios=(*dataset.scenarios, *(tried[index] for index in worst)),
        counts=dataset.counts + SolveCounts.of(plant, ahead, found[len(old) :]),
        optima=optima,
    )


def _surprises(plant: Plant, policy: Policy, scenario: Scenario, run: Run) -> Array:
    """By how much each step raised the predicted total cost; without a prediction, its cost."""
    path, law = run.trajectory, policy.law
    rises = path.costs.copy()
    if isinstance(law.dcv, BranchDCV) and path.steps:
        windows = law.features.window.along(readings(plant, scenario, path.x[:-1]), path.u)
        predicted = law.dcv.cost_to_go(law.features(0 * path.u, windows)[0])
        rises += np.diff(predicted, append=predicted[-1] if plant.horizon.kind == "infinite" else 0)
    return np.pad(np.nan_to_num(rises), (0, scenario.steps - path.steps))
