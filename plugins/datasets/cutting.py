"""Cutting a trajectory into samples."""

import math

import numpy as np

from dcvframe import DatasetTask, Samples, Scenario, Trajectory, readings


def cut(
    task: DatasetTask,
    scenario: Scenario,
    trajectory: Trajectory,
    *,
    start: int,
    tail: float,
    labels: tuple[int, int],
) -> Samples:
    """The samples of a trajectory that is optimal from step `start` on.

    On an infinite horizon the last share `tail` is dropped, because the finite end shows there.
    `labels` are the scenario's index and the mode's rank.
    """
    costs = trajectory.costs[start:]
    cost_to_go = np.cumsum(costs[::-1])[::-1]
    count = len(costs)
    if task.plant.horizon.kind == "infinite":
        count = math.ceil(count * (1 - tail))
        # Make up for the steps gone by at the settled rate, so that all samples look equally far.
        cost_to_go = cost_to_go + np.arange(len(costs)) * costs[count - 1]
    elif task.plant.horizon.kind == "free" and count > 1:
        count -= 1  # the last interval may be too short for its input to matter
    end = min(start + count, scenario.steps)
    windows = task.window.along(readings(task.plant, scenario, trajectory.x[:end]), trajectory.u)
    step = np.arange(end - start)
    scenario_index, mode = (np.full_like(step, label) for label in labels)
    return Samples(
        trajectory.u[start:end], windows[start:], cost_to_go[step], scenario_index, mode, step
    )
