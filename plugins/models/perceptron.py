"""A multilayer perceptron in torch, as a function of one flat vector of parameters."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dcvframe import Activation, Array, Network


def _tanh(x: Tensor) -> Tensor:
    """In double precision, torch's own takes three times as long."""
    return 2 * torch.sigmoid(2 * x) - 1 if x.dtype == torch.float64 else torch.tanh(x)


# Each activation, and its slope as a function of its output.
_ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]] = {
    "tanh": (_tanh, lambda out: 1 - out * out),
    "relu": (torch.relu, torch.sign),
    "softplus": (torch.nn.functional.softplus, lambda out: -torch.expm1(-out)),
}


@dataclass(frozen=True, eq=False)
class Perceptron:
    """The trainable twin of `dcvframe.Network`. Its `shortcut`, shape (n_out, n_z), is fixed.

    Each layer's parameters are a matrix whose last column is the bias.
    """

    hidden: tuple[int, ...]
    activation: Activation
    shortcut: Array

    @property
    def shapes(self) -> list[tuple[int, int]]:
        n_out, n_z = self.shortcut.shape
        return [(out, n + 1) for n, out in itertools.pairwise((n_z, *self.hidden, n_out))]

    def initial(self, rng: np.random.Generator) -> Tensor:
        layers = [rng.normal(0, columns**-0.5, rows * columns) for rows, columns in self.shapes]
        if self.shortcut.any():
            layers[-1] *= 0.1  # start near the shortcut, which has the right gain
        return torch.from_numpy(np.concatenate(layers))

    @staticmethod
    def parameters_of(network: Network) -> Tensor:
        pairs = zip(network.weights, network.biases, strict=True)
        return torch.from_numpy(np.concatenate([np.column_stack(each).ravel() for each in pairs]))

    def output(self, parameters: Tensor, z: Tensor) -> Tensor:
        """Shape (..., n_out) for `z` of shape (..., n_z)."""
        return self._forward(self._layers(parameters), z)[0]

    def with_gain(self, parameters: Tensor, z: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The output and its derivative by u, given `slopes` = dz/du of shape (..., n_z, n_u)."""
        layers = self._layers(parameters)
        output, seen = self._forward(layers, z)
        slope, gain = _ACTIVATIONS[self.activation][1], slopes
        for layer, after in zip(layers, seen[1:], strict=False):
            gain = slope(after)[..., None] * (layer[:, :-1] @ gain)
        return output, layers[-1][:, :-1] @ gain + torch.from_numpy(self.shortcut).to(z) @ slopes

    def jacobian(self, parameters: Tensor, z: Tensor, factor: Tensor) -> Tensor:
        """The derivative of `factor * output` by the parameters, shape (n, n_out, n_parameters).

        This is backpropagation for each row, written out: several times faster than `vmap`.
        """
        layers = self._layers(parameters)
        output, seen = self._forward(layers, z)
        n, n_out = output.shape
        jacobian = z.new_empty(n, n_out, len(parameters))
        blocks = torch.split(jacobian, [layer.numel() for layer in layers], dim=2)
        slope = _ACTIVATIONS[self.activation][1]
        back = torch.diag_embed(factor)
        for layer, before, block in reversed(list(zip(layers, seen, blocks, strict=True))):
            padded = torch.nn.functional.pad(before, (0, 1), value=1.0)
            torch.mul(
                back[..., None], padded[:, None, None], out=block.view(n, n_out, *layer.shape)
            )
            back = (back @ layer[:, :-1]) * slope(before)[:, None]
        return jacobian

    def export(self, parameters: Tensor) -> Network:
        layers = [layer.numpy() for layer in self._layers(parameters.detach())]
        weights = tuple(layer[:, :-1].copy() for layer in layers)
        biases = tuple(layer[:, -1].copy() for layer in layers)
        return Network(weights, biases, self.shortcut, self.activation)

    def _layers(self, parameters: Tensor) -> list[Tensor]:
        parts = torch.split(parameters, [rows * columns for rows, columns in self.shapes])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _forward(self, layers: list[Tensor], z: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The output, and what each layer takes in."""
        activate, seen = _ACTIVATIONS[self.activation][0], [z]
        for layer in layers[:-1]:
            seen.append(activate(_affine(layer, seen[-1])))
        output = _affine(layers[-1], seen[-1])
        if self.shortcut.any():
            output = output + z @ torch.from_numpy(self.shortcut).to(z).T
        return output, seen


def _affine(layer: Tensor, x: Tensor) -> Tensor:
    """One split has a quicker derivative than two slices."""
    weight, bias = layer.split_with_sizes([layer.shape[1] - 1, 1], dim=1)
    return torch.nn.functional.linear(x, weight, bias.squeeze(1))
