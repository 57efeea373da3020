"""A policy's parts, and one step of it in NumPy. The files in `c/` do the same."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Record, record
from ..signals.features import Features
from ..signals.ports import Ports
from .branches import BranchDCV
from .dcv import DCV
from .online_solver import OnlineSolver, Root, RootProblem, Status
from .prediction import Prediction
from .rollout import Rollout
from .safety_filter import SafetyFilter

HYSTERESIS = 3e-3  # of the range of the cost-to-go


@dataclass(frozen=True, eq=False)
class Law:
    """All that does not change from step to step."""

    ports: Ports
    features: Features
    dcv: DCV
    solver: OnlineSolver
    safety: SafetyFilter | None = None
    rollout: Rollout | None = None

    @property
    def prediction(self) -> Prediction | None:
        return self.safety.prediction if self.safety else None

    def blank_memory(self) -> Record:
        """What is kept from step to step. The C struct is generated from this."""
        window = self.features.window
        # The flags are 1 once the window is filled, once `last_input` is real, and after filtering.
        numbers = dict.fromkeys(["started", "known", "residual", "filtered"], 0)
        return record({"window": np.zeros(window.size), "last_input": window.padding, **numbers})

    def observe(self, memory: Record, y: Array) -> tuple[Array, Array, Array]:
        """The window with `y` in it, the estimate from that, and the last input scaled."""
        layout, last = self.features.window, memory["last_input"]
        window = (
            layout.following(memory["window"], last, y) if memory["started"] else layout.first(y)
        )
        guess = self.features.input_scaling.scale(last).clip(-1, 1)
        return window, self.features.estimate(window)[0], guess

    def roots(self, window: Array, estimate: Array | None, guess: Array) -> list[Root]:
        if isinstance(self.dcv, BranchDCV):
            return [
                Root(u.clip(-1, 1), Status.SATURATED if np.abs(u).max() > 1 else Status.ROOT, 0.0)
                for u in self.dcv.branches(self.features(guess[None], window)[0][0])
            ]
        return self.solver.solve(root_problem(self.features, self.dcv, window, guess, estimate))

    def decide(self, memory: Record, y: Array) -> int:
        """Estimate, find the roots, choose, filter. The input is left in the memory."""
        window, estimate, last = self.observe(memory, y)
        known = bool(memory["known"])
        root = self._choose(self.roots(window, estimate, last), window, estimate, last, known=known)
        u, safe = root.u, True
        if self.safety:
            u, safe = self.safety.apply(window, estimate, root.u, last if known else None)
        filtered = bool((u != root.u).any())
        memory[()] = window, self.ports.unscale(u), 1, 1, root.residual, filtered
        return max(
            root.status,
            Status.FILTERED * filtered,
            Status.OUTSIDE_DATA * (not self.features.covers(window)),
            Status.NO_SAFE_INPUT * (not safe),
        )

    def _choose(
        self, roots: list[Root], window: Array, estimate: Array, last: Array, *, known: bool
    ) -> Root:
        """The root of lowest cost or, for a DCV that knows no costs, the nearest to the last input.

        Hysteresis favours the nearest, so that branches of equal cost do not take turns.
        """
        if len(roots) == 1:
            return roots[0]
        u = np.array([root.u for root in roots])
        if isinstance(self.dcv, BranchDCV):
            return roots[self.rollout.best(self, window, estimate, u) if self.rollout else 0]
        nearest = int(((u - last) ** 2).sum(axis=1).argmin())
        z, slopes = self.features(u, window, estimate)
        scores = self.dcv.score(z, self.dcv.evaluate(z)[1] @ slopes)
        if scores is None:
            return roots[nearest]
        return roots[int(np.argmin(scores - HYSTERESIS * known * (np.arange(len(u)) == nearest)))]


def root_problem(
    features: Features, dcv: DCV, window: Array, guess: Array, estimate: Array | None = None
) -> RootProblem:
    """h as a function of u alone. Its gain is the total derivative, through any forecast."""

    def h(u: Array) -> tuple[Array, Array]:
        z, slopes = features(u, window, estimate)
        value, jacobian = dcv.evaluate(z)
        return value, jacobian @ slopes

    return RootProblem(h, guess, dcv.positive_gain)
