"""The problem that a root finder gets, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..tape.routines import routine
from .status import Status


@dataclass(frozen=True, eq=False)
class RootProblem:
    """Find u between -1 and 1 with h(u) = 0, all in scaled units.

    Attributes:
        h: Takes inputs of shape (n, n_u); gives h, shape (n, n_u), and its gain dh/du, shape
            (n, n_u, n_u).
        guess: The previous input, or the middle of the bounds at first, shape (n_u,).
        positive_gain: Whether only roots where h rises are wanted.
    """

    h: Callable[[Array], tuple[Array, Array]]
    guess: Array
    positive_gain: bool


@dataclass(frozen=True, eq=False)
class Root:
    """Where a search ended.

    Attributes:
        u: The scaled input, shape (n_u,).
        status: ROOT, SATURATED or NO_ROOT.
        residual: The largest |h| among the inputs that are not saturated.
    """

    u: Array
    status: Status
    residual: float


class Roots(NamedTuple):
    """Several, as a tape holds them: by rows, of which the first few have been `found`.

    Attributes:
        gain_error: The squared relative distance of dh/du from the gain that h was trained to have.
    """

    u: Array
    status: Array
    residual: Array
    gain_error: Array
    found: int

    def listed(self) -> list[Root]:
        own = zip(self.u[: self.found], self.status, self.residual, strict=False)
        return [Root(u, Status(int(status)), float(residual)) for u, status, residual in own]


@routine
def is_new(points: Array, count: int, point: Array, apart: float) -> bool:
    """Whether some entry of the point is that far from its like in each of the first points."""
    for k in range(count):  # noqa: SIM110 (a tape has no generator)
        if not np.abs(points[k] - point).max() > apart:
            return False
    return True
