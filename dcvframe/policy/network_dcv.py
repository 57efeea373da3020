"""The DCV of the built-in models with one branch, and of the paper."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..signals.features import Features
from .dcv import DCV, Arithmetic, Description, Weights
from .network import Layers, Network

_ROLES = ("h", "cost", "held")


@dataclass(frozen=True, eq=False)
class NetworkDCV(DCV):
    """A DCV made of networks of the features.

    Attributes:
        h: The function whose roots are the inputs.
        cost: The cost-to-go, scaled to lie between 0 and 1, for choosing among several roots.
        held: The controlled variable, where `h` is a controller that holds it at zero.
        trained_gain: The multiple of the identity that dh/du was trained to be, if any.
    """

    h: Network
    positive_gain: bool
    cost: Network | None = None
    held: Network | None = None
    trained_gain: float | None = None

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        return self.h(z)

    def score(self, z: Array, gain: Array) -> Array | None:
        """The cost-to-go, plus the squared relative error of the gain.

        A branch runs on for a while past its data, and drifts. Its gain drifts with it, and shows
        this also where the costs of two branches are too close to tell.
        """
        if self.cost is None:
            return None
        score = self.cost(z)[0][:, 0]
        if self.trained_gain:
            score += ((gain / self.trained_gain - np.eye(gain.shape[1])) ** 2).sum(axis=(1, 2))
        return score

    def controlled_variable(self, z: Array) -> Array:
        return (self.held or self.h).output(z)

    def describe(self) -> Description:
        networks, arrays = {}, {}
        for role in _ROLES:
            if network := getattr(self, role):
                networks[role] = {"layers": len(network.weights), "activation": network.activation}
                arrays[f"{role}.shortcut"] = network.shortcut
                arrays |= {f"{role}.weight{i}": each for i, each in enumerate(network.weights)}
                arrays |= {f"{role}.bias{i}": each for i, each in enumerate(network.biases)}
        gains = {"positive_gain": self.positive_gain, "trained_gain": self.trained_gain}
        return Description({**gains, "networks": networks}, arrays)

    @staticmethod
    def restore(description: Description) -> "NetworkDCV":
        arrays = description.arrays
        networks: dict[str, Any] = {
            role: Network(
                tuple(arrays[f"{role}.weight{i}"] for i in range(shape["layers"])),
                tuple(arrays[f"{role}.bias{i}"] for i in range(shape["layers"])),
                arrays[f"{role}.shortcut"],
                shape["activation"],
            )
            for role, shape in description.settings["networks"].items()
        }
        gains = {key: description.settings[key] for key in ("positive_gain", "trained_gain")}
        return NetworkDCV(**gains, **networks)

    def arithmetic(self, features: Features) -> Arithmetic:
        h, gain = self.h, float(self.h.shortcut[0, 0])
        # If h = gain (u − law(window)), its one root takes no search.
        is_scaled_input = gain > 0 and (h.shortcut == gain * np.eye(*h.shortcut.shape)).all()
        layers = Layers(h, features)
        if is_scaled_input and self.positive_gain and not (features.forecast or layers.reads_input):
            law = Layers(replace(h, shortcut=0 * h.shortcut).times(-1 / gain), features)

            def with_law(weights: Weights) -> DCV:
                tuned = law.network(weights).times(-gain)
                return replace(self, h=replace(tuned, shortcut=h.shortcut))

            return Arithmetic(
                law.weights,
                with_law,
                candidates=lambda own, seen: (law.output(own, seen)[None], np.zeros(1)),
                yields_to_solver=True,
            )
        cost = Layers(self.cost, features) if self.cost else None
        return Arithmetic(
            layers.weights,
            lambda own: replace(self, h=layers.network(own)),
            residual=layers.finish,
            prepare=layers.prepare,
            score=(lambda *z: cost.output(cost.weights, *z)[0]) if cost else None,
            trained_gain=self.trained_gain or 0.0,
        )
