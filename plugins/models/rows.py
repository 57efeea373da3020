"""The rows that a network is fitted to, for each loss."""

from dataclasses import dataclass

import numpy as np

from dcvframe import Array, Features, Mask, Samples

_ON_BOUND = 1 - 1e-4
_ACCURATE_WITHIN = 0.1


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
    """

    z: Array
    target: Array
    side: Array
    weight: Array
    validation: Mask
    slopes: Array | None = None


@dataclass(frozen=True, eq=False)
class Examples:
    """The thinned samples, which of them are held out, and whether saturation is an inequality."""

    samples: Samples
    features: Features
    validation: Mask
    saturation: bool

    @property
    def u(self) -> Array:
        return self.features.input_scaling.scale(self.samples.u)

    @property
    def windows(self) -> Array:
        return self.features.window_scaling.scale(self.samples.windows)

    @property
    def side(self) -> Array:
        """An input on its upper bound says only that the root is no lower, so h is at most zero."""
        return np.asarray(np.sign(self.u) * (np.abs(self.u) > _ON_BOUND) * self.saturation)


def contrastive_rows(examples: Examples, offsets: Array, tau: float, *, relative: bool) -> Rows:
    """h = τ (u − u*) at u* and at the given offsets from it, shape (n, count, n_u).

    If `relative`, errors count for less the further they are from the root, where only the sign
    of h matters.
    """
    offsets = np.concatenate([np.zeros_like(offsets[:, :1]), offsets], axis=1)
    owner = np.repeat(np.arange(len(offsets)), offsets.shape[1])
    offsets = offsets.reshape(len(owner), -1)
    z, _ = examples.features(examples.u[owner] + offsets, examples.samples.windows[owner])
    distance = np.linalg.norm(offsets, axis=1, keepdims=True)
    weight = 1 / (1 + relative * distance / _ACCURATE_WITHIN) / tau
    return Rows(z, tau * offsets, examples.side[owner], weight, examples.validation[owner])


def local_rows(examples: Examples) -> Rows:
    """G⁻¹ h = 0 at u*."""
    z, slopes = examples.features(examples.u, examples.samples.windows)
    zeros, ones = np.zeros_like(examples.u), np.ones((len(z), 1))
    return Rows(z, zeros, examples.side, ones, examples.validation, slopes)


def explicit_rows(examples: Examples) -> Rows:
    """network(window) = u*."""
    ones = np.ones((len(examples.u), 1))
    return Rows(examples.windows, examples.u, -examples.side, ones, examples.validation)


def cost_rows(examples: Examples) -> Rows:
    """network(u*, window) = the cost-to-go, scaled to lie between 0 and 1."""
    z, _ = examples.features(examples.u, examples.samples.windows)
    cost = examples.samples.cost_to_go[:, None]
    target = (cost - cost.min()) / max(np.ptp(cost), 1e-9)
    return Rows(z, target, np.zeros_like(cost), np.ones_like(cost), examples.validation)
