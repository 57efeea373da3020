"""What a policy does far outside its data, where a network may do anything."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..signals.features import Features

FAR = 2.0  # in halves of an entry's range in the data, from its middle


@dataclass(frozen=True, eq=False)
class Fallback:
    """The law is asked about the nearest window that is not far, and a linear gain does the rest.

    Attributes:
        gain: From a window in plant units to the scaled inputs, shape (n_u, window size).
    """

    gain: Array

    def nearest(self, features: Features, window: Array) -> Array:
        scaling = features.coverage or features.window_scaling
        periodic = False if scaling.period is None else scaling.period > 0
        reach = np.where(periodic, np.inf, FAR * scaling.radius)
        return window.clip(scaling.centre - reach, scaling.centre + reach).copy()

    def pushed(self, u: Array, beyond: Array) -> Array:
        """The input for a window that is so far `beyond` the nearest, which gave u."""
        pushed: Array = u + self.gain @ beyond.clip(-1e30, 1e30)
        return pushed.clip(-1, 1)
