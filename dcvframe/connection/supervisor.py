"""When a policy may set a real plant's inputs, and to what. It knows nothing of OPC UA."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..policy.policy import Decision, Policy, eased
from ..policy.status import Status

_ROUNDING = 1e-6  # of an input's size, as a node in single precision leaves it


@dataclass(frozen=True, eq=False)
class Reading:
    """What the plant shows in one step. NaN stands for a value that is bad or stale.

    Attributes:
        applied: The inputs that the plant got in the last interval.
        auto: Whether the operator has handed over; None if that cannot be read.
        batch: Changes when a new batch begins; None if there is none to read.
    """

    y: Array
    applied: Array
    auto: bool | None = True
    batch: Any = None
    previews: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Order:
    """The inputs `u` are to be written if it `controls`; `obstacle` says why it could not."""

    decision: Decision | None
    u: Array | None = None
    obstacle: str = ""

    @property
    def controls(self) -> bool:
        return self.u is not None


class Supervisor:
    """The policy follows the plant in every step, also while another hand sets the inputs.

    Attributes:
        moves: The largest move of each input, in plant units.
    """

    def __init__(self, policy: Policy, *, writes: bool, ramp: int, max_lost: int) -> None:
        self._policy, self._writes, self._ramp, self._max_lost = policy, writes, ramp, max_lost
        self.bounds = np.array([policy.ports.lower_bounds, policy.ports.upper_bounds])
        rates = policy.law.safety.rates if policy.law.safety else np.full(self.bounds.shape[1], 2)
        self.moves = np.where(rates < 2, rates * np.ptp(self.bounds, axis=0) / 2, np.inf)
        self._lost = np.zeros(len(policy.ports.measurements))
        self._last: Reading | None = None
        self._batch: Any = None
        self.interrupt()

    def interrupt(self) -> None:
        """An order was not carried out, so the next one takes over anew."""
        self._written: Array | None = None
        self._steps_in_control = 0

    def skip(self) -> None:
        """A step with no reading. The policy's clock and its estimate go on."""
        self.interrupt()
        if self._last:
            bridged = bool(self._policy.law.estimator)
            y = np.ma.masked_invalid(np.nan * self._last.y) if bridged else self._last.y
            self._policy.step(y, self._last.applied)

    def step(self, reading: Reading) -> Order:
        if reading.batch is not None and reading.batch != self._batch:
            self._policy.reset()
            self._batch, self._last = reading.batch, None
        self._lost = np.where(np.isnan(reading.y), self._lost + 1, 0)
        if obstacle := self._why_no_step(reading):
            self.skip()
            return Order(None, obstacle=obstacle)
        applied = self._snapped(reading.applied)
        obstacle = self._why_no_control(reading, applied)
        active = self._writes and bool(reading.auto) and not obstacle
        # First the input stays, and then it goes an equal share of what is left in each step.
        left = max(1, self._ramp + 1 - self._steps_in_control) if active else 1
        share = 0 if active and self._ramp and not self._steps_in_control else 1 / left
        y = np.ma.masked_invalid(reading.y)
        decision = eased(self._policy, y, applied, reading.previews or None, share)
        self._last = Reading(reading.y, applied)
        if decision.status in (Status.NO_ROOT, Status.NO_SAFE_INPUT):
            obstacle = obstacle or f"the policy reports {decision.status.name}"
        if obstacle or not active:
            self.interrupt()
            return Order(decision, obstacle=obstacle)
        # A valve may lag behind, and the limit on moves also holds for what is written.
        last = applied if self._written is None else self._written
        self._written = decision.u.clip(last - self.moves, last + self.moves).clip(*self.bounds)
        self._steps_in_control += 1
        return Order(decision, self._written)

    def allowed(self, applied: Array) -> Array:
        """An input that is within the bounds and one move, and on no bound unless it must be."""
        return np.asarray(
            self.bounds.mean(axis=0).clip(applied - self.moves / 2, applied + self.moves / 2)
        )

    def _why_no_step(self, reading: Reading) -> str:
        for index in np.flatnonzero(np.isnan(reading.applied)):
            return f"the applied value of '{self._policy.ports.inputs[index].name}' is bad"
        return self._lost_reading(0) if not (self._policy.law.estimator and self._last) else ""

    def _why_no_control(self, reading: Reading, applied: Array) -> str:
        if reading.auto is None:
            return "the switch between manual and auto is bad"
        far = np.abs(applied - applied.clip(*self.bounds)) > self.moves
        for index in np.flatnonzero(far):
            name = self._policy.ports.inputs[index].name
            return f"'{name}' is further outside its bounds than one move"
        return self._lost_reading(self._max_lost)

    def _lost_reading(self, allowed: int) -> str:
        for index in np.flatnonzero(self._lost > allowed):
            return f"the reading of '{self._policy.ports.measurements[index].name}' is bad or stale"
        return ""

    def _snapped(self, applied: Array) -> Array:
        """Without the node's rounding, which would pass for a move or for leaving a bound."""
        near = _ROUNDING * np.abs(self.bounds).max(axis=0)
        for exact in (*self.bounds, *([] if self._written is None else [self._written])):
            applied = np.where(np.abs(applied - exact) <= near, exact, applied)
        switching = self._policy.law.switching
        return switching.exactly(applied) if switching else applied
