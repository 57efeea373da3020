"""Short runs from along the optima, for a loop whose gradient over a whole horizon says nothing.

A swing-up or an economic cycle amplifies a small change again in each swing. That gradient is then
huge and points anywhere, while the cost itself changes little.
"""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from ..loop.batch import ClosedLoop
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, changing, stretch
from ..policy.dcv import Weights

SHORT = 0.3  # of a run
EXPLODES = 20  # times the gradient of the short run from the same start
_STEEPEST = 0.4  # typical costs, for a standard deviation of the state
_ASIDE = 0.03  # of the way to another sample
_MOVING, _AT_REST = 0.1, 0.05  # standard deviations in a step; and the weight of a sample at rest


def growth(plant: Plant, loop: ClosedLoop, weights: Weights, runs: Sequence[Scenario]) -> float:
    """By what factor a typical run's gradient exceeds that of its opening."""
    openings = [_opening(plant, each) for each in runs]
    whole, short = (loop.gradient(weights, each)[0]["steepness"] for each in (runs, openings))
    known = (whole > 0) & (short > 0)
    return float(np.median(whole[known] / short[known])) if known.any() else 1.0


def damping(plant: Plant, z: Array, cost: float) -> Array:
    """Of an `Objective`, for the states and disturbances z of the samples."""
    return np.asarray(z.std(axis=0)[: len(plant.states)] / (_STEEPEST * cost))


def along_the_optima(
    plant: Plant, runs: Sequence[Scenario], z: Array, rng: np.random.Generator
) -> list[Scenario]:
    """The runs' openings, moved to starts near the states and disturbances z of the samples.

    A start lies between two samples, so that it keeps their convex limits.
    """
    moves = np.linalg.norm(np.diff(z, axis=0, append=z[-1:]) / (z.std(axis=0) + 1e-300), axis=1)
    chances = np.clip(moves / _MOVING, _AT_REST, 1)
    near = z[rng.choice(len(z), len(runs), p=chances / chances.sum())]
    starts = near + _ASIDE * (z[rng.integers(len(z), size=len(runs))] - near)
    found = []
    for run, x, d in zip(runs, *np.split(starts, [len(plant.states)], axis=1), strict=True):
        part = _opening(plant, run)
        found.append(Scenario(x, np.where(changing(plant), part.d, d), part.noise))
    return found


def _opening(plant: Plant, run: Scenario) -> Scenario:
    return stretch(plant, run, 0, max(1, round(SHORT * run.steps)))
