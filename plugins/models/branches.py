"""Finding, from the samples alone, where the optimal law has more than one branch."""

import numpy as np
from scipy.spatial import KDTree

from dcvframe import Array, Indices

_NEIGHBOURS = 12
# All in scaled units, in which an input's range is 2.
_LEAST_JUMP = 0.1
_LEAST_MODE_GAP = 0.01
_STEEPEST_LAW = 10.0


def rivals(windows: Array, u: Array, mode: Indices) -> Indices:
    """Pairs of samples, shape (n_pairs, 2), with like windows but inputs on different branches.

    Two signs count. A sample's neighbours may fall into groups, with a jump between their inputs
    that is wider than the groups; this needs no labels, and tells a branch from noise, which
    leaves no gap. Or two neighbours come from different modes, and their inputs are too far apart
    for one smooth law.
    """
    count = min(_NEIGHBOURS + 1, len(u))
    if count < 2:
        return np.empty((0, 2), dtype=int)
    distance, neighbour = KDTree(windows).query(windows, count)
    apart = np.linalg.norm(u[neighbour] - u[:, None], axis=2)

    ordered = np.sort(np.column_stack([np.zeros(len(u)), apart]), axis=1)
    jumps = np.diff(ordered, axis=1)
    widest = jumps.max(axis=1)
    far_side = ordered[np.arange(len(u)), jumps.argmax(axis=1) + 1]
    grouped = (widest > _LEAST_JUMP) & (widest > 0.7 * ordered[:, -1])
    across_jump = grouped[:, None] & (apart >= far_side[:, None])

    too_steep = apart > _LEAST_MODE_GAP + _STEEPEST_LAW * distance
    other_mode = (mode[neighbour] != mode[:, None]) & too_steep

    rows, columns = np.nonzero(across_jump | other_mode)
    pairs = np.column_stack([rows, neighbour[rows, columns]])
    return np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)
