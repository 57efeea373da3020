"""The law for the other inputs while one is held."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..signals.features import Features, window_features
from ..tape.routines import routine
from .dcv import DCV
from .fallback import FAR


@dataclass(frozen=True, eq=False)
class MakeUp:
    """An explicit DCV whose window has the held value after the present measurements.

    Attributes:
        held: The place of that input.
    """

    held: int
    features: Features
    dcv: DCV

    @routine
    def applied(self, window: Array, u: Array, span: Array) -> Array:
        """In place of the scaled input u, if its `span` does not leave that one input free."""
        value = np.clip(u[self.held], span[0, self.held], span[1, self.held])
        if value == u[self.held] and span[0, self.held] < span[1, self.held]:
            return u
        features, arithmetic = self.features, self.dcv.arithmetic(self.features)
        assert arithmetic
        assert arithmetic.candidates
        place, scaling = features.window.measurement(0).stop - 1, features.window_scaling
        raw = features.input_scaling.unscale(np.zeros(len(u)) + value)[self.held : self.held + 1]
        own = np.concatenate([window[:place], raw, window[place:]])
        near = scaling.unscale(scaling.scale(own).clip(-FAR, FAR))
        heads, gates = arithmetic.candidates(arithmetic.weights, window_features(features, near))
        found: Array = heads[gates.argmax()].clip(-1, 1).copy()
        found[self.held] = value
        return found
