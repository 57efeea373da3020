"""What a policy makes of a record, when stepped through it with the inputs that were applied."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Mask
from ..policy.policy import Policy, memory_of
from ..policy.status import Status
from .records import Run


class Steps(NamedTuple):
    """A run by the policy's steps. `y` ends with the parameters, and is NaN where none is new.

    `proposed` is NaN where the record does not say what was asked.
    """

    y: Array
    u: Array
    proposed: Array
    writing: Mask


class Replay(NamedTuple):
    """By steps, unless it counts.

    Attributes:
        z: The states and disturbances, as the law took them.
        offsets: The estimated errors of the model, in their entries' typical sizes.
        innovations: Each sensor's running mean, in standard deviations.
    """

    steps: Steps
    z: Array
    offsets: Array
    innovations: Array
    suspect: Mask
    asked: Array
    outside: Mask
    statuses: Counter[str]


def by_steps(policy: Policy, run: Run, writing: str) -> Steps:
    """Each step gets the last reading since the step before, and the input at its middle."""
    ports, dt = policy.ports, policy.ports.dt
    places = np.ceil(run.t / dt - 0.25).astype(int)
    middles = np.searchsorted(run.t, dt * (np.arange(places[-1] + 1) + 0.5)) - 1

    def held(name: str, default: float) -> Array:
        return run.values.get(name, np.full(len(run.t), default))[middles]

    y = np.full((len(middles), len(ports.measurements)), np.nan)
    for column, values in enumerate(run.values[each.name] for each in ports.measurements):
        y[places[~np.isnan(values)], column] = values[~np.isnan(values)]
    return Steps(
        np.column_stack([y, *(held(each.name, each.value) for each in ports.parameters)]),
        np.column_stack([held(each.name, np.nan) for each in ports.inputs]),
        np.column_stack([held(f"proposed {each.name}", np.nan) for each in ports.inputs]),
        held(writing, 1) > 0,
    )


def replayed(policy: Policy, steps: Steps) -> Replay:
    """Where there is no estimator to bridge a lost reading, the last one holds."""
    law, memory, (count, n_y) = policy.law, memory_of(policy), steps.y.shape
    observer, names = law.observer, [each.name for each in policy.ports.inputs]
    first = len(observer.names) if observer else 0
    sizes = observer.sizes[first:] if observer else np.zeros(0)
    windows, offsets = np.zeros((count, law.features.window.size)), np.zeros((count, len(sizes)))
    innovations, suspect, asked = np.zeros((count, n_y)), np.zeros((count, n_y), bool), 0 * steps.u
    statuses, is_lost, outside = Counter[str](), np.isnan(steps.y), np.zeros(count, bool)
    y = steps.y if law.estimator else _filled(steps.y)
    policy.reset()
    for step in range(count):
        given = np.ma.array(y[step], mask=is_lost[step]) if np.isnan(y[step]).any() else y[step]
        fixed = None if steps.writing[step] else dict(zip(names, steps.u[step], strict=True))
        decision = policy.step(given, steps.u[step - 1] if step else None, held=fixed)
        statuses[decision.status.name] += 1
        outside[step] = decision.status is Status.OUTSIDE_DATA
        windows[step], asked[step] = memory["window"], decision.u
        if observer:
            offsets[step] = (memory["estimate"] - observer.start)[first:]
            innovations[step], suspect[step] = memory["mean_innovation"], memory["suspect"]
    parts = np.array_split(windows, 1 + count // 1000)
    z = np.vstack([law.features.estimate(each) for each in parts])
    late = int(observer.sensors[:, 2].sum()) if observer else 0  # readings on their way come last
    offsets = (offsets / sizes)[:, : len(sizes) - late]
    asked = np.where(np.isnan(steps.proposed), asked, steps.proposed)
    return Replay(steps, z, offsets, innovations, suspect, asked, outside, statuses)


def _filled(y: Array) -> Array:
    """Before a sensor's first reading, that one stands in."""
    rows = np.where(np.isnan(y), 0, np.arange(len(y))[:, None])
    rows = np.maximum(np.maximum.accumulate(rows), (~np.isnan(y)).argmax(axis=0))
    return np.nan_to_num(np.take_along_axis(y, rows, axis=0))
