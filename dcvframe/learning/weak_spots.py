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
_SHOWS, _LEAD_UP = 0.15, 1 / 8  # of a run's cost; and of its steps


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
    """In the `count` runs that exceed the samples' cost-to-go most: the start, and the lead-up.

    Where the loss shows, it is too late to prevent it, and a solve from there is slow.
    """
    seen = [_believed(known, *each) for each in runs]
    predict = _predictor(law, samples)
    surprises = [_surprises(known, law, predict, *each) for each in seen]
    typical = float(np.median([path.size for _, path in seen]))
    kept = np.array([run.keeps(tolerance) for _, run in runs])
    order, spots = np.argsort([-each.sum() for each in surprises], kind="stable"), []
    # A start that breaks a constraint may have no solution, so those get half at most.
    for index in [*order[~kept[order]][: count // 2], *order[kept[order]]][:count]:
        if len(rises := surprises[index]):
            (scenario, path), loss = seen[index], np.cumsum(rises)
            shows = np.argmax(loss >= min(loss.max() / 2, _SHOWS * typical))
            earlier = rng.integers(1 + int(_LEAD_UP * len(loss)), size=_LATER_STEPS)
            steps = sorted({0, *(shows - earlier).clip(0).tolist()})
            spots += [_spot(known, runs[index], scenario, path, k) for k in steps]
    return spots


def starts_of(known: Plant, runs: Sequence[tuple[Scenario, Run]]) -> list[Spot]:
    return [
        _spot(known, run, *_believed(known, *run), 0) for run in runs if run[1].trajectory.steps
    ]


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
