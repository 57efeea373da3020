"""The states that a plant adds: the time, past inputs, and whose turn it is to move."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import casadi as ca
import numpy as np

from .symbols import Expression
from .variables import (
    AddedState,
    Disturbance,
    Echo,
    Input,
    State,
    move_range,
    quantile,
    resting_value,
)

Kept: TypeAlias = Literal["time", "started", "turn", "disturbance"] | int
"""What an added state holds: the time, 1 after the first step, 1 in one step of each cycle, a past
value of a disturbance, or one of that input or what acts of it."""


class AddedStates:
    """The lines of a plant's equations are its inputs and then their `echoes`.

    Attributes:
        x: The symbols of all states, of which the first are the `declared` ones.
        flowing: How many of them change within an interval: also the time, and lagging lines.
        ranges: Their usual ones, shape (2, n_x).
        fractions: The shares of an interval at which a line changes, in order.
    """

    def __init__(
        self,
        states: Sequence[State],
        inputs: Sequence[Input],
        disturbances: Sequence[Disturbance],
        echoes: Sequence[Echo],
        symbols: tuple[Expression, Expression],
        *,
        seen: Sequence[bool],
        time: str | None,
    ) -> None:
        """Sensors read the lines that are `seen`. `time` is its unit, or None if it is unused."""
        self._inputs, self.declared, self.states = inputs, len(states), tuple(states)
        self.kept: tuple[Kept, ...] = ()
        sources = [each.name for group in (inputs, disturbances) for each in group]
        self._sources = dict(zip(sources, ca.vertsplit(ca.vertcat(*symbols)), strict=True))
        self._lines = [(each.name, quantile(each.delay, 0)) for each in inputs]
        self._lines += [(each.source, quantile(each.delay, 0)) for each in echoes]
        self.fractions = sorted({_fraction(delay) for _, delay in self._lines} - {0})
        self._rows: dict[str | int, list[int]] = {}
        self._ranges = [[quantile(each.initial, share) for share in (0, 1)] for each in states]

        if time is not None:
            self._add("time", "(time)", AddedState("t", initial=0, unit=time))
        self._lags: dict[int, float] = {}  # by line
        for line, named in enumerate([*inputs, *echoes]):
            for place, each in enumerate(inputs):
                if (lag := quantile(each.lag, 0)) and each.name == self._lines[line][0]:
                    state = AddedState(f"{named.name} (acting)", initial=resting_value(each))
                    self._add(place, "(lags)", replace(state, unit=each.unit), each.bounds)
                    self._lags[line] = lag
        self.flowing = len(self.states)
        if any(_has_moves(each) and each.initial is None for each in inputs):
            self._add("started", "(started)", AddedState("(started)", initial=0), (1, 1))
        depths = dict.fromkeys(sources, 0)
        for (name, delay), is_seen in zip(self._lines, seen, strict=True):
            depths[name] = max(depths[name], math.ceil(delay), int(delay) + is_seen)
        for place, each in enumerate(inputs):
            depth = max(depths[each.name], _has_moves(each) or _takes_turns(each))
            self._add_past(place, each, depth, resting_value(each), each.bounds)
        for other in disturbances:
            low, middle, high = (quantile(other.values, share) for share in (0, 0.5, 1))
            self._add_past("disturbance", other, depths[other.name], middle, (low, high))
        self._cycles = sorted({each.dwell for each in inputs if _takes_turns(each)})
        for cycle in self._cycles:
            for step in range(1, cycle):
                self._add("turn", cycle, AddedState(f"(step {step + 1} of {cycle})", initial=0))
        self.x, self.ranges = ca.SX.sym("v", len(self.states)), np.transpose(self._ranges)

    def part(self, kind: Literal["time", "started"]) -> Expression:
        """That added state, or 0 if there is none."""
        return self.x[self.declared + self.kept.index(kind)] if kind in self.kept else ca.SX(0)

    def acting(self, share: float, back: int = 0) -> Expression:
        """The lines once that share of this interval has passed, or of one so many `back`."""
        found = self._arriving(share, back)
        found[list(self._lags)] = self.x[self._rows.get("(lags)", []), :]
        return found

    def rates(self, share: float) -> Expression:
        """Of the added states that flow, once that share of an interval has passed."""
        behind = self._arriving(share) - self.acting(share)
        following = (behind[line] / lag for line, lag in self._lags.items())
        return ca.vertcat(ca.SX.ones(int("time" in self.kept)), *following)

    def _arriving(self, share: float, back: int = 0) -> Expression:
        ago = ((n, int(delay) + back + (share < _fraction(delay))) for n, delay in self._lines)
        return ca.vertcat(*(self._past(name, steps) for name, steps in ago))

    def following(self) -> Expression:
        """What the added states that do not flow are after an interval."""
        found = [ca.SX(1)] * ("started" in self.kept)
        for name in self._sources:
            found += [self._past(name, lag) for lag in range(len(self._rows.get(name, ())))]
        for cycle in self._cycles:
            found += [self._is_due(cycle), self.x[self._rows[cycle][:-1], :]]
        return ca.vertcat(ca.SX(0, 1), *found)

    def in_turn(self, u: Expression) -> Expression:
        """An input whose turn it is not keeps its last value."""
        found = ca.SX(u)
        for place, each in enumerate(self._inputs):
            if _takes_turns(each):
                is_due = self._is_due(each.dwell)
                found[place] = is_due * u[place] + (1 - is_due) * self._past(each.name, 1)
        return found

    def moves(self) -> tuple[Expression, list[tuple[str, Expression]]]:
        """Their cost, and their limits by name."""
        cost, limits = ca.SX(0), []
        for each in filter(_has_moves, self._inputs):
            move = self._past(each.name, 0) - self._past(each.name, 1)
            cost += each.move_cost * self._counts(each) * move**2
            if _has_rate(each):
                fall, rise = self._room(each)
                limits += [(f"{each.name} moves", row) for row in (move - rise, -move - fall)]
        return cost, limits

    def reach(self) -> Expression:
        """The least and the most that each input can be next, as two columns."""
        rows = []
        for each in self._inputs:
            low, high = each.bounds
            if _has_rate(each):
                last, (fall, rise) = self._past(each.name, 1), self._room(each)
                low, high = ca.fmax(low, last - fall), ca.fmin(high, last + rise)
            rows.append(ca.horzcat(ca.SX(low), high))
        return ca.vertcat(*rows)

    def _add(
        self, kind: Kept, group: str | int, state: State, usual: Sequence[float] = (0, 0)
    ) -> None:
        self._rows.setdefault(group, []).append(len(self.states))
        self.kept, self.states = (*self.kept, kind), (*self.states, state)
        self._ranges.append(list(usual))

    def _add_past(
        self, kind: Kept, of: Input | Disturbance, depth: int, first: float, usual: Sequence[float]
    ) -> None:
        for lag in range(1, depth + 1):
            name = f"{of.name} ({lag} step{'s' * (lag > 1)} ago)"
            self._add(kind, of.name, AddedState(name, initial=first, unit=of.unit), usual)

    def _past(self, name: str, lag: int) -> Expression:
        """0 for one that is not kept, which nothing reads."""
        rows = self._rows.get(name, [])
        return (
            ca.SX(0) if lag > len(rows) else self.x[rows[lag - 1]] if lag else self._sources[name]
        )

    def _is_due(self, cycle: int) -> Expression:
        """1 in the first step of each cycle, and else 0. It is linear, for the solvers' sake."""
        return 1 - ca.sum1(self.x[self._rows[cycle]])

    def _counts(self, variable: Input) -> Expression:
        """0 for a first move from no initial value, and otherwise 1."""
        return self.part("started") if variable.initial is None else 1

    def _room(self, variable: Input) -> list[Expression]:
        """The largest fall and rise."""
        whole = np.ptp(variable.bounds)
        return [abs(each) + (1 - self._counts(variable)) * whole for each in move_range(variable)]


def _fraction(delay: float) -> float:
    """Rounded, so that those of 1.1 and 3.1 are the same."""
    return round(delay % 1, 9)


def _has_rate(variable: Input) -> bool:
    return bool(np.abs(move_range(variable)).min() < np.ptp(variable.bounds))


def _has_moves(variable: Input) -> bool:
    return bool(variable.move_cost) or _has_rate(variable)


def _takes_turns(variable: Input) -> bool:
    return variable.dwell > 1 and not variable.values
