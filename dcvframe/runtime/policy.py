"""The controller: measurements in, inputs out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import DCVError
from .dcv import DCV
from .features import Features
from .online import OnlineSolver, Root, RootProblem, Status
from .ports import Ports, Signal


@dataclass(frozen=True, eq=False)
class Decision:
    """One step's result.

    Attributes:
        u: The input to apply, in plant units and within its bounds, shape (n_u,).
        status: How it came about.
        residual: The largest |h| among unsaturated inputs, in halves of the input's range.
    """

    u: Array
    status: Status
    residual: float


class Policy:
    """Solves h(u, window) = 0 at each step. It sees only measurements and its own past."""

    def __init__(self, ports: Ports, features: Features, dcv: DCV, solver: OnlineSolver) -> None:
        self.ports = ports
        self.features = features
        self.dcv = dcv
        self.solver = solver
        self.reset()

    def reset(self) -> None:
        """Forget the past, for a new batch or run."""
        self._window: Array | None = None
        self._last_input: Array = np.array(self.features.window.padding)

    def step(self, y: ArrayLike, applied: ArrayLike | None = None) -> Decision:
        """The input for the newest measurements `y`.

        Pass `applied` if the input of the previous step was not the one that it returned.
        A wrong length or a value that is not finite raises `ValueError` and changes nothing.
        """
        window, roots, guess = self._search(y, applied)
        root = self._choose(roots, window, guess)
        status = root.status
        if not self.features.covers(window):
            status = max(status, Status.OUTSIDE_DATA)
        self._window, self._last_input = window, self._in_plant_units(root.u)
        return Decision(self._last_input.copy(), status, root.residual)

    def roots(self, y: ArrayLike) -> Array:
        """The inputs that `step(y)` would choose from, ascending, shape (n_roots, n_u).

        Saturated inputs count. Only a global solver such as `grid` finds more than one.
        The policy's memory is left as it is.
        """
        _, roots, _ = self._search(y, None)
        found = sorted(root.u.tolist() for root in roots if root.status is not Status.NO_ROOT)
        return self._in_plant_units(np.reshape(found, (-1, len(self.ports.inputs))))

    def _search(self, y: ArrayLike, applied: ArrayLike | None) -> tuple[Array, list[Root], Array]:
        y = _checked("measurement", y, self.ports.measurements)
        last = self._last_input
        if applied is not None:
            last = _checked("applied input", applied, self.ports.inputs)
        layout = self.features.window
        window = (
            layout.first(y) if self._window is None else layout.following(self._window, last, y)
        )
        guess = self.features.input_scaling.scale(last).clip(-1, 1)
        problem = root_problem(self.features, self.dcv, window, guess)
        return window, self.solver.solve(problem), guess

    def _choose(self, roots: list[Root], window: Array, guess: Array) -> Root:
        """The cheapest root or, for a DCV that knows no costs, the nearest to the last input."""
        if len(roots) == 1:
            return roots[0]
        u = np.array([root.u for root in roots])
        z, slopes = self.features(u, window)
        scores = self.dcv.score(z, self.dcv.evaluate(z)[1] @ slopes)
        if scores is None:
            scores = np.linalg.norm(u - guess, axis=1)
        return roots[int(np.argmin(scores))]

    def _in_plant_units(self, u: Array) -> Array:
        low, high = self.ports.lower_bounds, self.ports.upper_bounds
        inside = self.features.input_scaling.unscale(u).clip(low, high)
        return np.where(u <= -1, low, np.where(u >= 1, high, inside))  # exact, despite rounding


def root_problem(features: Features, dcv: DCV, window: Array, guess: Array) -> RootProblem:
    """h as a function of u alone. Its gain is the total derivative, through any forecast."""

    def h(u: Array) -> tuple[Array, Array]:
        z, slopes = features(u, window)
        value, jacobian = dcv.evaluate(z)
        return value, jacobian @ slopes

    return RootProblem(h, guess, dcv.positive_gain)


def _checked(what: str, values: ArrayLike, signals: tuple[Signal, ...]) -> Array:
    try:
        array = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.size != len(signals) or array.size != max(array.shape):
        names = ", ".join(signal.name for signal in signals)
        raise DCVError(f"Pass one number for each {what} ({names}), not {values!r}.")
    array = array.ravel()
    if not np.isfinite(array).all():
        row = int(np.argmin(np.isfinite(array)))
        raise DCVError(f"The {what} '{signals[row].name}' is {array[row]}; pass a finite number.")
    return array
