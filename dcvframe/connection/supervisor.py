"""When a policy may set a real plant's inputs, and to what. It knows nothing of OPC UA."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.arrays import Array, Mask
from ..base.errors import DCVError
from ..policy.arguments import Previews
from ..policy.decision import Decision
from ..policy.law import Law
from ..policy.policy import Policy, eased
from .input_limits import ROUNDING, InputLimits

# The steps of a gap that the model bridges. After a longer one the policy starts afresh, which
# one with a clock can hardly do.
_LONGEST_GAP, _LONGEST_WITH_A_CLOCK = 100, 10_000


@dataclass(frozen=True, eq=False)
class Reading:
    """What the plant shows in one step. NaN stands for a value that is bad or stale.

    Attributes:
        applied: The inputs that the plant got in the last interval.
        auto: Whether the operator has handed over; None if that cannot be read.
        batch: Changes when a new batch begins; None if there is none to read.
        input_auto: Like `auto`, for each input that also has a switch of its own.
    """

    y: Array
    applied: Array
    auto: bool | None = True
    batch: Any = None
    previews: Mapping[str, Array] = field(default_factory=dict)
    input_auto: Mapping[str, bool | None] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Order:
    """What is to be written in one step.

    Attributes:
        u: The policy's inputs or, with an obstacle, fallback values; NaN for those not to write.
        before: What the inputs were, as far as the limits allow to write that again.
        obstacle: Why the policy cannot control.
        unheeded: The parameters whose nodes have no value that the policy can take.
    """

    decision: Decision | None
    u: Array
    before: Array
    obstacle: str = ""
    unheeded: tuple[str, ...] = ()

    @property
    def writes(self) -> bool:
        return not np.isnan(self.u).all()

    @property
    def controls(self) -> bool:
        return self.writes and not self.obstacle


class Supervisor:
    """The policy follows the plant in every step, also while another hand sets the inputs.

    It takes each order for carried out, unless it is told otherwise. Unless the plant
    `is_protected`, by a heartbeat or by fallback values, it does not give up for a reading that is
    not believed: the model is then a better guide than the last input.

    Attributes:
        fallback: Each input's declared value, or NaN.
        auto: Which inputs the operator has handed over, as far as is known.
        batch: The label of the present batch, as text.
        missed: The steps that the policy has yet to catch up on.
    """

    def __init__(
        self,
        policy: Policy,
        *,
        writes: bool,
        ramp: int,
        max_lost: int,
        fallback: Mapping[str, float] | None = None,
        is_protected: bool = True,
    ) -> None:
        self._is_protected = is_protected
        self._policy, self._writes, self._ramp, self._max_lost = policy, writes, ramp, max_lost
        self._longest_gap = _LONGEST_WITH_A_CLOCK if _has_a_clock(policy.law) else _LONGEST_GAP
        self.limits = InputLimits.of(policy.law)
        self.fallback = self.limits.fallback(fallback or {})
        self._none = np.full(len(self.fallback), np.nan)
        self.auto: Mask = np.zeros(len(self.fallback), bool)
        self.batch: str | None = None
        self.missed, self._is_started, self._failures = 0, False, 0
        self._applied = self._before = self._none
        # The steps since each was last good, and since each input last changed.
        self._lost = np.zeros(len(policy.ports.measurements))
        self._applied_lost, self._unmoved = np.zeros(len(self._none)), self.limits.dwell
        # Unless it is sure that the plant is where it was sent, a move also counts from `_applied`.
        self._is_sure = True
        self.interrupt()

    def resume(self, state: bytes, batch: str | None, missed: int) -> None:
        """Go on from the policy's state, after a gap. Raises `DCVError` with a reason not to."""
        if missed > self._longest_gap:
            raise DCVError(f"It is {missed} steps old.")
        self._policy.restore(state)
        self.batch, self.missed, self._is_started = batch, missed, True

    def interrupt(self) -> None:
        """What the plant has got is unknown, so the next order takes over anew."""
        self._written, self._steps_in_control = self._none, 0

    def skip(self, steps: int = 1) -> None:
        """Steps with no reading. The policy's clock and its estimate will go on over them."""
        self.missed += steps
        self._is_sure = False
        if self.missed > self._max_lost:
            self.interrupt()

    def step(self, reading: Reading) -> Order:
        self._observe(reading)
        unheeded = self._set_parameters(reading.parameters)
        if obstacle := self._why_no_step(reading):
            self.missed += 1
            return self._fall_back(None, obstacle)
        self._catch_up(reading.y)
        obstacle = self._why_no_control(reading)
        active = self._writes and bool(self.auto.any()) and not obstacle
        # First the input stays, and then it goes an equal share of what is left in each step.
        left = max(1, self._ramp + 1 - self._steps_in_control) if active else 1
        share = 0 if active and self._ramp and not self._steps_in_control else 1 / left
        # With all in manual, the policy proposes what it would do with all.
        held = self._by_name(~self.auto & self.auto.any())
        y, previews = np.ma.masked_invalid(reading.y), reading.previews or None
        before = self._policy.state()
        decision = eased(self._policy, y, self._applied, previews, share, held)
        self._is_started = True
        if not np.isfinite(decision.u).all():
            self._start_afresh()
            return self._fall_back(None, "the readings are too far off for the policy")
        obstacle = self._count_lost(reading.y, decision) or obstacle
        if obstacle or not active:
            self._policy.restore(before)
            self._follow(y, previews)
        if obstacle:
            return self._fall_back(decision, obstacle, unheeded)
        if not self._steps_in_control:
            self._written = self._none
        self._steps_in_control = self._steps_in_control + 1 if active else 0
        return Order(decision, *self._move_to(decision.u), unheeded=unheeded)

    def give_up(self, reading: Reading, reason: str) -> Order:
        """A step towards the fallback values, for which the policy is not asked."""
        self._observe(reading)
        return self._fall_back(None, reason)

    def withdraw(self, order: Order, reason: str) -> Order:
        """What takes the place of an order that was not carried out.

        One such step is borne, since a server may refuse just because it has gone to manual.
        """
        self._written, self._failures = self._before, self._failures + 1
        self._steps_in_control = max(0, self._steps_in_control - 1)
        self._is_sure = False
        if self._failures > 1:
            return self._fall_back(order.decision, reason, order.unheeded)
        return Order(order.decision, self._none, order.before, reason, order.unheeded)

    def without(self, order: Order, refused: Mask) -> Order:
        """An order of fallback values, less those that the server has refused."""
        self._written = np.where(refused, self._before, self._written)
        return replace(order, u=np.where(refused, np.nan, order.u))

    def confirm(self) -> None:
        """An order was carried out whole."""
        self._failures = 0

    def _observe(self, reading: Reading) -> None:
        if reading.batch is not None and repr(reading.batch) != self.batch:
            self._start_afresh()
            self.batch = repr(reading.batch)
            self._is_sure = False
        is_bad = np.isnan(reading.applied)
        expected = np.where(np.isnan(self._written), self._applied, self._written)
        applied = self.limits.snapped(np.where(is_bad, expected, reading.applied), self._written)
        self._applied_lost = np.where(is_bad, self._applied_lost + 1, 0)
        self._unmoved = np.where(np.abs(applied - self._applied) > 0, 1, self._unmoved + 1)
        self._applied = applied
        # Behind a switch that cannot be read, an input is only brought to its fallback value.
        switches = [(reading.auto, reading.input_auto.get(n, True)) for n in self.limits.names]
        unfinished = self.auto & (self._written != self.fallback)
        auto = np.array([False not in each for each in switches])
        auto &= unfinished | [None not in each for each in switches]
        if (auto & ~self.auto).any():
            self._steps_in_control = 0
        self.auto, self._written = auto, np.where(auto, self._written, np.nan)

    def _set_parameters(self, values: Mapping[str, float]) -> tuple[str, ...]:
        """Gives the names of those that are bad or out of range, and so keep their last value."""
        unheeded = []
        for each in self._policy.ports.parameters:
            if each.name in values:
                value = float(np.clip(values[each.name], *each.within))
                if abs(value - values[each.name]) <= ROUNDING * abs(value):
                    self._policy.set(**{each.name: value})
                else:
                    unheeded.append(each.name)
        return tuple(unheeded)

    def _catch_up(self, y: Array) -> None:
        """Over the missed steps, in which the inputs are taken to have been as they are now."""
        stand_in = np.ma.masked_invalid(np.nan * y) if self._policy.law.estimator else y
        for _ in range(self.missed * self._is_started):
            self._follow(stand_in, None)
        self.missed = 0

    def _follow(self, y: Array, previews: Previews | None) -> None:
        """A step that asks nothing of the inputs, so that none seems to be stuck afterwards."""
        self._policy.step(y, self._applied, previews, self._by_name(np.isfinite(self._applied)))

    def _start_afresh(self) -> None:
        self._policy.reset()
        self._is_started = False

    def _fall_back(
        self, decision: Decision | None, obstacle: str, unheeded: tuple[str, ...] = ()
    ) -> Order:
        self._steps_in_control = 0
        last = np.where(np.isnan(self._written), self._applied, self._written)
        waits = self._unmoved < self.limits.dwell
        is_unknown = np.isnan(last) & np.isfinite(self.limits.moves).any(axis=0)
        target = np.where(waits, last, self.fallback)
        target[is_unknown | np.isnan(self.fallback)] = np.nan
        return Order(decision, *self._move_to(target), obstacle, unheeded)

    def _move_to(self, target: Array) -> tuple[Array, Array]:
        """The inputs to write, and those before them."""
        # A valve may lag behind, and the limit on moves also holds for what is written.
        last = np.where(np.isnan(self._written), self._applied, self._written)
        starts = [last] if self._is_sure else [last, self._applied]
        u = np.where(self.auto & self._writes, self.limits.towards(target, *starts), np.nan)
        self._before, self._written, self._is_sure = self._written, u, True
        return u, self.limits.towards(last, *starts)

    def _why_no_step(self, reading: Reading) -> str:
        law = self._policy.law
        if self.missed > self._longest_gap:
            self._start_afresh()
        for name in self._by_name(np.isnan(self._applied)):
            return f"the applied value of '{name}' is bad"
        is_bridged = law.estimator and self._is_started
        for index in np.flatnonzero(np.isnan(reading.y) & (not is_bridged)):
            return f"the reading of '{law.ports.measurements[index].name}' is bad or stale"
        return ""

    def _why_no_control(self, reading: Reading) -> str:
        if reading.auto is None:
            return "the switch between manual and auto is bad"
        for name in (name for name, each in reading.input_auto.items() if each is None):
            return f"the switch of '{name}' between manual and auto is bad"
        # What was written can stand in for a bad value, but a takeover needs the true one.
        borne = self._max_lost if self._steps_in_control else 0
        for name in self._by_name(self._applied_lost > borne):
            return f"the applied value of '{name}' is bad"
        return ""

    def _count_lost(self, y: Array, decision: Decision) -> str:
        """Says which reading the model has stood in for for too long."""
        names = [each.name for each in self._policy.ports.measurements]
        suspect = np.isin(names, decision.suspect) & self._is_protected
        # A slow sensor stays suspect until its next reading, so those are what is counted.
        more = np.where(np.isnan(y), 1, suspect / intervals(self._policy.law))
        self._lost = np.where(more > 0, self._lost + more, 0)
        for index in np.flatnonzero(self._lost > self._max_lost + ROUNDING):
            fault = "bad or stale" if np.isnan(y[index]) else "not believed"
            return f"the reading of '{names[index]}' is {fault}"
        return ""

    def _by_name(self, which: Mask) -> dict[str, float]:
        """Those of the applied inputs."""
        return {self.limits.names[i]: float(self._applied[i]) for i in np.flatnonzero(which)}


def intervals(law: Law) -> Array:
    """The steps between two readings of each sensor."""
    count = len(law.ports.measurements)
    return law.observer.sensors[:count, 1] if law.observer else np.ones(count)


def counts_a_batch(law: Law) -> bool:
    """Whether the policy counts the steps of a fixed horizon."""
    return law.features.window.max_age > law.features.window.past_inputs


def _has_a_clock(law: Law) -> bool:
    return counts_a_batch(law) or "t" in law.estimated
