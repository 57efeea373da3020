"""SOAP (Vyas et al., 2024): Adam in the eigenvectors of a matrix's past gradients.

On a plant with many states it needs a fraction of Adam's steps, since neighbouring signals move
together and Adam scales each weight alone.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..base.arrays import Array

_MOMENTUM, _FORGETTING = 0.9, 0.97
_STEPS_FOR_A_BASIS, _LARGEST = 10, 10
_CLIPPING, _NORMS_AVERAGED = 3, 10


class Soap:
    """The optimiser SOAP for named matrices. It can be pickled between steps.

    A gradient is clipped to three times the recent mean norm, and skipped if it is not finite.
    """

    def __init__(self) -> None:
        self._moments: dict[str, _Moments] = {}
        self._mean_norm, self._steps = 0.0, 0

    def step(
        self, weights: Mapping[str, Array], gradient: Mapping[str, Array], step_size: float
    ) -> dict[str, Array]:
        """The new weights, each of which has moved by about `step_size` or less."""
        self._steps += 1
        norm, moved = math.sqrt(sum(np.sum(each**2) for each in gradient.values())), dict(weights)
        if 0 < norm < math.inf:
            clipped = min(norm, _CLIPPING * self._mean_norm or norm)
            self._mean_norm += (clipped - self._mean_norm) / min(_NORMS_AVERAGED, self._steps)
            self._moments = self._moments or {
                k: _Moments(*_matrix(v).shape) for k, v in moved.items()
            }
            for name, moments in self._moments.items():
                direction = moments.direction(clipped / norm * _matrix(gradient[name]))
                moved[name] = weights[name] - step_size * direction.reshape(weights[name].shape)
        return moved


def _matrix(array: Array) -> Array:
    """A vector is a column, and further axes count as columns too."""
    return array.reshape(len(array) if array.ndim else 1, -1)


class _Moments:
    """The running moments of the gradient of one matrix."""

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
        scale = np.sqrt(self._squares / (1 - _FORGETTING**self._steps))
        # Where a gradient is rare, a new basis can put its mean beside squares of about zero.
        ratios = (mean / (scale + 1e-9 * scale.max() + 1e-300)).clip(-_LARGEST, _LARGEST)
        return np.asarray(self._left @ ratios @ self._right.T)
