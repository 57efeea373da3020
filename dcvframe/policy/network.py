"""Multilayer perceptrons in NumPy: how every built-in model runs and is stored."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from ..base.arrays import Array
from ..signals.features import Features
from .dcv import DCV, Description

Activation: TypeAlias = Literal["tanh", "relu", "softplus"]

# Each activation, and its slope as a function of its output.
ACTIVATIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "tanh": (np.tanh, lambda out: 1 - out * out),
    "relu": (lambda x: np.maximum(x, 0), np.sign),
    "softplus": (lambda x: np.logaddexp(x, 0), lambda out: -np.expm1(-out)),
}
_ROLES = ("h", "cost", "held")


@dataclass(frozen=True, eq=False)
class Network:
    """The function `shortcut @ z + mlp(z)`, whose last layer has no activation.

    Attributes:
        weights: One matrix for each layer, shape (outputs, inputs).
        biases: One vector for each layer, shape (outputs,).
        shortcut: Shape (n_out, n_z).
    """

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    shortcut: Array
    activation: Activation = "tanh"

    @staticmethod
    def linear(matrix: Array, offset: Array) -> "Network":
        """`matrix @ z + offset`."""
        return Network((matrix,), (offset,), np.zeros_like(matrix))

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """The output, shape (n, n_out), and its derivative by z, shape (n, n_out, n_z)."""
        (output, layers), slope = self._forward(z), ACTIVATIONS[self.activation][1]
        # Outputs first, so that each product below is one large matrix product per output.
        jacobian = self.weights[-1][:, None].repeat(len(z), axis=1)
        for weight, layer in zip(self.weights[-2::-1], layers[:0:-1], strict=True):
            jacobian = (jacobian * slope(layer)) @ weight
        return output, jacobian.swapaxes(0, 1) + self.shortcut

    def output(self, z: Array) -> Array:
        """The output alone."""
        return self._forward(z)[0]

    def times(self, factor: float) -> "Network":
        """The network whose output is that multiple of this one's."""
        weights, biases = ((*e[:-1], factor * e[-1]) for e in (self.weights, self.biases))
        return Network(weights, biases, factor * self.shortcut, self.activation)

    def _forward(self, z: Array) -> tuple[Array, list[Array]]:
        activate, layers = ACTIVATIONS[self.activation][0], [z]
        for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
            layers.append(activate(layers[-1] @ weight.T + bias))
        return layers[-1] @ self.weights[-1].T + self.biases[-1] + z @ self.shortcut.T, layers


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
        return (self.held or self.h)(z)[0]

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


def direct_gain(dcv: DCV, features: Features) -> float:
    """τ if h = τ (u − π(window)), whose one root takes no search; otherwise 0."""
    if not isinstance(dcv, NetworkDCV) or features.forecast or not dcv.positive_gain:
        return 0.0
    h, gain = dcv.h, float(dcv.h.shortcut[0, 0])
    alone = not h.weights[0][:, : features.window.n_u].any()
    return max(gain, 0) * bool(alone and (h.shortcut == gain * np.eye(*h.shortcut.shape)).all())
