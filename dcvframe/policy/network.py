"""Multilayer perceptrons in NumPy: how every built-in model runs and is stored."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..signals.features import Features
from .dcv import Weights

Activation: TypeAlias = Literal["tanh", "relu", "softplus"]

# Each activation, and its slope as a function of its output.
ACTIVATIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "tanh": (np.tanh, lambda out: 1 - out * out),
    "relu": (lambda x: np.maximum(x, 0), np.sign),
    "softplus": (lambda x: np.logaddexp(x, 0), lambda out: -np.expm1(-out)),
}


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


class Layers:
    """A network for one z at a time, with the window's share of its first layer set apart.

    Attributes:
        weights: Each layer's matrix, shape (inputs + 1, outputs), whose last row is the bias. The
            first layer's rows for the input and the forecast are a matrix of their own.
    """

    def __init__(self, network: Network, features: Features) -> None:
        if (count := network.shortcut.shape[1]) != features.size:
            raise DCVError(
                f"The model's network reads {count} features, but there are {features.size}. "
                "Size it by `task.features.size`."
            )
        self._network, first = network, network.weights[0].T
        n_u, end = features.window.n_u, features.window.n_u + features.window.size
        forecast = np.arange(features.forecast.size if features.forecast else 0)
        self._varying = np.append(np.arange(n_u), end + forecast)
        self._seen = np.setdiff1d(np.arange(count), self._varying)
        # An angle that is read only through its sine and cosine must stay so when it is tuned.
        self._read = np.isin(self._seen, features.context_columns) | first[self._seen].any(axis=1)
        matrices = [first[self._seen[self._read]], *(each.T for each in network.weights[1:])]
        pairs = enumerate(zip(matrices, network.biases, strict=True))
        self.weights = {f"layer{i}": np.ascontiguousarray(np.vstack(each)) for i, each in pairs}
        self.reads_input = bool(first[self._varying].any())
        if self.reads_input:
            self.weights["varying"] = first[self._varying]

    def network(self, weights: Weights) -> Network:
        """The one that has these weights."""
        layers = [weights[f"layer{i}"] for i in range(len(self._network.weights))]
        first = np.zeros_like(self._network.weights[0].T)
        first[self._seen[self._read]] = layers[0][:-1]
        first[self._varying] = weights.get("varying", 0)
        matrices = first.T, *(each[:-1].T for each in layers[1:])
        return replace(self._network, weights=matrices, biases=tuple(each[-1] for each in layers))

    def output(self, weights: Weights, seen: Array, varying: Array | None = None) -> Array:
        no_tangents = np.zeros((0, len(self._varying)))
        return self.finish(weights, self.prepare(weights, seen), varying, no_tangents)[0]

    def prepare(self, weights: Weights, seen: Array) -> Array:
        """The window's share of the first layer, and then any that it has of the shortcut."""
        read = seen if self._read.all() else seen[np.flatnonzero(self._read)]
        first, shortcut = weights["layer0"], self._network.shortcut.T[self._seen]
        shares = [read @ first[:-1] + first[-1], *([seen @ shortcut] if shortcut.any() else [])]
        return np.concatenate(shares)

    def finish(
        self, weights: Weights, prepared: Array, varying: Array | None, tangents: Array
    ) -> tuple[Array, Array]:
        """The output, and by columns its derivative along each of the tangents."""
        activate, slope = ACTIVATIONS[self._network.activation]
        width = len(self._network.biases[0])
        values, changes = prepared[:width], np.zeros((len(tangents), width))
        if self.reads_input and varying is not None:
            values, changes = values + varying @ weights["varying"], tangents @ weights["varying"]
        for layer in (weights[f"layer{i}"] for i in range(1, len(self._network.weights))):
            active = activate(values)
            values, changes = active @ layer[:-1] + layer[-1], changes * slope(active) @ layer[:-1]
        if len(prepared) > width:
            values = values + prepared[width:]
        if varying is not None and (shortcut := self._network.shortcut.T[self._varying]).any():
            values, changes = values + varying @ shortcut, changes + tangents @ shortcut
        return values, changes.T
