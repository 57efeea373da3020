"""Where the contrastive loss looks at h, around each optimal input."""

import numpy as np

from dcvframe import Array, Indices

_NEAREST = 0.02
# A sample's points go at most this share of the way to a rival, which leaves h room to turn.
_TERRITORY = 0.4


def ball(u: Array, count: int, radius: float, rng: np.random.Generator) -> Array:
    """Offsets, shape (n, count, n_u), uniform in a ball: the paper's Algorithm 2."""
    lengths = radius * rng.random((len(u), count, 1)) ** (1 / u.shape[1])
    return np.asarray(_directions(u, count, rng) * lengths)


def territory(u: Array, count: int, rivals: Indices, rng: np.random.Generator) -> Array:
    """Offsets, shape (n, count, n_u), that reach over all inputs except near another branch.

    A wide ball would average the branches, and a narrow one would leave h free to cross zero
    elsewhere. Half of the points lie near the root, and half anywhere within the bounds.
    """
    near = _directions(u, count, rng) * _NEAREST ** rng.random((len(u), count, 1))
    anywhere = rng.uniform(-1, 1, near.shape) - u[:, None]
    offsets = np.where(np.arange(count)[:, None] % 2, near, anywhere)

    own, other = rivals.T
    towards = u[other] - u[own]
    shares = np.einsum("pcu,pu->pc", offsets[own], towards) / (towards**2).sum(1, keepdims=True)
    furthest = np.zeros(offsets.shape[:2])
    np.maximum.at(furthest, own, shares)
    redrawn = _TERRITORY * rng.random(furthest.shape) / furthest.clip(min=_TERRITORY)
    return np.asarray(offsets * np.where(furthest > _TERRITORY, redrawn, 1)[..., None])


def _directions(u: Array, count: int, rng: np.random.Generator) -> Array:
    directions = rng.normal(size=(len(u), count, u.shape[1]))
    return np.asarray(directions / np.linalg.norm(directions, axis=2, keepdims=True))
