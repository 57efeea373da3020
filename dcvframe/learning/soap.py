"""SOAP (Vyas et al., 2024): Adam in the eigenvectors of a matrix's past gradients.

On a plant with many states it needs a fraction of Adam's steps, since neighbouring signals move
together and Adam scales each weight alone.
"""

import numpy as np

from ..base.arrays import Array

_MOMENTUM, _FORGETTING = 0.9, 0.97
_STEPS_FOR_A_BASIS = 10


class Soap:
    """For one matrix of parameters."""

    def __init__(self, rows: int, columns: int) -> None:
        self._mean, self._squares = np.zeros((2, rows, columns))
        self._moments = [np.zeros((rows, rows)), np.zeros((columns, columns))]
        self._steps = 0

    def direction(self, gradient: Array) -> Array:
        """To subtract, times the learning rate. Its entries are of about unit size, or less."""
        for moment, side in zip(self._moments, (gradient, gradient.T), strict=True):
            moment += (1 - _FORGETTING) * (side @ side.T - moment)
        if self._steps % _STEPS_FOR_A_BASIS == 0:
            self._left, self._right = (np.linalg.eigh(each)[1] for each in self._moments)
        self._steps += 1
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        turned, mean = (self._left.T @ each @ self._right for each in (gradient, self._mean))
        self._squares += (1 - _FORGETTING) * (turned**2 - self._squares)
        spread = np.sqrt(self._squares / (1 - _FORGETTING**self._steps))
        return np.asarray(
            self._left @ (mean / (spread + 1e-9 * spread.max() + 1e-300)) @ self._right.T
        )
