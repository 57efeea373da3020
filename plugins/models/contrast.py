"""The inputs at which the contrastive loss looks at h."""

from dataclasses import dataclass

import numpy as np

from dcvframe import Array

from .branches import Branches

_NEAREST = 0.02
_ACCURATE_WITHIN = 0.1
# A sample's points go at most this share of the way to an opposite, which leaves h room to turn.
_SHARE_OF_GAP = 0.4


@dataclass(frozen=True, eq=False)
class Points:
    """Scaled inputs for each sample, shape (n, m, n_u), and their weights, shape (n, m)."""

    u: Array
    weight: Array


def ball(u: Array, count: int, radius: float, rng: np.random.Generator) -> Points:
    """The optimal input, and `count` points uniform in a ball round it: the paper's Algorithm 2."""
    lengths = radius * rng.random((len(u), count, 1)) ** (1 / u.shape[1])
    return Points(_around(u, _directions(u, count, rng) * lengths), np.ones((len(u), count + 1)))


def within_branch(branches: Branches, count: int, rng: np.random.Generator) -> Points:
    """The branch's centre, and `count` points that reach everywhere except near another branch.

    A wide ball would average the branches, and a narrow one would leave h free to cross zero
    elsewhere. Here half of the points lie anywhere within the bounds and half near the root, and
    they weigh less the further out they are, where only the sign of h matters.

    They are placed by the neighbours, not by the sample's own input. Otherwise, where the window
    leaves the optimal input in doubt, h would vanish at each likely value and not at the mean.
    """
    u = branches.centres
    near = _directions(u, count, rng) * _NEAREST ** rng.random((len(u), count, 1))
    anywhere = rng.uniform(-1, 1, near.shape) - u[:, None]
    offsets = np.where(np.arange(count)[:, None] % 2, near, anywhere)

    own, other = branches.opposites.T
    towards = u[other] - u[own]
    shares = np.einsum("pcu,pu->pc", offsets[own], towards) / (towards**2).sum(1, keepdims=True)
    furthest = np.zeros(offsets.shape[:2])
    np.maximum.at(furthest, own, shares)
    redrawn = _SHARE_OF_GAP * rng.random(furthest.shape) / furthest.clip(min=_SHARE_OF_GAP)
    points = _around(u, offsets * np.where(furthest > _SHARE_OF_GAP, redrawn, 1)[..., None])
    return Points(points, 1 / (1 + np.linalg.norm(points - u[:, None], axis=2) / _ACCURATE_WITHIN))


def _around(u: Array, offsets: Array) -> Array:
    return np.concatenate([u[:, None], u[:, None] + offsets], axis=1)


def _directions(u: Array, count: int, rng: np.random.Generator) -> Array:
    directions = rng.normal(size=(len(u), count, u.shape[1]))
    return np.asarray(directions / np.linalg.norm(directions, axis=2, keepdims=True))
