"""The rows that a network is fitted to, for each loss."""

from dataclasses import dataclass

import numpy as np

from dcvframe import Array, Features, Mask, Samples

from .branches import Branches

_ON_BOUND = 1 - 1e-4
_PAST_BOUND = 0.02
_MARGIN = 0.02


@dataclass(frozen=True, eq=False)
class Rows:
    """A weighted regression in which some targets are only limits.

    Attributes:
        z: The network's arguments, shape (n, n_z).
        target: Shape (n, n_out).
        side: +1 where only an output above the target is an error, -1 where only one below
            is, and 0 where both are; shape (n, n_out).
        weight: What each error is multiplied by, shape (n, 1).
        validation: Which rows are held out, shape (n,).
        slopes: dz/du, shape (n, n_z, n_u). If given, the output is divided by its gain before
            it is compared: the local loss.
        heads: If not 0, the network gives this many answers and then a gate for each, and only
            the nearest answer need fit.
    """

    z: Array
    target: Array
    side: Array
    weight: Array
    validation: Mask
    slopes: Array | None = None
    heads: int = 0


@dataclass(frozen=True, eq=False)
class Examples:
    """The thinned samples, which of them are held out, and whether saturation is an inequality.

    `reach` is the range that limits on moves leave to each, shape (n, 2, n_u).
    """

    samples: Samples
    features: Features
    branches: Branches
    validation: Mask
    saturation: bool
    reach: Array | None = None

    @property
    def u(self) -> Array:
        return self.features.input_scaling.scale(self.samples.u)

    @property
    def windows(self) -> Array:
        return self.features.context(self.samples.windows)

    @property
    def side(self) -> Array:
        """An input on its upper bound says only that the root is no lower, so h is at most zero."""
        low, high = (-1, 1) if self.reach is None else self.reach.swapaxes(0, 1)
        above, below = self.u > high - (1 - _ON_BOUND), self.u < low + (1 - _ON_BOUND)
        return np.asarray((1.0 * above - below) * self.saturation)

    @property
    def roots(self) -> Array:
        """Where the root belongs: at u*, or a little past a bound that all neighbours are on too.

        A root right on the bound would slip inside with every error of the fit, and a small input
        that should be none adds up over a long run.
        """
        deep = self.side * self.branches.centres > _ON_BOUND
        return np.asarray(self.u + _PAST_BOUND * self.side * deep)


def contrastive_rows(examples: Examples, u: Array, weight: Array, tau: float) -> Rows:
    """h = τ (u − u*) at each sample's points `u`, shape (n, m, n_u), with weights (n, m)."""
    owner = np.repeat(np.arange(len(u)), u.shape[1])
    u = u.reshape(len(owner), -1)
    z, _ = examples.features(u, examples.samples.windows[owner])
    target, weight = tau * (u - examples.roots[owner]), weight.reshape(-1, 1) / tau
    return Rows(z, target, examples.side[owner], weight, examples.validation[owner])


def local_rows(examples: Examples) -> Rows:
    """G⁻¹ h = 0 at u*."""
    z, slopes = examples.features(examples.u, examples.samples.windows)
    target, ones = examples.u - examples.roots, np.ones((len(z), 1))
    return Rows(z, target, examples.side, ones, examples.validation, slopes)


def explicit_rows(examples: Examples) -> Rows:
    """network(window) = u*."""
    ones = np.ones((len(examples.u), 1))
    return Rows(examples.windows, examples.roots, -examples.side, ones, examples.validation)


def value_rows(examples: Examples) -> tuple[Rows, float, float]:
    """network(window)² = the cost-to-go, less its least value and over its range; and those two.

    Fitting the root keeps small costs as accurate, relative to their size, as large ones.
    """
    cost = examples.samples.cost_to_go
    least, span = float(cost.min()), max(float(np.ptp(cost)), 1e-300)
    target = np.sqrt((cost - least) / span)[:, None]
    rows = Rows(examples.windows, target, 0 * target, 1 + 0 * target, examples.validation)
    return rows, least, span


def cost_rows(examples: Examples, rng: np.random.Generator) -> Rows:
    """network(u*, window) = the cost-to-go, scaled to lie between 0 and 1.

    Further rows say that other inputs cost more than a global optimum, so that a root which h has
    only by extrapolation is not taken for one of low cost. Where the law jumps they lie towards the
    other branch, and place the switch where the samples have it. Elsewhere they lie anywhere.
    """
    samples, u = examples.samples, examples.u
    cost = (samples.cost_to_go - samples.cost_to_go.min()) / max(np.ptp(samples.cost_to_go), 1e-9)

    own, other = examples.branches.jumps.T
    across = u[own] + rng.uniform(0.8, 1.1, (len(own), 1)) * (u[other] - u[own])
    # This margin grows from zero at the jump: a network follows a ramp far better than a step.
    ramp = np.minimum(_distance_to_jump(examples)[own], _MARGIN)
    alone = np.setdiff1d(np.flatnonzero(samples.mode == 0), examples.branches.opposites)
    anywhere = rng.uniform(-1, 1, u[alone].shape)
    bowl = _MARGIN * ((anywhere - u[alone]) ** 2).sum(axis=1)

    owner = np.concatenate([np.arange(len(u)), own, alone])
    z, _ = examples.features(np.vstack([u, across, anywhere]), samples.windows[owner])
    target = (cost[owner] + np.concatenate([np.zeros(len(u)), ramp, bowl]))[:, None]
    # Across a jump the costs are nearly equal, and a mere lower limit would let the network dip
    # between its rows. Anywhere else the true cost may be far higher.
    side = np.repeat([0.0, -1.0], [len(u) + len(own), len(alone)])[:, None]
    return Rows(z, target, side, np.ones_like(side), examples.validation[owner])


def _distance_to_jump(examples: Examples) -> Array:
    """For each sample beside a jump, which is taken to lie midway between the closest opposites."""
    own, other = examples.branches.jumps.T
    distance = np.linalg.norm(examples.windows[own] - examples.windows[other], axis=1)
    to_opposite, to_jump = np.full((2, len(examples.samples)), np.inf)
    np.minimum.at(to_opposite, own, distance)
    nearest = distance == to_opposite[own]
    to_jump[own[nearest]] = (distance - to_opposite[other] / 2)[nearest]
    return np.asarray(to_jump)
