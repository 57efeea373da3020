"""The interface of root finders, and what a step reports."""

import enum
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array


class Status(enum.IntEnum):
    """How a step's input came about. Values from `OUTSIDE_DATA` up are warnings.

    Of several, the first of these is reported: `NO_SAFE_INPUT`, `NO_ROOT`, `READING_LOST`,
    `MODEL_MISMATCH`, and then the highest.
    """

    ROOT = 0
    SATURATED = 1
    FILTERED = 2
    OUTSIDE_DATA = 3
    NO_ROOT = 4
    NO_SAFE_INPUT = 5
    READING_LOST = 6
    MODEL_MISMATCH = 7

    @property
    def message(self) -> str:
        """What the status means and, if it is a warning, what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.ROOT: "The input is a root of h.",
    Status.SATURATED: "An input is on its bound, because the root is outside the bounds.",
    Status.FILTERED: "The safety filter moved the input, to keep a constraint or a rate limit.",
    Status.OUTSIDE_DATA: (
        "The measurements are outside the range of the training data. Check the sensors, or "
        "train on wider ranges of initial states and disturbances."
    ),
    Status.NO_ROOT: (
        "No root of h was found; the input is the best point of the search. Use "
        "online_solver=grid, or train on more scenarios."
    ),
    Status.NO_SAFE_INPUT: (
        "The safety filter found no input that keeps every constraint, and gives the least unsafe "
        "one. Fall back on the plant's own protection; a longer safety.lookahead acts earlier."
    ),
    Status.READING_LOST: "A reading is missing, and the model stands in for it. Check the sensor.",
    Status.MODEL_MISMATCH: (
        "The readings have not fitted the model in the last ten steps, and the estimator is "
        "adapting. If this lasts, check the sensors, their declared noise and the model."
    ),
}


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


@dataclass(frozen=True)
class Search:
    """The settings of the compiled root search; with no `points`, it starts at the last input."""

    MAX_STARTS = 8
    PARTS, BEND = 9, 0.02  # a cell is divided into these, if h bends by this share of its change
    SAME_START, SAME_ROOT = 0.15, 1e-4
    REACH, LOCAL_REACH, REGROWTH = 0.5, 1.0, 1.25  # the longest move, and how a cut one recovers
    FLAT = 1e-14  # a gain below this gives no direction

    points: int
    tolerance: float
    max_iterations: int

    def grid(self, n_u: int) -> Array:
        """Where h is looked at first, shape (points * n_u, n_u)."""
        if n_u == 1:
            return np.linspace(-1, 1, self.points)[:, None]
        return spread_points(self.points * n_u, n_u)


@functools.cache
def spread_points(count: int, dimensions: int) -> Array:
    """Points spread evenly between -1 and 1, by multiples of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -np.arange(1.0, dimensions + 1)
    return np.asarray(2 * ((0.5 + np.outer(np.arange(count), steps)) % 1) - 1)


class OnlineSolver(ABC):
    """Finds roots of h. Subclasses are dataclasses, whose fields are stored in the policy."""

    @abstractmethod
    def solve(self, problem: RootProblem) -> list[Root]:
        """The distinct acceptable roots found or, if there is none, one NO_ROOT point."""

    def compiled_as(self) -> Search | None:
        """The compiled search that gives the same roots. With None, the policy runs in NumPy."""
        return None
