"""The shortest vector that keeps linear inequalities. `c/plan.c` does the same."""

import numpy as np

from ..base.arrays import Array

KEPT = 1e-9
ROUNDING = 1e-12


def least_change(normals: Array, offsets: Array, softness: Array, most: int) -> Array:
    """v that minimises |v|² + Σ max(0, normals @ v + offsets)² / softness.

    This is Lawson and Hanson's active-set method on the dual problem. It stops early with `most`
    active rows, or after twice as many were added, so that its work has a bound.
    """
    active: list[int] = []
    v: Array = np.zeros(normals.shape[1])
    weights: Array = np.zeros(0)
    for _ in range(2 * most):
        values = normals @ v + offsets
        values[active] = 0
        if values.max() <= KEPT or len(active) == most:
            break
        active, weights = [*active, int(values.argmax())], np.append(weights, 0)
        while active:
            gram = normals[active] @ normals[active].T
            gram += np.diag(softness[active] + ROUNDING * np.diagonal(gram))
            wanted = np.linalg.solve(gram, offsets[active])
            if not (blocking := np.flatnonzero(wanted < 0)).size:
                weights = wanted
                break
            shares = weights[blocking] / (weights - wanted)[blocking]
            dropped = int(blocking[shares.argmin()])
            weights = np.delete(weights + shares.min() * (wanted - weights), dropped)
            del active[dropped]
        v = -weights @ normals[active]
    return v
