"""Where in its runs a policy needs more solves: where a run costs more than it should."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..data.recording import Samples
from ..loop.accurate import Run
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, changing, stretch
from ..plant.trajectory import Trajectory, readings
from ..policy.law import Law

_LATER_STEPS = 2  # in a run, besides its start
_NEIGHBOURS = 4


@dataclass(frozen=True, eq=False)
class Spot:
    """A step of a run, as the policy saw it."""

    scenario: Scenario
    run: Trajectory
    step: int


def weak_spots(
    known: Plant,
    law: Law,
    runs: Sequence[tuple[Scenario, Run]],
    samples: Samples,
    count: int,
    tolerance: float,
    rng: np.random.Generator,
) -> list[Spot]:
    """In the `count` runs that exceed the samples' cost-to-go most: the start, and where they do.

    That prediction is also poor far from the samples, where more are needed too.
    """
    seen = [_believed(known, *each) for each in runs]
    predict = _predictor(law, samples)
    surprises = [_surprises(known, law, predict, *each) for each in seen]
    kept = np.array([run.keeps(tolerance) for _, run in runs])
    order, spots = np.argsort([-each.sum() for each in surprises], kind="stable"), []
    # A start that breaks a constraint may have no solution, so those get half at most.
    for index in [*order[~kept[order]][: count // 2], *order[kept[order]]][:count]:
        if len(rises := surprises[index]):
            chances = rises.clip(min=0) + 1e-12 * (np.abs(rises).max() or 1)
            later = rng.choice(len(rises), _LATER_STEPS, p=chances / chances.sum()).tolist()
            scenario, path = seen[index]
            spots += [_spot(known, runs[index], scenario, path, k) for k in sorted({0, *later})]
    return spots


def _predictor(law: Law, samples: Samples) -> Callable[[Array], Array]:
    """The cost-to-go of windows, from the nearest samples of global optima."""
    from scipy.spatial import KDTree  # slow to import, and a running policy has no use for it

    best = samples[samples.mode == 0]
    tree, ranks = (
        KDTree(law.features.context(best.windows)),
        range(1, 1 + min(_NEIGHBOURS, len(best))),
    )

    def predict(windows: Array) -> Array:
        distances, rows = tree.query(law.features.context(windows), ranks, eps=1)
        weights = 1 / (distances + 1e-9)
        return np.asarray(np.average(best.cost_to_go[rows], axis=1, weights=weights))

    return predict


def _surprises(
    known: Plant, law: Law, predict: Callable[[Array], Array], seen: Scenario, path: Trajectory
) -> Array:
    """By how much each step raised the predicted total cost."""
    if not path.steps:
        return np.zeros(0)
    windows = law.features.window.along(readings(known, seen, path.x[:-1]), path.u)
    predicted = predict(np.nan_to_num(windows))
    end = predicted[-1] if known.horizon.kind == "infinite" else 0
    return np.asarray(np.nan_to_num(path.costs + np.diff(predicted, append=end)))


def _believed(known: Plant, scenario: Scenario, run: Run) -> tuple[Scenario, Trajectory]:
    """The scenario and the run by the policy's estimates if it has any, over the known horizon."""
    path, n_x, steps = run.trajectory, len(known.states), known.horizon.steps
    if not run.estimates.size:
        seen = stretch(known, scenario, 0, steps)
        exact = seen.noise.shape[1] != len(known.measurements)
        return replace(
            seen, noise=np.zeros((steps, len(known.measurements)))
        ) if exact else seen, path
    rows = np.minimum(range(steps + 1), max(0, path.steps - 1))
    x, d = np.split(run.estimates[rows], [n_x], axis=1)
    noise = np.zeros((steps, len(known.measurements)))
    return Scenario(x[0], d[:-1], noise), replace(path, x=np.vstack([x[: path.steps], path.x[-1:]]))


def _spot(
    known: Plant, true: tuple[Scenario, Run], seen: Scenario, path: Trajectory, step: int
) -> Spot:
    if true[1].estimates.size:  # what lies ahead is what the policy expects
        ahead, course = (
            np.arange(seen.steps)[:, None] > step,
            stretch(known, true[0], 0, seen.steps),
        )
        expected = np.where(changing(known), course.d, seen.d[step])
        seen = replace(seen, d=np.where(ahead, expected, seen.d))
    return Spot(seen, path, step)
