"""A policy's parts, and one step of it: estimate, features, roots, choice, filter."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Protocol, cast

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
from .dcv import DCV, Arithmetic
from .finders import Explicit, Finder, Searched, Solved, finder_for
from .online_solver import OnlineSolver
from .rollout import Forecaster, Rollout
from .roots import Roots
from .status import Status
from .switching import Switching

_LEAN_STEPS = 16  # of a forecast


class Projection(Protocol):
    def apply(self, estimate: Array, u: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Law:
    """All that does not change from step to step.

    Attributes:
        soft_limits: Moves a root onto soft limits that it just misses.
        lean: Whether it searches and forecasts less, for a small processor.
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
    stored_tape: Tape | None = dataclasses.field(default=None, init=False)

    @property
    def prediction(self) -> Guard | None:
        return self.safety.prediction if self.safety else None

    @property
    def estimator(self) -> Observer | None:
        """The observer, if the DCV reads its estimate."""
        return self.observer if self.observer and self.observer.feeds else None

    @property
    def estimated(self) -> tuple[str, ...]:
        """The names of the first entries of the memory's estimate, if the DCV reads it."""
        return self.estimator.names if self.estimator else ()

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
        """With the entries "step" for `decide` and "roots" for `candidates`."""
        if self.stored_tape or not self.arithmetic:
            return self.stored_tape
        y, previews = np.zeros(len(self.ports.measurements)), np.zeros(self._n_previews)
        tape = blank_tape(self.blank_memory(), self.arithmetic.weights)
        tape = traced(tape, "step", self.decide, y, y, previews, self.ports.radius)
        return traced(tape, "roots", self.candidates, y, y, previews)

    def __getstate__(self) -> dict[str, Any]:
        """The finder holds local functions, so it is made again."""
        return {name: value for name, value in vars(self).items() if name != "finder"}

    def blank_memory(self) -> Record:
        """What is kept from step to step."""
        if self.stored_tape:
            return self.stored_tape.memory.copy()
        window, guarded = self.features.window, bool(self.prediction)
        # The flags are 1 once the window is filled, once `last_input` is real, and after filtering.
        numbers = dict.fromkeys(["started", "known", "residual", "filtered"], 0)
        past = {"window": np.zeros(window.size), "last_input": window.padding}
        own = self.observer.blank_memory(guarded=guarded) if self.observer else {}
        dwell = self.switching.blank_memory() if self.switching else {}
        return record({**past, **numbers, **own, **dwell})

    @routine
    def decide(self, memory: Record, y: Array, lost: Array, previews: Array, instead: Array) -> int:
        """Leaves the input in the memory and gives the status, or -1 if a reading cannot be used.

        `lost` is 1 for each reading to skip. `previews` has NaN for those that are not given, and
        one entry to spare. `instead` is a scaled input to take for the root, or NaN.
        """
        usable = np.where(lost, bool(self.estimator), np.isfinite(y))
        if not usable.all() or (np.abs(previews) == np.inf).any():
            return -1
        roots, estimate, bias, warning = self._observe(memory, y, lost, previews)
        last, best = self._last_input(memory), 0
        forecast = self._forecaster(memory["window"], estimate)
        if roots.found > 1 and forecast:
            best = forecast.best(roots)
        elif roots.found > 1:
            guess = (last + bias).clip(-1, 1)
            best = self.finder.best(roots, memory["window"], estimate, guess, memory["known"])
        own = self.soft_limits.apply(estimate, roots.u[best]) if self.soft_limits else roots.u[best]
        wanted = _without_bias(np.where(np.isnan(instead), own, instead), bias)
        real = (memory["known"] != 0) | self._anchored
        reach = np.where(real, self._rates(), 2.0)
        box = (last + np.array([[-1.0], [1.0]]) * reach).clip(-1, 1)
        if self.switching:
            self.switching.count(memory, real)
            allowed = self.switching.allowed(memory, self.features.input_scaling, box)
            wanted = self.switching.chosen(memory, allowed, wanted, last, forecast)
            u, safe = self._filter_values(memory, allowed, wanted, box)
            memory["last_input"] = self.switching.exactly(self.ports.unscale(u))
        else:
            u, safe = self._filter(memory, Request(wanted, box, np.zeros(len(last))))
            memory["last_input"] = self.ports.unscale(u)
        memory["started"], memory["known"], memory["residual"] = 1, 1, roots.residual[best]
        memory["filtered"] = (u != wanted).any()
        if not safe or roots.status[best] == Status.NO_ROOT:
            return Status.NO_ROOT if safe else Status.NO_SAFE_INPUT
        if warning or not self.features.covers(memory["window"]):
            return max(warning, Status.OUTSIDE_DATA)
        return Status.FILTERED if memory["filtered"] else int(roots.status[best])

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
    def later_input(self, window: Array, z: Array, last: Array) -> Array:
        """For the safety filter's plan: the likeliest input at z, with the window moved on."""
        layout, (y, bias) = self.features.window, self.view(z)
        window[:] = layout.following(window, self.ports.unscale(last), moved_on(layout, window, y))
        return _without_bias(self.finder.likeliest(window, (last + bias).clip(-1, 1)), bias)

    def view(self, z: Array) -> tuple[Array, Array]:
        """What the DCV reads of an estimate, and the inputs' scaled biases."""
        both, n_y = equation(cast(Observer, self.observer).view, z), self.features.window.n_y
        return both[:n_y], both[n_y:] / self.features.input_scaling.radius

    @routine
    def _observe(
        self, memory: Record, y: Array, lost: Array, previews: Array
    ) -> tuple[Roots, Array, Array, int]:
        """Take the readings in. Gives the roots, the window's z, the biases and any warning."""
        layout, window, warning = self.features.window, memory["window"], 0
        if self.observer and self.observer.update(memory, y, lost == 0):
            warning = Status.READING_LOST
        elif self.estimator and memory["alarm"] > 0:
            warning = Status.MODEL_MISMATCH
        seen, bias = self.view(memory["estimate"]) if self.estimator else (y, np.zeros(layout.n_u))
        measured, age = seen[: layout.n_y - layout.n_previewed], layout.age(window)
        newest = completed(layout, measured, previews[:-1], age + memory["started"])
        if memory["started"]:
            window[:] = layout.following(window, memory["last_input"], newest)
        else:
            window[:] = layout.first(newest)
        estimate, guess = estimate_at(self.features, window), self._last_input(memory) + bias
        return self.finder.roots(window, estimate, guess.clip(-1, 1)), estimate, bias, warning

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
        switching = cast(Switching, self.switching)
        holds = switching.holds(memory, self.features.input_scaling, wanted)
        return self._filter(memory, Request(wanted, np.where(switching.dwell, wanted, box), holds))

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
        rates, scaling = self.safety.rates, self.features.input_scaling
        return rates - roundoff() * (1.5 * (rates < 2) * (1 + abs(scaling.centre) / scaling.radius))

    @property
    def _anchored(self) -> Array:
        return np.array([each.name in self.ports.anchored for each in self.ports.inputs])

    @property
    def _n_previews(self) -> int:
        return self.features.window.n_previewed + 1


def _without_bias(u: Array, bias: Array) -> Array:
    """The scaled input to set, for the plant to get u. One on its bound stays there."""
    return np.where(np.abs(u) >= 1, u, (u - bias).clip(-1, 1))
