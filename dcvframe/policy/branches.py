"""A DCV whose branches are known in closed form."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..base.arrays import Array
from ..signals.features import Features
from .dcv import DCV, Arithmetic, Description, Weights
from .finders import UNLIKELY, likely_heads
from .network import Layers, Network
from .network_dcv import NetworkDCV


@dataclass(frozen=True, eq=False)
class BranchDCV(DCV):
    """h = u − u_k(window), for the branch k that is nearest to u. So each branch is a root.

    Neither network may depend on the input or a forecast.

    Attributes:
        heads: Gives each branch's scaled input, one after the other, and then each one's gate: the
            logarithm of its odds of being the best.
        value: Gives s, for a cost-to-go of `least_cost` + `cost_range` s².
        gates: A network like `heads` whose gates count in place of theirs, so that tuning the
            heads leaves the choice among them as it is.
    """

    heads: Network
    value: Network
    count: int
    least_cost: float
    cost_range: float
    gates: Network | None = None
    positive_gain = True

    def branches(self, z: Array) -> Array:
        """The likely ones that differ, for one z; likeliest first, shape (n, n_u)."""
        both = (each.output(z[None]) for each in (self.heads, self.gates or self.heads))
        u, count = likely_heads(*(each[0] for each in self._split(*both)))
        return u[:count]

    def cost_to_go(self, z: Array) -> Array:
        """In the plant's unit of cost, shape (n,)."""
        return self.least_cost + self.cost_range * self.value.output(z)[:, 0] ** 2

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        outputs, jacobian = self.heads(z)
        u, gates = self._split(outputs, self.gates.output(z) if self.gates else outputs)
        rows = np.arange(len(z))
        n_u = u.shape[2]
        distances = np.abs(u - z[:, None, :n_u]).sum(axis=2)
        unlikely = gates <= gates.max(axis=1, keepdims=True) - UNLIKELY
        nearest = np.where(unlikely, np.inf, distances).argmin(axis=1)
        own = jacobian[:, : -self.count].reshape(len(z), self.count, n_u, -1)[rows, nearest]
        return z[:, :n_u] - u[rows, nearest], np.eye(n_u, z.shape[1]) - own

    def arithmetic(self, features: Features) -> Arithmetic:
        heads, value = Layers(self.heads, features), Layers(self.value, features)
        fixed = self.gates and Layers(self.gates, features)
        kept = (self.gates or self.heads) if self.count > 1 else None
        least, span = np.array([self.least_cost, self.cost_range])

        def candidates(weights: Weights, seen: Array) -> tuple[Array, Array]:
            outputs = heads.output(weights, seen).copy()[None]
            odds = fixed.output(fixed.weights, seen).copy()[None] if fixed else outputs
            u, gates = self._split(outputs, odds)
            return u[0], gates[0]

        return Arithmetic(
            heads.weights,
            lambda weights: replace(self, heads=heads.network(weights), gates=kept),
            candidates=candidates,
            cost_to_go=lambda seen: least + span * value.output(value.weights, seen)[0] ** 2,
            cost_range=span,
        )

    @property
    def networks(self) -> NetworkDCV:
        """The networks in the form that is stored."""
        return NetworkDCV(self.heads, positive_gain=True, cost=self.value, held=self.gates)

    def describe(self) -> Description:
        networks = self.networks.describe()
        own = {name: getattr(self, name) for name in ("count", "least_cost", "cost_range")}
        return Description({**networks.settings, "branches": own}, networks.arrays)

    @staticmethod
    def restore(description: Description) -> "BranchDCV":
        networks, own = NetworkDCV.restore(description), description.settings["branches"]
        numbers = int(own["count"]), float(own["least_cost"]), float(own["cost_range"])
        return BranchDCV(networks.h, cast(Network, networks.cost), *numbers, networks.held)

    def _split(self, outputs: Array, odds: Array) -> tuple[Array, Array]:
        inputs = outputs[:, : -self.count].reshape(len(outputs), self.count, -1)
        return inputs, odds[:, -self.count :]
