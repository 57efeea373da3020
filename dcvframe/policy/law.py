"""A policy's parts, and one step of it: estimate, features, roots, choice, filter."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from ..base.arrays import Array, Record, record
from ..estimation.observer import Observer
from ..safety.guard import Guard
from ..safety.safety_filter import Request, SafetyFilter
from ..signals.features import Features, estimate_at
from ..signals.ports import Ports
from ..signals.previews import completed, moved_on
from ..signals.window import Window
from ..tape.routines import routine
from ..tape.tape import Tape
from ..tape.tracing import blank_tape, equation, roundoff, traced
from .actuators import Actuators
from .course import Course
from .dcv import DCV, Arithmetic, Weights
from .dependent import Dependent
from .fallback import Fallback
from .finders import Explicit, Finder, Searched, Solved, finder_for
from .hedge import Hedge
from .make_up import MakeUp
from .online_solver import OnlineSolver
from .rollout import Forecaster, Rollout
from .roots import Roots
from .status import Status
from .switching import Switching

_LEAN_STEPS = 16  # of a forecast
_DERIVED = "finder", "unfiltered"


class Projection(Protocol):
    def apply(self, estimate: Array, u: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Law:
    """All that does not change from step to step.

    Attributes:
        soft_limits: Moves a root onto soft limits that it just misses.
        lean: Whether it searches and forecasts less, for a small processor.
        make_up: For each input whose being held was designed for, if there are others.
        stored_tape: The step that a stored policy came with. A changed copy has none.
    """

    ports: Ports
    features: Features
    dcv: DCV
    solver: OnlineSolver
    safety: SafetyFilter | None = None
    rollout: Rollout | None = None
    observer: Observer | None = None
    switching: Switching | None = None
    soft_limits: Projection | None = None
    lean: bool = False
    fallback: Fallback | None = None
    make_up: tuple[MakeUp, ...] = ()
    dependent: Dependent | None = None
    hedge: Hedge | None = None
    stored_tape: Tape | None = dataclasses.field(default=None, init=False)

    @property
    def prediction(self) -> Guard | None:
        return self.safety.prediction if self.safety else None

    @functools.cached_property
    def unfiltered(self) -> "Law":
        """With only the limits on moves."""
        if not (self.safety and self.safety.prediction):
            return self
        return dataclasses.replace(self, safety=dataclasses.replace(self.safety, prediction=None))

    @property
    def estimator(self) -> Observer | None:
        """The observer, if the DCV reads its estimate."""
        return self.observer if self.observer and self.observer.feeds else None

    @property
    def estimated(self) -> tuple[str, ...]:
        """The names of the first entries of the memory's estimate, if the DCV reads it."""
        return self.estimator.names if self.estimator else ()

    @property
    def predicted(self) -> tuple[str, ...]:
        """The names of the states and disturbances in its `course`."""
        return self.observer.names if self.observer else ()

    @property
    def guarded(self) -> tuple[str, ...]:
        """The names of the constraints there."""
        return self.prediction.names if self.observer and self.prediction else ()

    @property
    def sensor_window(self) -> Window:
        """What the policy remembers of its readings, and how late it expects them."""
        window, n_y = self.features.window, len(self.ports.readings)
        delay = self.estimator.delay if self.estimator else window.delay
        return dataclasses.replace(window, delay=delay, n_y=n_y)

    @functools.cached_property
    def finder(self) -> Finder:
        return finder_for(self.features, self.dcv, self.solver, lean=self.lean)

    @property
    def arithmetic(self) -> Arithmetic | None:
        """The DCV's, if the step uses it."""
        return None if isinstance(self.finder, Solved) else self.finder.arithmetic

    @property
    def weights(self) -> Weights:
        """All that descent may change: of the DCV, the hedge and the estimator."""
        parts: Any = self.arithmetic, self.hedge, self.observer
        return {name: each for part in filter(None, parts) for name, each in part.weights.items()}

    def with_weights(self, weights: Weights) -> "Law":
        assert self.arithmetic
        return dataclasses.replace(
            self,
            dcv=self.arithmetic.with_weights({n: weights[n] for n in self.arithmetic.weights}),
            hedge=self.hedge and self.hedge.with_weights(weights),
            observer=self.observer and self.observer.with_weights(weights),
        )

    @property
    def why_not_compilable(self) -> str:
        """For a law that has no tape."""
        return self.finder.reason if isinstance(self.finder, Solved) else ""

    @property
    def can_be_lean(self) -> bool:
        lean = dataclasses.replace(self, lean=True).finder
        long = bool(self.rollout and self.rollout.steps > _LEAN_STEPS)
        return long or (isinstance(lean, Searched) and lean.lean)

    @functools.cached_property
    def tape(self) -> Tape | None:
        """With the entries "step" for `decide`, "roots" for `candidates`, and any "course"."""
        if self.stored_tape or not self.arithmetic:
            return self.stored_tape
        y, previews = np.zeros(len(self.ports.measurements)), np.zeros(self._n_previews)
        tape = blank_tape(self.blank_memory(), self.weights)
        tape = traced(tape, "step", self.decide, y, y, previews, self.ports.radius)
        tape = traced(tape, "course", self.course) if self.observer else tape
        return traced(tape, "roots", self.candidates, y, y, previews)

    def __getstate__(self) -> dict[str, Any]:
        """These are made again. The finder holds local functions."""
        return {name: each for name, each in vars(self).items() if name not in _DERIVED}

    def blank_memory(self) -> Record:
        """What is kept from step to step. All that explains a step comes before any covariance."""
        if self.stored_tape:
            return self.stored_tape.memory.copy()
        window, guarded = self.features.window, bool(self.prediction)
        # The flags are 1 once the window is filled, once `last_input` is real, and after filtering.
        numbers = dict.fromkeys(["started", "known", "residual", "filtered", "fallback"], 0)
        past = {"window": np.zeros(window.size), "last_input": window.padding}
        past |= {"wanted": np.zeros(window.n_u), **self._actuators.blank_memory()}
        past |= self.safety.blank_memory() if self.safety else {}
        if self.ports.parameters:
            past["parameters"] = np.array([each.value for each in self.ports.parameters], float)
        own = self.observer.blank_memory(guarded=guarded) if self.observer else {}
        others = self.switching.blank_memory() if self.switching else {}
        others |= self.hedge.blank_memory() if self.hedge and self.estimator else {}
        return record({**past, **numbers, **own, **others})

    @routine
    def decide(self, memory: Record, y: Array, lost: Array, previews: Array, instead: Array) -> int:
        """Leaves the input in the memory and gives the status, or -1 if a reading cannot be used.

        `lost` is 1 for each reading to skip. `previews` has NaN for those that are not given, and
        one entry to spare. `instead` is a scaled input to take for the root, or NaN.
        """
        usable = np.where(lost, bool(self.estimator), np.isfinite(y))
        if not usable.all() or (np.abs(previews) == np.inf).any():
            return -1
        self._actuators.watch(memory)
        roots, estimate, bias, warning = self._observe(memory, y, lost, previews)
        last, best = self._last_input(memory), 0
        forecast = self._forecaster(memory["window"], estimate)
        if roots.found > 1 and forecast:
            best = forecast.best(roots)
        elif roots.found > 1:
            guess = (last + bias).clip(-1, 1)
            best = self.finder.best(roots, memory["window"], estimate, guess, memory["known"])
        real, root = (memory["known"] != 0) | self._anchored, roots.u[best]
        before = np.where(real, last + bias, root)
        hedged = self._hedged(memory, memory["window"], root, before, bias)
        own = self.soft_limits.apply(estimate, hedged) if self.soft_limits else hedged
        if self.switching:
            self.switching.count(memory, real)
        reach = np.where(real, self._rates(), 2.0)
        box = (last + np.array([[-1.0], [1.0]]) * reach).clip(-1, 1)
        u, safe = self._safe_input(memory, _Root(own, instead, bias), box, forecast)
        if len(u) > 1 and memory["stuck"].any() and not memory["stuck"].all():
            # A stuck input is still asked for its part, which shows when it follows again.
            memory["span"] = np.where(memory["stuck"], last, memory["span"])
            others, safe = self._safe_input(memory, _Root(own, instead, bias), box, forecast)
            u = np.where(memory["stuck"], u, others)
        raw = self.ports.unscale(u)
        if self.dependent:
            raw = self.dependent.applied(self.ports, estimate, raw, memory["last_input"])
        self._actuators.ask(memory, self.switching.exactly(raw) if self.switching else raw)
        memory["started"], memory["known"], memory["residual"] = 1, 1, roots.residual[best]
        if not safe or roots.status[best] == Status.NO_ROOT:
            return Status.NO_ROOT if safe else Status.NO_SAFE_INPUT
        if warning:
            return warning
        if memory["stuck"].any() or self._actuators.is_unforeseen(memory):
            return Status.NOT_FOLLOWING if memory["stuck"].any() else Status.INPUT_HELD
        if not self.features.covers(memory["window"]):
            return Status.OUTSIDE_DATA
        return Status.FILTERED if memory["filtered"] else int(roots.status[best])

    @routine
    def _safe_input(
        self, memory: Record, root: "_Root", box: Array, forecast: Forecaster | None
    ) -> tuple[Array, bool]:
        """Within the memory's span and, as far as that allows, the `box` of its moves."""
        span, within = memory["span"], box.clip(memory["span"][0], memory["span"][1]).copy()
        own = self._made_up(memory["window"], root.u, root.bias, span)
        wanted = _without_bias(np.where(np.isnan(root.instead), own, root.instead), root.bias)
        memory["wanted"] = self.ports.unscale(wanted)
        wanted = wanted.clip(span[0], span[1])
        if self.switching:
            scaling, last = self.features.input_scaling, self._last_input(memory)
            values = self.switching.scaled(scaling)
            allowed = values.allowed(wanted, last, memory["waiting"], within)
            chosen = self.switching.chosen(memory, scaling, allowed, wanted, forecast)
            wanted = chosen.clip(span[0], span[1])
            u, safe = self._filter_values(memory, allowed, wanted, within)
        else:
            u, safe = self._filter(memory, Request(wanted, within, np.zeros(len(wanted)), span))
        memory["filtered"] = (u != wanted).any()
        return u, safe

    @routine
    def course(self, memory: Record) -> Array:
        observer = cast(Observer, self.observer)
        parts = self.ports, self.features.window, observer, self.prediction
        return Course(*parts).table(memory, self)

    @routine
    def candidates(self, memory: Record, y: Array, lost: Array, previews: Array) -> Array:
        """The inputs that `decide` would choose from, in plant units; NaN in the other rows."""
        roots, _, bias, _ = self._observe(memory, y, lost, previews)
        inputs = np.full(roots.u.shape, np.nan)
        for k in range(roots.found):
            if roots.status[k] != Status.NO_ROOT:
                inputs[k] = self.ports.unscale(_without_bias(roots.u[k], bias))
        return inputs

    @routine
    def later_input(self, memory: Record, window: Array, z: Array, last: Array) -> Array:
        """For the safety filter's plan: the likeliest input at z, with the window moved on."""
        layout, (y, bias) = self.features.window, self.view(z)
        window[:] = layout.following(window, self.ports.unscale(last), moved_on(layout, window, y))
        near = self._nearest(window)
        u = self.finder.likeliest(near, (last + bias).clip(-1, 1))
        own = self.fallback.pushed(u, window - near) if self.fallback else u
        hedged = self._hedged(memory, window, own, last + bias, bias)
        return _without_bias(self._made_up(window, hedged, bias, memory["span"]), bias)

    def view(self, z: Array) -> tuple[Array, Array]:
        """What the DCV reads of an estimate, and the inputs' scaled biases."""
        both, n_y = equation(cast(Observer, self.observer).view, z), self.features.window.n_y
        return both[:n_y], both[n_y:] / self.features.input_scaling.radius

    @routine
    def _observe(
        self, memory: Record, y: Array, lost: Array, previews: Array
    ) -> tuple[Roots, Array, Array, int]:
        """Take the readings in. Gives the roots, the window's z, the biases and any warning."""
        layout, window, observer = self.features.window, memory["window"], self.observer
        told = [memory["parameters"]] if self.ports.parameters else []
        given, warning = np.concatenate([y, *told]), 0
        present = np.concatenate([lost, np.zeros(len(self.ports.parameters))]) == 0
        if observer and observer.update(memory, given, present):
            warning = Status.READING_LOST
        elif observer and memory["suspect"].any():
            warning = Status.SUSPECT_READING
        elif self.estimator and memory["alarm"] > 0:
            warning = Status.MODEL_MISMATCH
        if self.hedge and self.estimator:
            self.hedge.watch(memory)
        seen, bias = self._seen(memory, given)
        measured, age = seen[: layout.n_y - layout.n_previewed], layout.age(window)
        newest = completed(layout, measured, previews[:-1], age + memory["started"])
        if memory["started"]:
            window[:] = layout.following(window, memory["last_input"], newest)
        else:
            window[:] = layout.first(newest)
        estimate, guess = estimate_at(self.features, window), self._last_input(memory) + bias
        near = self._nearest(window)
        roots = self.finder.roots(near, estimate, guess.clip(-1, 1))
        if self.fallback:
            memory["fallback"] = (near != window).any()
            for k in range(roots.found * (memory["fallback"] != 0)):
                roots.u[k] = self.fallback.pushed(roots.u[k], window - near)
        return roots, estimate, bias, warning

    @routine
    def _seen(self, memory: Record, y: Array) -> tuple[Array, Array]:
        """What the DCV reads now, and the inputs' scaled biases."""
        if self.estimator:
            return self.view(memory["estimate"])
        seen = y.copy()
        if self.observer and memory["suspect"].any():
            seen[:] = np.where(memory["suspect"], self.view(memory["estimate"])[0][: len(y)], y)
        return seen, np.zeros(self.features.window.n_u)

    def _nearest(self, window: Array) -> Array:
        return self.fallback.nearest(self.features, window) if self.fallback else window

    def _hedged(self, memory: Record, window: Array, u: Array, last: Array, bias: Array) -> Array:
        if not self.hedge:
            return u
        others = np.concatenate([last - u, bias, *([memory["spreads"]] if self.estimator else [])])
        return self.hedge.applied(self.features, self._nearest(window), u, others)

    def _made_up(self, window: Array, u: Array, bias: Array, span: Array) -> Array:
        """The laws are for what acts on the plant, which has the biases in it."""
        for each in self.make_up:
            u = each.applied(window, u, np.where(span[1] - span[0] < 2, span + bias, span))
        return u

    @routine
    def _filter_values(
        self, memory: Record, allowed: Array, wanted: Array, box: Array
    ) -> tuple[Array, bool]:
        """The filter moves continuous inputs. If that is not enough, other values are tried for
        one input: first the nearest for each, and so on."""
        u, safe = self._filter_around(memory, wanted, box)
        for distance in range(1, allowed.shape[1] * (not safe)):
            for i in range(len(u)):
                for k in range(allowed.shape[1] * bool(cast(Switching, self.switching).dwell[i])):
                    low, high = min(allowed[i, k], wanted[i]), max(allowed[i, k], wanted[i])
                    apart = ((allowed[i] > low) & (allowed[i] <= high)).sum()
                    if apart == distance and high < np.inf:
                        other = np.where(np.arange(len(u)) == i, allowed[i, k], wanted)
                        found, is_safe = self._filter_around(memory, other, box)
                        if is_safe:
                            return found, True
        return u, safe

    def _filter_around(self, memory: Record, wanted: Array, box: Array) -> tuple[Array, bool]:
        scaling = self.features.input_scaling
        values = cast(Switching, self.switching).scaled(scaling)
        holds = values.holds(wanted, scaling.scale(memory["input_before"]), memory["waiting"])
        return self._filter(
            memory, Request(wanted, *values.freedom(wanted, holds, box), memory["span"])
        )

    def _filter(self, memory: Record, request: Request) -> tuple[Array, bool]:
        if not self.safety:
            return request.wanted, True
        return self.safety.apply(memory, self.observer, self, request)

    def _forecaster(self, window: Array, estimate: Array) -> Forecaster | None:
        if not (self.rollout and isinstance(self.finder, Explicit)):
            return None
        steps = min(self.rollout.steps, _LEAN_STEPS) if self.lean else self.rollout.steps
        rollout = dataclasses.replace(self.rollout, steps=steps)
        return Forecaster(rollout, self.finder, self.ports, window, estimate)

    def _last_input(self, memory: Record) -> Array:
        return self.features.input_scaling.scale(memory["last_input"]).clip(-1, 1)

    def _rates(self) -> Any:
        """With room for rounding, so that an input keeps its limit on moves."""
        if not self.safety:
            return 2.0
        rates, scaling = self.safety.moves, self.features.input_scaling
        is_limit = (rates > 0) & (rates < 2)
        return rates - roundoff() * (1.5 * is_limit * (1 + abs(scaling.centre) / scaling.radius))

    @functools.cached_property
    def _actuators(self) -> Actuators:
        moves = self.safety.moves if self.safety else np.full((2, len(self.ports.inputs)), 2.0)
        least = np.where(moves > 0, moves, 2).min(axis=0)
        return Actuators(self.ports, self.features.input_scaling, least)

    @property
    def _anchored(self) -> Array:
        return np.array([each.name in self.ports.anchored for each in self.ports.inputs])

    @property
    def _n_previews(self) -> int:
        return self.features.window.n_previewed + 1


class _Root(NamedTuple):
    """The law's scaled input, one to take `instead` or NaN, and the inputs' biases."""

    u: Array
    instead: Array
    bias: Array


def _without_bias(u: Array, bias: Array) -> Array:
    """The scaled input to set, for the plant to get u. One on its bound stays there."""
    return np.where(np.abs(u) >= 1, u, (u - bias).clip(-1, 1))
