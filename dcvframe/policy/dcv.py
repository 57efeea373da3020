"""A fitted dynamic controlled variable."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from ..base.arrays import Array


@dataclass(frozen=True, eq=False)
class Description:
    """A DCV as data: `settings` that JSON can hold, and named numeric `arrays`."""

    settings: dict[str, Any]
    arrays: dict[str, Array]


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

    def score(self, z: Array, gain: Array) -> Array | None:
        """Ranks roots with the gains dh/du, shape (n, n_u, n_u), best lowest; None if it cannot."""
        return None

    def controlled_variable(self, z: Array) -> Array:
        """c itself, shape (n, n_u). It differs from h only if h includes a controller for c."""
        return self.evaluate(z)[0]
