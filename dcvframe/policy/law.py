"""A policy's parts, and one step of it in NumPy. The files in `c/` do the same."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import casadi as ca
import numpy as np

from ..base.arrays import Array, Mask, Record, record
from ..plant.calls import call
from ..signals.features import Features
from ..signals.observer import Observer
from ..signals.ports import Ports
from ..signals.previews import completed, moved_on
from .branches import BranchDCV
from .dcv import DCV
from .guard import Guard
from .held_inputs import HeldInputs
from .online_solver import OnlineSolver, Root, RootProblem, Search, Status
from .rollout import Rollout
from .safety_filter import SafetyFilter
from .switching import Switching

HYSTERESIS = 3e-3  # of the range of the cost-to-go
NEWTON_STEPS = 2  # for each later input of the safety filter's plan


@dataclass(frozen=True, eq=False)
class Law:
    """All that does not change from step to step.

    `touch_up` gives, from the estimate and a root, an input that keeps soft limits which the root
    just misses.
    """

    ports: Ports
    features: Features
    dcv: DCV
    solver: OnlineSolver
    safety: SafetyFilter | None = None
    rollout: Rollout | None = None
    observer: Observer | None = None
    switching: Switching | None = None
    touch_up: ca.Function | None = None

    @property
    def anchored(self) -> Mask:
        return np.array([each.name in self.ports.anchored for each in self.ports.inputs])

    @property
    def prediction(self) -> Guard | HeldInputs | None:
        return self.safety.prediction if self.safety else None

    @property
    def estimator(self) -> Observer | None:
        """The observer, if the DCV reads its estimate."""
        return self.observer if self.observer and self.observer.feeds else None

    def blank_memory(self) -> Record:
        """What is kept from step to step. The C struct is generated from this."""
        window, own = self.features.window, self.observer.blank_memory() if self.observer else {}
        # The flags are 1 once the window is filled, once `last_input` is real, and after filtering.
        numbers = dict.fromkeys(["started", "known", "residual", "filtered"], 0)
        past = {"window": np.zeros(window.size), "last_input": window.padding}
        dwell = self.switching.blank_memory() if self.switching else {}
        return record({**past, **numbers, **own, **dwell})

    def blank_arguments(self) -> Record:
        """The measurements, 1 for each that is lost, a scaled input to take for the root, and the
        previews with one entry to spare. NaN stands for none."""
        y, u = np.zeros(len(self.ports.measurements)), np.full(len(self.ports.inputs), np.nan)
        previews = np.full(self.features.window.n_previewed + 1, np.nan)
        return record({"y": y, "lost": y, "instead": u, "previews": previews})

    def observe(self, memory: Record, y: Array, present: Mask) -> tuple[Array, Status]:
        """Take the readings into the memory. Gives the inputs' scaled biases, and any warning.

        Any previews follow the measurements in y.
        """
        y, previews = np.split(y, [len(present)])
        layout, warning = self.features.window, Status.ROOT
        bias: Array = np.zeros(layout.n_u)
        if self.observer and self.observer.update(memory, y, present):
            warning = Status.READING_LOST
        if self.estimator:
            y, bias = self.view(memory["estimate"])
            warning = warning or (Status.MODEL_MISMATCH if memory["alarm"] else Status.ROOT)
        age = layout.age(memory["window"]) + memory["started"]
        y = completed(layout, np.append(y[: layout.n_y - len(previews)], previews), age)
        following = layout.following(memory["window"], memory["last_input"], y)
        memory["window"] = following if memory["started"] else layout.first(y)
        return bias, warning

    def last_input(self, memory: Record) -> Array:
        return self.features.input_scaling.scale(memory["last_input"]).clip(-1, 1)

    def roots(self, window: Array, estimate: Array | None, guess: Array) -> list[Root]:
        if isinstance(self.dcv, BranchDCV):
            return [
                Root(u.clip(-1, 1), Status.SATURATED if np.abs(u).max() > 1 else Status.ROOT, 0.0)
                for u in self.dcv.branches(self.features(guess[None], window)[0][0])
            ]
        return self.solver.solve(root_problem(self.features, self.dcv, window, guess, estimate))

    def decide(self, memory: Record, y: Array, present: Mask, instead: Array | None = None) -> int:
        """Estimate, find the roots, choose, filter. The input is left in the memory."""
        bias, warning = self.observe(memory, y, present)
        window, known, last = memory["window"], bool(memory["known"]), self.last_input(memory)
        estimate, guess = self.features.estimate(window)[0], (last + bias).clip(-1, 1)
        root = self._choose(
            self.roots(window, estimate, guess), window, estimate, guess, known=known
        )
        own = call(self.touch_up, estimate, root.u) if self.touch_up else root.u
        wanted = without_bias(own if instead is None else instead, bias)
        real, rates = known | self.anchored, self.safety.rates if self.safety else 2
        box = np.where(real, [last - rates, last + rates], [[-1], [1]]).clip(-1, 1)
        if self.switching:
            self.switching.count(memory, real)
            ahead = self.rollout
            cost = functools.partial(ahead.cost, self, window, estimate) if ahead else None
            wanted = self.switching.chosen(memory, self.features.input_scaling, wanted, box, cost)
        u, safe = self._filtered(memory, estimate, wanted, box)
        raw = self.ports.unscale(u)
        memory["last_input"] = self.switching.exactly(raw) if self.switching else raw
        memory["started"] = memory["known"] = 1
        memory["residual"], memory["filtered"] = root.residual, (u != wanted).any()
        if not safe or root.status is Status.NO_ROOT:
            return Status.NO_ROOT if safe else Status.NO_SAFE_INPUT
        outside = Status.OUTSIDE_DATA * (not self.features.covers(window))
        return max(root.status, Status.FILTERED * int(memory["filtered"]), outside, warning)

    def _filtered(
        self, memory: Record, estimate: Array, wanted: Array, box: Array
    ) -> tuple[Array, bool]:
        """The filter moves continuous inputs. If that is not enough, other values are tried."""
        if not self.safety:
            return wanted, True
        apply, scaling = (
            functools.partial(self.safety.apply, memory, self.observer, estimate),
            self.features.input_scaling,
        )
        if not self.switching:
            return apply(wanted, box, 0 * wanted, self.expectation(memory["window"]))
        unsafe = []
        for each in self.switching.others(memory, scaling, wanted, box):
            fixed, holds = (
                np.where(self.switching.dwell, each, box),
                self.switching.holds(memory, scaling, each),
            )
            u, safe = apply(each, fixed, holds, self.expectation(memory["window"]))
            if safe:
                return u, True
            unsafe.append(u)
        return unsafe[0], False

    def expectation(self, window: Array) -> Callable[[int, Array, Array], Array]:
        """The policy's input in each later step of a plan, from z there and the input before.

        It is the likeliest branch, or the root that a few of Newton's steps lead to.
        """

        def later(step: int, z: Array, last: Array) -> Array:
            nonlocal window
            y, bias = self.view(z)
            y = moved_on(self.features.window, window, y)
            window = self.features.window.following(window, self.ports.unscale(last), y)
            u = (last + bias).clip(-1, 1)
            if isinstance(self.dcv, BranchDCV):
                return without_bias(self.roots(window, None, u)[0].u, bias)
            h = root_problem(self.features, self.dcv, window, u).h
            for _ in range(NEWTON_STEPS):
                [value], [gain] = h(u[None])
                if abs(np.linalg.det(gain)) > Search.FLAT ** len(u):
                    u = (u - np.nan_to_num(np.linalg.solve(gain, value))).clip(-1, 1)
            return without_bias(u, bias)

        return later

    def view(self, z: Array) -> tuple[Array, Array]:
        """What the DCV reads of an estimate, and the inputs' scaled biases."""
        y, bias = np.split(call(cast(Observer, self.observer).view, z), [self.features.window.n_y])
        return y, bias / self.features.input_scaling.radius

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


def without_bias(u: Array, bias: Array) -> Array:
    """The scaled input to set, for the plant to get u. One on its bound stays there."""
    return np.where(np.abs(u) >= 1, u, (u - bias).clip(-1, 1))


def root_problem(
    features: Features, dcv: DCV, window: Array, guess: Array, estimate: Array | None = None
) -> RootProblem:
    """h as a function of u alone. Its gain is the total derivative, through any forecast."""

    def h(u: Array) -> tuple[Array, Array]:
        z, slopes = features(u, window, estimate)
        value, jacobian = dcv.evaluate(z)
        return value, jacobian @ slopes

    return RootProblem(h, guess, dcv.positive_gain)
