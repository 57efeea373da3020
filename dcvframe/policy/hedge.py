"""What a law adds to its root because the estimate, or the model, may be wrong."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Record
from ..estimation.observer import GAIN
from ..signals.features import Features, window_features
from ..tape.routines import routine
from ..tape.tracing import as_weights
from .dcv import Weights

_UNITS = 32
_SURE = 0.01  # of an entry's size: a standard deviation that is as good as none
_LAYERS = "first", "second", "last"


@dataclass(frozen=True, eq=False)
class Hedge:
    """A network of the window, the root, the last input, the inputs' biases and the `spreads`.

    The DCV takes the estimate for the truth. Descent on the real loop teaches this the rest.

    Attributes:
        sizes: Typical ones of the states and disturbances.
        steps: Of the runs that it learned from.
        first: Like the other layers, of shape (inputs + 1, outputs); the last row is the bias.
    """

    sizes: Array
    steps: int
    first: Array
    second: Array
    last: Array

    @staticmethod
    def idle(features: Features, sizes: Array, steps: int, rng: np.random.Generator) -> "Hedge":
        """One that adds nothing."""
        n_u = features.window.n_u
        count = len(features.context_columns) + 3 * n_u + len(sizes)
        first, second = (rng.normal(0, n**-0.5, (n + 1, _UNITS)) for n in (count, _UNITS))
        return Hedge(sizes, steps, first, second, np.zeros((_UNITS + 1, n_u)))

    @property
    def weights(self) -> Weights:
        return {f"hedge.{name}": getattr(self, name) for name in _LAYERS}

    def with_weights(self, weights: Weights) -> "Hedge":
        return Hedge(self.sizes, self.steps, *(weights[f"hedge.{name}"] for name in _LAYERS))

    def blank_memory(self) -> dict[str, Array]:
        return {name: np.zeros(len(self.sizes)) for name in ("spreads", "settled_spreads")}

    @routine
    def watch(self, memory: Record) -> None:
        """Note the estimate's standard deviations, on a logarithmic scale from −1 to about 1.

        In long service they creep to values that no training has seen. So after its `steps` they
        stay as they had settled, except during an alarm.
        """
        variances = np.diagonal(memory["covariances"][GAIN])[: len(self.sizes)] / self.sizes**2
        now = 1 - np.log(variances.clip(0, 1e4) + _SURE**2) / np.log(_SURE)
        is_early, is_calm = memory["steps"] <= self.steps, memory["alarm"] == 0
        if is_early and (is_calm or memory["steps"] == 1):
            memory["settled_spreads"] = now
        memory["spreads"] = np.where(is_calm, memory["settled_spreads"], now)

    @routine
    def applied(self, features: Features, window: Array, u: Array, others: Array) -> Array:
        """To the scaled root u. The `others` are the rest of what it reads."""
        first, second, last = as_weights(self.weights).values()
        seen = window_features(features, window)[features.context_columns - len(u)]
        values = np.concatenate([seen, u, others]).copy()
        hidden = np.tanh(values @ first[:-1] + first[-1]).copy()
        later = np.tanh(hidden @ second[:-1] + second[-1]).copy()
        hedged: Array = u + later @ last[:-1] + last[-1]
        return hedged.clip(-1, 1)
