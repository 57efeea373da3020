"""Small dense linear algebra that a tape can hold. It works on whole rows, which vectorise."""

import numpy as np

from ..base.arrays import Array
from .routines import routine


@routine
def inverted(matrix: Array) -> tuple[Array, float]:
    """The inverse, by Gauss-Jordan elimination, and the size of the determinant.

    If that is 0, the inverse has no meaning.
    """
    n = len(matrix)
    both, determinant = np.concatenate([matrix, np.eye(n)], axis=1), 1.0
    for k in range(n):
        pivot = np.where(np.arange(n) >= k, np.abs(both[:, k]), -1.0).argmax()
        if not abs(both[pivot, k]) > 0:
            return both[:, n:], 0.0
        determinant *= abs(both[pivot, k])
        row = both[pivot] / both[pivot, k]
        both[pivot] = both[k]
        for i in range(n):
            factor = both[i, k]
            if factor != 0:
                both[i] -= factor * row
        both[k] = row
    return both[:, n:], determinant


@routine
def is_positive_definite(symmetric: Array) -> bool:
    rest = symmetric.copy()
    for k in range(len(rest)):
        if not rest[k, k] > 0:
            return False
        for i in range(k + 1, len(rest)):
            rest[i] -= rest[i, k] / rest[k, k] * rest[k]
    return True
