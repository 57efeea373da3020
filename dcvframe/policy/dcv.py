"""A fitted dynamic controlled variable."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from ..base.arrays import Array
from ..signals.features import Features

Weights: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Description:
    """A DCV as data: `settings` that JSON can hold, and named numeric `arrays`."""

    settings: dict[str, Any]
    arrays: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Arithmetic:
    """What a DCV computes in one step, as NumPy functions with no branch on the numbers.

    They are traced into the policy's tape, so that it compiles and exports. Give
    either `candidates` or `residual`. In them, `seen` has the entries of z that do not depend on
    the input (the window and the circle), and `varying` the others (the input and the forecast).

    Attributes:
        weights: The arrays that tuning in closed loop may change, by name.
        with_weights: Gives the DCV that has other ones.
        candidates: From (weights, seen), each head's scaled input, shape (heads, n_u), and the
            logarithm of its odds of being the best, shape (heads,).
        cost_to_go: From `seen`, in the plant's unit of cost. With it, the policy chooses among
            candidates and allowed values by a forecast of the closed loop.
        cost_range: Of the cost-to-go in the training data.
        yields_to_solver: Whether an online solver with a `solve` of its own replaces `candidates`.
        residual: From (weights, prepared, varying, tangents), h and its derivative along each row
            of the tangents, shapes (n_u,) and (n_u, rows). The online solver finds its roots.
        prepare: From (weights, seen), what `residual` needs of them; called once in a step.
        score: From (seen, varying) at a root, a value to choose by; the lowest wins.
        trained_gain: If dh/du was trained to be this multiple of the identity, a root's squared
            relative error of the gain is added to its score.
    """

    weights: Weights
    with_weights: Callable[[Weights], "DCV"]
    candidates: Callable[[Weights, Array], tuple[Array, Array]] | None = None
    cost_to_go: Callable[[Array], float] | None = None
    cost_range: float = 1.0
    yields_to_solver: bool = False
    residual: Callable[[Weights, Array, Array, Array], tuple[Array, Array]] | None = None
    prepare: Callable[[Weights, Array], Array] = lambda weights, seen: seen
    score: Callable[[Array, Array], float] | None = None
    trained_gain: float = 0.0


class DCV(ABC):
    """c = h(z), with one output for each input. z comes from `Features`, shape (n, n_z).

    Attributes:
        positive_gain: Whether h was trained to rise through its true roots. If so, roots where
            it falls are rejected, and its sign on a bound shows whether the input is saturated.
    """

    positive_gain: bool

    @abstractmethod
    def evaluate(self, z: Array) -> tuple[Array, Array]:
        """h, shape (n, n_u), and its derivative by z, shape (n, n_u, n_z)."""

    @abstractmethod
    def describe(self) -> Description:
        """All that the model's `restore` needs to rebuild this DCV."""

    def arithmetic(self, features: Features) -> Arithmetic | None:
        """The same in a form that compiles. With None, the policy runs in NumPy and is not tuned.

        It is not asked of a subclass that overrides `evaluate` or `score` and not this.
        """
        return None

    def score(self, z: Array, gain: Array) -> Array | None:
        """Ranks roots with the gains dh/du, shape (n, n_u, n_u), best lowest; None if it cannot."""
        return None

    def controlled_variable(self, z: Array) -> Array:
        """c itself, shape (n, n_u). It differs from h only if h includes a controller for c."""
        return self.evaluate(z)[0]
