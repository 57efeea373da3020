"""New samples from where a policy does worst."""

import dataclasses
import functools

import numpy as np

from ..data.dataset import Dataset
from ..data.recording import Recording
from ..evaluation.performance import Performance
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, random_stream, remainder
from ..plant.trajectory import Trajectory
from ..solving.multistart import find_optima
from ..solving.ocp_solver import OCPSolver
from .trainer import Trainer

_WORST_SHARE = 0.5
_STATES_IN_A_RUN = 6
_STEPS_AFTER = 4

_Job = tuple[int, Scenario, Trajectory, Trajectory]


def corrected(
    dataset: Dataset, probes: Performance, trainer: Trainer, tail: float, tolerance: float
) -> Dataset:
    """The dataset with the probes' optima, and the optimal inputs along the worst of their runs."""
    plant, reference = probes.plant, probes.reference
    first = 1 + max(each.scenario for each in dataset.recordings)
    optimal = [
        Recording.of(plant, scenario, mode.trajectory, (first + index, rank), tail=tail)
        for index, scenario in enumerate(reference.scenarios)
        for rank, mode in enumerate(reference.optima[index].modes)
        if mode.is_global
    ]
    kept = np.array([run.keeps(tolerance) for run in probes.runs])
    order = np.lexsort((probes.optimal_costs - probes.costs, kept))
    jobs = [
        (first + i, reference.scenarios[i], reference.trajectories[i], probes.runs[i].trajectory)
        for i in order[: int(np.ceil(_WORST_SHARE * len(order)))].tolist()
    ]
    memory = dataset.window.past_inputs
    relabel = functools.partial(_relabel, plant, reference.solver, trainer.seed, memory, tail)
    found: list[list[Recording]] = trainer.workers.solve(relabel, jobs, "Correcting runs", lost=[])
    return dataclasses.replace(
        dataset,
        recordings=(*dataset.recordings, *optimal, *(each for part in found for each in part)),
        scenarios=dataset.scenarios + reference.scenarios,
        counts=dataset.counts + reference.counts,
    )


def _relabel(
    plant: Plant, solver: OCPSolver, seed: int, memory: int, tail: float, job: _Job
) -> list[Recording]:
    """Solve again from a few of the run's states, mostly where its inputs were furthest off."""
    number, scenario, optimal, run = job
    usable = min(run.steps, optimal.steps)
    if plant.horizon.kind == "infinite":
        usable = min(usable, int((1 - tail) * scenario.steps))
    if usable < 2:
        return []
    off = np.abs(run.u[: usable - 1] - optimal.u[: usable - 1]) / np.ptp(plant.input_bounds, axis=0)
    chances = off.max(axis=1) + 1e-12
    rng, count = random_stream(seed, "corrections", number), min(_STATES_IN_A_RUN, usable - 1)
    recordings = []
    for step in 1 + rng.choice(usable - 1, count, replace=False, p=chances / chances.sum()):
        remaining = remainder(plant, scenario, step, run.x[step])
        # The run may have taken another mode, which from here on can be the better one.
        guesses = [each.part(step, each.steps) for each in (optimal, run)]
        for mode in find_optima(plant, solver, remaining, (), guesses, all_modes=False).modes[:1]:
            whole, steps = run.part(0, step).then(mode.trajectory), _STEPS_AFTER + memory
            part = slice(int(step), int(step) + steps)
            recordings.append(
                Recording.of(plant, scenario, whole, (number, 0), tail=tail, optimal=part)
            )
    return recordings
