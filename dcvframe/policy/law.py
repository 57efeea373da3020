"""A policy's parts, and one step of it in NumPy. The files in `c/` do the same."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..signals.features import Features
from ..signals.ports import Ports
from .dcv import DCV
from .online_solver import OnlineSolver, Root, RootProblem, Status
from .safety_filter import SafetyFilter

_HYSTERESIS = 3e-3  # of the range of the cost-to-go

# A memory is the window, then the last input, then these. See `c/memory.c`.
STARTED, KNOWN, RESIDUAL, FILTERED = range(-4, 0)


@dataclass(frozen=True, eq=False)
class Law:
    """All that does not change from step to step."""

    ports: Ports
    features: Features
    dcv: DCV
    solver: OnlineSolver
    safety: SafetyFilter | None = None

    @property
    def last_input(self) -> slice:
        """Where it lies in a memory."""
        return slice(self.features.window.size, STARTED)

    def blank_memory(self) -> Array:
        window = self.features.window
        return np.concatenate([np.zeros(window.size), window.padding, np.zeros(-STARTED)])

    def search(self, memory: Array, y: Array) -> tuple[Array, Array, list[Root]]:
        """The window with `y` in it, the last input scaled, and the roots."""
        layout, last = self.features.window, memory[self.last_input]
        window = layout.first(y)
        if memory[STARTED]:
            window = layout.following(memory[: layout.size], last, y)
        guess = self.features.input_scaling.scale(last).clip(-1, 1)
        return (
            window,
            guess,
            self.solver.solve(root_problem(self.features, self.dcv, window, guess)),
        )

    def decide(self, memory: Array, y: Array) -> int:
        """Bring the memory up to date, with the new input in it, and give the status."""
        window, last, roots = self.search(memory, y)
        known = bool(memory[KNOWN])
        root = self._choose(roots, window, last, known=known)
        u, safe = root.u, True
        if self.safety:
            u, safe = self.safety.apply(window, root.u, last if known else None)
        filtered = bool((u != root.u).any())
        memory[:] = np.concatenate([window, self.ports.unscale(u), [1, 1, root.residual, filtered]])
        return max(
            root.status,
            Status.FILTERED * filtered,
            Status.OUTSIDE_DATA * (not self.features.covers(window)),
            Status.NO_SAFE_INPUT * (not safe),
        )

    def _choose(self, roots: list[Root], window: Array, last: Array, *, known: bool) -> Root:
        """The cheapest root or, for a DCV that knows no costs, the nearest to the last input.

        The nearest also gets a head start, so that branches of equal cost do not take turns.
        """
        if len(roots) == 1:
            return roots[0]
        u = np.array([root.u for root in roots])
        nearest = int(((u - last) ** 2).sum(axis=1).argmin())
        z, slopes = self.features(u, window)
        scores = self.dcv.score(z, self.dcv.evaluate(z)[1] @ slopes)
        if scores is None:
            return roots[nearest]
        return roots[int(np.argmin(scores - _HYSTERESIS * known * (np.arange(len(u)) == nearest)))]


def root_problem(features: Features, dcv: DCV, window: Array, guess: Array) -> RootProblem:
    """h as a function of u alone. Its gain is the total derivative, through any forecast."""

    def h(u: Array) -> tuple[Array, Array]:
        z, slopes = features(u, window)
        value, jacobian = dcv.evaluate(z)
        return value, jacobian @ slopes

    return RootProblem(h, guess, dcv.positive_gain)
