"""Where in its runs a policy needs more samples. Each way suits what can be known cheaply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, Indices
from ..data.recording import Samples
from ..evaluation.performance import Performance
from ..loop.accurate import Run
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory, readings
from ..plant.variables import Process
from ..policy.law import Law
from ..signals.features import window_features

_WORST_SHARE = 0.5
_STATES_IN_A_RUN, _STATES_WITH_MANY_MODES = 6, 2


@dataclass(frozen=True, eq=False)
class Spot:
    """A step of the run with that `number`, as the policy saw it, with guesses from there on."""

    number: int
    scenario: Scenario
    run: Trajectory
    step: int
    guesses: list[Trajectory]


def beside_optima(
    probes: Performance, tail: float, tolerance: float, rng: np.random.Generator
) -> list[Spot]:
    """In the worse half of the runs, mostly where the inputs were furthest from the optimum's."""
    plant, reference, spots = probes.plant, probes.reference, []
    kept = np.array([run.keeps(tolerance) for run in probes.runs])
    order = np.lexsort((probes.optimal_costs - probes.costs, kept))
    for index in order[: int(np.ceil(_WORST_SHARE * len(order)))].tolist():
        optimal, run = reference.trajectories[index], probes.runs[index].trajectory
        usable = min(optimal.steps, _usable(plant, run, tail)) - 1
        off = np.abs(run.u[:usable] - optimal.u[:usable]) / np.ptp(plant.input_bounds, axis=0)
        for step in 1 + _drawn(off.max(axis=1), _STATES_IN_A_RUN, rng) if usable > 0 else ():
            # The run may have taken another mode, which from here on can be the better one.
            guesses = [each.part(step, each.steps) for each in (optimal, run)]
            spots.append(Spot(index, reference.scenarios[index], run, int(step), guesses))
    return spots


def far_from_the_data(
    known: Plant,
    law: Law,
    runs: Sequence[tuple[Scenario, Run]],
    samples: Samples,
    rng: np.random.Generator,
) -> list[Spot]:
    """In every run, mostly where the estimate is furthest from all samples."""
    from scipy.spatial import KDTree  # slow to import, and a running policy has no use for it

    tree, spots = KDTree(law.features.context(samples.windows)), []
    for index, (scenario, run) in enumerate(runs):
        distances = tree.query(law.features.context(_windows(known, law, scenario, run)))[0]
        steps = _drawn(distances**2, _STATES_IN_A_RUN // 2, rng)
        spots += [_spot(known, index, scenario, run, step) for step in steps]
    return spots


def above_the_prediction(
    known: Plant,
    law: Law,
    runs: Sequence[tuple[Scenario, Run]],
    count: int,
    tail: float,
    tolerance: float,
    rng: np.random.Generator,
) -> list[Spot]:
    """In the `count` runs that exceed their predicted cost most: the start, and where they did."""
    surprises = [_surprises(known, law, *each) for each in runs]
    kept = np.array([run.keeps(tolerance) for _, run in runs])
    # A start that breaks a constraint may have no solution, so those get half at most.
    order, spots = np.argsort([-each.sum() for each in surprises], kind="stable"), []
    for index in [*order[~kept[order]][: count // 2], *order[kept[order]]][:count]:
        if usable := _usable(known, runs[index][1].trajectory, tail):
            steps = _drawn(surprises[index][:usable], _STATES_WITH_MANY_MODES, rng)
            scenario, run = runs[index]
            spots += [_spot(known, int(index), scenario, run, k) for k in sorted({0, *steps})]
    return spots


def _usable(plant: Plant, run: Trajectory, tail: float) -> int:
    endless = plant.horizon.kind == "infinite"
    return min(run.steps, max(1, int((1 - tail * endless) * plant.horizon.steps)))


def _drawn(weights: Array, count: int, rng: np.random.Generator) -> Indices:
    if not (count := min(count, len(weights))):
        return np.zeros(0, int)
    chances = weights.clip(min=0) + 1e-12 * (np.abs(weights).max() or 1)
    return rng.choice(len(weights), count, replace=False, p=chances / chances.sum())


def _believed(known: Plant, scenario: Scenario, run: Run) -> tuple[Scenario, Trajectory]:
    """The scenario and the run by the policy's estimates, if it has any."""
    path, n_x = run.trajectory, len(known.states)
    if not run.estimates.size:
        return scenario, path
    rows = np.minimum(range(scenario.steps + 1), max(0, path.steps - 1))
    x, d = np.split(run.estimates[rows], [n_x], axis=1)
    noise = np.zeros((scenario.steps, len(known.measurements)))
    return Scenario(x[0], d[:-1], noise), replace(path, x=np.vstack([x[: path.steps], path.x[-1:]]))


def _spot(known: Plant, number: int, scenario: Scenario, run: Run, step: int) -> Spot:
    seen, path = _believed(known, scenario, run)
    if run.estimates.size:  # what lies ahead is what the policy expects
        moves = [each.varying or isinstance(each.values, Process) for each in known.disturbances]
        ahead = np.arange(seen.steps)[:, None] > step
        expected = np.where(np.array(moves, bool), scenario.d, seen.d[step])
        seen = replace(seen, d=np.where(ahead, expected, seen.d))
    return Spot(number, seen, path, int(step), [path.part(step, path.steps)])


def _windows(known: Plant, law: Law, scenario: Scenario, run: Run) -> Array:
    seen, path = _believed(known, scenario, run)
    if not path.steps:
        return np.empty((0, law.features.window.size))
    return law.features.window.along(readings(known, seen, path.x[:-1]), path.u)


def _surprises(known: Plant, law: Law, scenario: Scenario, run: Run) -> Array:
    """By how much each step raised the predicted total cost; without a prediction, its cost."""
    path = run.trajectory
    rises = path.costs.copy()
    if law.arithmetic and (cost_to_go := law.arithmetic.cost_to_go) and path.steps:
        windows = _windows(known, law, scenario, run)
        predicted = np.array([cost_to_go(window_features(law.features, each)) for each in windows])
        rises += np.diff(predicted, append=predicted[-1] if known.horizon.kind == "infinite" else 0)
    return np.nan_to_num(rises)
