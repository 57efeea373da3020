"""A small PyTorch network as a function of CasADi symbols. It imports no PyTorch itself."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ..base import limits
from ..base.errors import DCVError
from ..plant.symbols import Expression, column

_MOST_WEIGHTS, _PROBES = 5000, 16
_ACTIVATIONS: dict[str, Callable[[Any, Expression], Expression]] = {
    "Tanh": lambda _, x: ca.tanh(x),
    "Sigmoid": lambda _, x: (1 + ca.tanh(x / 2)) / 2,
    "SiLU": lambda _, x: x * (1 + ca.tanh(x / 2)) / 2,
    "GELU": lambda _, x: x * (1 + ca.erf(x / np.sqrt(2))) / 2,
    "Softplus": lambda own, x: ca.vertcat(
        *(ca.logsumexp(ca.vertcat(0, own.beta * each)) / own.beta for each in ca.vertsplit(x))
    ),
    "ReLU": lambda _, x: ca.fmax(x, 0),
    "LeakyReLU": lambda own, x: ca.fmax(x, own.negative_slope * x),
    "Identity": lambda _, x: x,
}


def from_torch(network: Any) -> Callable[..., Expression]:
    """A function for a plant's equations, with the network's present weights.

    It takes the inputs as one vector or one by one, and gives a vector. The network must apply its
    layers in turn: Linear, Tanh, Sigmoid, SiLU, GELU, Softplus, ReLU and LeakyReLU.
    """
    if not hasattr(network, "modules"):
        raise DCVError(f"from_torch takes a torch.nn.Module, not a {type(network).__name__}.")
    every = (each for _, each in network.named_modules(remove_duplicate=False))
    layers = [each for each in every if not list(each.children())]
    kinds = [type(each).__name__ for each in layers]
    if "Linear" not in kinds or set(kinds) - {"Linear", *_ACTIVATIONS}:
        raise DCVError(
            f"from_torch takes Linear layers and {', '.join(_ACTIVATIONS)}, not {kinds}."
        )
    count = sum(each.numel() for each in network.parameters())
    limits.check("The network's number of weights", count, _MOST_WEIGHTS, "take a smaller one")
    first = layers[kinds.index("Linear")]
    value = x = ca.SX.sym("x", first.in_features)
    points = np.random.default_rng(0).normal(size=(_PROBES, first.in_features))
    try:
        for kind, layer in zip(kinds, layers, strict=True):
            if kind == "Linear":
                bias = 0 if layer.bias is None else ca.DM(layer.bias.tolist())
                value = ca.DM(layer.weight.tolist()) @ value + bias
            else:
                value = _ACTIVATIONS[kind](layer, value)
        function = ca.Function("network", [x], [value])
        own = np.array(network(first.weight.new_tensor(points)).tolist()).reshape(_PROBES, -1)
        agrees = np.allclose(function(points.T).full().T, own, 0, 1e-4 * np.abs(own).max())
    except (RuntimeError, TypeError, ValueError):  # its layers do not fit each other in that order
        agrees = False
    if not agrees:
        raise DCVError(
            "The network does more than apply its layers in turn. Pass each torch.nn.Sequential in "
            "it, and write the rest in the plant's equations."
        )
    return lambda *inputs: function(column("The network's input", list(inputs), x.shape[0]))
