"""Finding, from the samples alone, where the optimal law has more than one branch."""

from dataclasses import dataclass

import numpy as np

from dcvframe import Array, Indices, Mask

_NEIGHBOURS = 12
_LEAST_GROUP = 3
# All in scaled units, in which an input's range is 2.
_LEAST_JUMP = 0.1
_LEAST_MODE_GAP = 0.01
_STEEPEST_LAW = 10.0


@dataclass(frozen=True, eq=False)
class Branches:
    """How the samples relate to their neighbours.

    Attributes:
        opposites: Pairs of samples with like windows but inputs on different branches, each pair
            in both orders, shape (n_pairs, 2).
        jumps: Those pairs in which both are global optima, so that the law jumps between them.
        centres: Where each sample's branch runs, shape (n, n_u): at its own input if it has an
            opposite, and otherwise at the mean of its neighbours' inputs.
    """

    opposites: Indices
    jumps: Indices
    centres: Array


def find_branches(windows: Array, u: Array, mode: Indices, *, single: bool = False) -> Branches:
    """Compare each sample with its nearest neighbours, all in scaled units.

    Opposites show by a jump among the neighbours' inputs, or as a neighbour from another mode
    whose input is too far off for one smooth law. With `single`, there are known to be none.
    """
    from scipy.spatial import KDTree  # a policy that is only being run must do without SciPy

    count = min(_NEIGHBOURS + 1, len(u))
    if count < 2:
        none = np.empty((0, 2), dtype=int)
        return Branches(none, none, u)
    distance, neighbour = KDTree(windows).query(windows, count)
    apart = np.linalg.norm(u[neighbour] - u[:, None], axis=2)
    too_steep = apart > _LEAST_MODE_GAP + _STEEPEST_LAW * distance
    other_mode = (mode[neighbour] != mode[:, None]) & too_steep

    rows, columns = np.nonzero((_across_a_jump(apart) | other_mode) & (not single))
    pairs = np.column_stack([rows, neighbour[rows, columns]])
    others = (neighbour != np.arange(len(u))[:, None])[..., None]
    centres = np.mean(u[neighbour], axis=1, where=others)
    centres[pairs.ravel()] = u[pairs.ravel()]
    opposites = np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)
    return Branches(opposites, opposites[(mode[opposites] == 0).all(axis=1)], centres)


def _across_a_jump(apart: Array) -> Mask:
    """Whether the neighbours form two groups, far apart beside their own widths.

    Noise leaves no such gap, and the outliers that an unmeasured state causes form no group.
    """
    ordered = np.sort(apart, axis=1)
    jumps = np.diff(ordered, axis=1)
    widest, near_side = jumps.max(axis=1), jumps.argmax(axis=1) + 1
    grouped = (widest > _LEAST_JUMP) & (widest > 0.7 * ordered[:, -1])
    grouped &= np.minimum(near_side, apart.shape[1] - near_side) >= _LEAST_GROUP
    far_side = ordered[np.arange(len(apart)), near_side]
    return np.asarray(grouped[:, None] & (apart >= far_side[:, None]))
