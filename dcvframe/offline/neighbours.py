"""Guesses for a scenario, from the optima of those near it."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..problem.scenarios import Scenario
from ..problem.trajectory import Trajectory
from ..runtime.features import Scaling
from .modes import Optima

_SMOOTH = 0.2  # the most of the neighbours' spread that a plane through them may miss


def neighbours_guesses(
    scenarios: Sequence[Scenario], found: Sequence[Optima], wanted: Sequence[int]
) -> list[list[Trajectory]]:
    """For each wanted scenario. `found` holds the optima of the first ones; none gets its own."""
    from scipy.spatial import KDTree  # slow to import, and a running policy has no use for it

    points = np.array([np.append(each.x0, each.d.mean(axis=0)) for each in scenarios])
    points = Scaling.spanning(points).scale(points)
    known = np.array([index for index, optima in enumerate(found) if optima.modes])
    competing = any(len(optima.modes) > 1 for optima in found)
    enough = 2 * (points.shape[1] + 1)
    _, nearest = KDTree(points[known]).query(
        points[list(wanted)], list(range(1, min(enough + 1, len(known)) + 1))
    )
    guesses = []
    for index, row in zip(wanted, known[nearest], strict=True):
        others = row[row != index]
        optima = [[mode.trajectory for mode in found[other].modes] for other in others]
        if competing and len(optima) > 1:
            # The nearest neighbour may lack the mode that wins here.
            complete = len(optima[0]) >= max(2, len(optima[1]))
            guesses.append(optima[0] + ([] if complete else optima[1]))
        elif len(optima) >= enough:
            guesses.append(
                [_interpolated([each[0] for each in optima], points[others] - points[index])]
            )
        else:
            guesses.append(optima[0] if optima else [])
    return guesses


def _interpolated(optima: Sequence[Trajectory], offsets: Array) -> Trajectory:
    """A plane through the optima, where they lie on one. Across a jump, it is the first of them."""
    first = optima[0]
    if any(not np.array_equal(each.t, first.t) for each in optima):
        return first
    design = np.column_stack([np.ones(len(offsets)), offsets])
    fit, u = np.linalg.pinv(design, rcond=1e-3), np.array([each.u for each in optima])
    missed = u - np.tensordot(design @ fit, u, 1)
    if (np.abs(missed).max(axis=(0, 1)) > _SMOOTH * np.ptp(u, axis=0).max(axis=0)).any():
        return first
    x = np.tensordot(fit[0], [each.x for each in optima], 1)
    return Trajectory(first.t, x, np.tensordot(fit[0], u, 1), first.costs)
