"""Which samples to train on and which to validate with."""

import numpy as np

from dcvframe import Array, Indices, Mask, Samples

_CELL = 0.1  # a twentieth of each scaled entry's range


def thin(scaled_windows: Array, keep: Indices, count: int, rng: np.random.Generator) -> Indices:
    """The rows `keep`, and others up to `count` in all, drawn evenly over the space of windows.

    Most of a long trajectory sits at its steady state, and would drown out the rest.
    """
    cells = np.floor(scaled_windows / _CELL)
    _, cell, crowd = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    # The smallest of these keys are a draw without replacement, weighted by 1 / crowd.
    keys = rng.exponential(size=len(cells)) * crowd[cell.ravel()]
    keys[keep] = -1
    return np.sort(np.argsort(keys, kind="stable")[: max(count, len(keep))])


def held_out(samples: Samples, share: float, spare: Indices, rng: np.random.Generator) -> Mask:
    """Marks about `share` of the scenarios, whole: a trajectory's samples are near copies.

    The scenarios of the rows `spare` are the last to be taken.
    """
    scenarios = rng.permutation(np.unique(samples.scenario))
    order = np.argsort(np.isin(scenarios, samples.scenario[spare]), kind="stable")
    count = min(round(share * len(scenarios)), len(scenarios) - 1)
    return np.isin(samples.scenario, scenarios[order[:count]])
