"""Whether an estimator's errors agree with its own covariance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..estimation.observer import GAIN
from ..loop.accurate import Run
from ..plant.periods import periods, wrapped
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import readings
from ..policy.policy import Policy, memory_of

_STEPS = 4000  # of all runs together
_FAR, _NOTABLE = 5.0, 0.05  # in its own standard deviations, and in a variable's size


def overconfident(
    plant: Plant, policy: Policy, scenarios: Sequence[Scenario], runs: Sequence[Run]
) -> dict[str, Any]:
    """The variables whose errors are far above what it expects, each with that ratio.

    Both are root mean squares over the first runs, whose readings are replayed.
    """
    observer, errors, variances = policy.law.estimator, list[Array](), list[Array]()
    cycles = np.append(periods(plant), np.zeros(len(plant.disturbances)))
    if not observer or len(observer.names) != len(cycles):
        return {}
    for scenario, run in zip(scenarios, runs, strict=True):
        path = run.trajectory
        if len(errors) > _STEPS or not path.steps:
            continue
        y = readings(plant, scenario, path.x[:-1])
        policy.reset()
        for step in range(path.steps):
            policy.step(y[policy.window.arriving(step)], path.u[step - 1] if step else None)
            memory = memory_of(policy)
            truth = np.append(path.x[step], scenario.d[step])
            errors.append(wrapped(memory["estimate"][: len(truth)] - truth, cycles))
            variances.append(np.diagonal(memory["covariances"][GAIN])[: len(truth)].copy())
    policy.reset()
    if not errors:
        return {}
    actual, expected = np.sqrt(np.mean(np.square(errors), 0)), np.sqrt(np.abs(variances).mean(0))
    least = _NOTABLE * observer.sizes[: len(cycles)]
    ratios = actual / np.maximum(expected, least / _FAR)
    return {n: float(each) for n, each in zip(observer.names, ratios, strict=True) if each > _FAR}
