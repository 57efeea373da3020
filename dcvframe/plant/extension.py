"""The plain plant that the declared one amounts to, with the time and past inputs as states."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np

from .equations import Equations
from .symbols import Expression
from .variables import AddedState, Horizon, Input, State, resting_value

Kept: TypeAlias = Literal["time", "started"] | int
"""What an added state holds: the time, 1 after the first step, or a past value of that input."""


class Extension:
    """The equations see an input as it acts, after its delay. Costs and constraints see it as set.

    Sensors, `stop` and the terminal functions see the input that acted in the interval before.
    """

    def __init__(
        self, written: Equations, states: Sequence[State], inputs: Sequence[Input], horizon: Horizon
    ) -> None:
        self._written, self._inputs, self._dt = written, inputs, horizon.dt
        self._own = own = written.functions["dynamics"].sx_in()[:4]
        self._u, self._d, self._n_x = own[1], own[2], len(states)
        uses = {name: self._of(name, *own) for name in written.functions}
        at_instants = ca.vertcat(*(uses[name] for name in _AT_INSTANTS))

        added: list[tuple[Kept, State]] = []
        if ca.depends_on(ca.vertcat(*uses.values()), own[3]):
            added.append(("time", AddedState("t", initial=0, unit=horizon.unit)))
        if any(_has_moves(each) and each.initial is None for each in inputs):
            added.append(("started", AddedState("(started)", initial=0)))
        for place, each in enumerate(inputs):
            depth = each.delay + ca.depends_on(at_instants, self._u[place])
            for lag in range(1, max(depth, _has_moves(each)) + 1):
                name = f"{each.name} ({lag} step{'s' * (lag > 1)} ago)"
                added.append((place, AddedState(name, initial=resting_value(each), unit=each.unit)))
        self._kept, self._states = tuple(k for k, _ in added), (*states, *(s for _, s in added))
        self._x = ca.SX.sym("v", len(self._states))

    def attributes(self) -> dict[str, Any]:
        """Those of a `Plant`."""
        x, u, d, discrete = self._x, self._u, self._d, self._written.discrete
        time, held = self._part("time"), self._held()
        acting, before = self._inputs_from(0), self._inputs_from(1)

        def during(name: str, seen: Expression) -> Expression:
            return self._relaxed(self._of(name, x[: self._n_x], seen, d, time, acting))

        def at_an_instant(name: str) -> ca.Function:
            return _function(name, [x, d], self._of(name, x[: self._n_x], before, d, time))

        move_cost, move_limits = self._moves()
        running_cost, step_cost = during("running_cost", u), during("step_cost", u) + move_cost
        clock = [time + self._dt if discrete else 1] * ("time" in self._kept)
        resting = held if discrete else ca.SX.zeros(held.shape[0])
        if discrete:
            running_cost, step_cost, held = running_cost + step_cost, ca.SX(0), ca.SX(0, 1)
        x_next = ca.SX.sym("x_next", x.shape[0])

        def placed(name: str) -> Expression:
            """What involves no input is taken at the end of the interval."""
            with_inputs = ca.which_depends(self._of(name, *self._own), u, 1, True)
            pairs = zip(ca.vertsplit(during(name, u)), with_inputs, strict=False)
            rows = (row if at_start else ca.substitute(row, x, x_next) for row, at_start in pairs)
            return ca.vertcat(ca.SX(0, 1), *rows)

        path = ca.vertcat(placed("constraints"), *(row for _, row in move_limits))
        rates = ca.vertcat(during("dynamics", acting), *clock, resting)
        return {
            "states": self._states,
            "declared": self._n_x,
            "kept": self._kept,
            "held": held.shape[0],
            "sampled": bool(held.shape[0]) or not step_cost.is_zero(),
            "dynamics": _function("dynamics", [x, u, d], rates),
            "running_cost": _function("running_cost", [x, u, d], running_cost),
            "step_cost": _function("step_cost", [x, u, d], step_cost),
            "hold": _function("hold", [x, u], held),
            "algebraic": _function("algebraic", [x, u, d], during("algebraic", acting)),
            "soft": _function("soft", [x, u, d, x_next], placed("soft")),
            "path": _function("constraints", [x, u, d, x_next], path),
            "path_names": (*self._written.path_names, *(name for name, _ in move_limits)),
            "move_limits": len(move_limits),
            "reach": _function("reach", [x], self._reach()),
            "measure": at_an_instant("measurements"),
            "terminal_cost": at_an_instant("terminal_cost"),
            "terminal": at_an_instant("terminal_constraints"),
            "stop": at_an_instant("stop"),
        }

    def _of(
        self,
        name: str,
        x: Expression,
        u: Expression,
        d: Expression,
        time: Expression,
        acting: Expression | None = None,
    ) -> Expression:
        """A written function, with the algebraic states that go with the `acting` inputs."""
        functions = self._written.functions
        z = functions["algebraic"](x, u if acting is None else acting, d, time)
        return z if name == "algebraic" else functions[name](x, u, d, time, z)

    def _part(self, kind: Kept, lag: int = 1) -> Expression:
        """That added state, or 0 if there is none."""
        rows = [row for row, each in enumerate(self._kept, self._n_x) if each == kind]
        return self._x[rows[lag - 1]] if lag <= len(rows) else ca.SX(0)

    def _inputs_from(self, back: int) -> Expression:
        """The inputs that act in this interval, or so many intervals `back`."""
        lags = [each.delay + back for each in self._inputs]
        return ca.vertcat(
            *(self._part(i, lag) if lag else self._u[i] for i, lag in enumerate(lags))
        )

    def _held(self) -> Expression:
        """What the added states, but for the time, are after an interval."""
        found = [ca.SX(1)] * ("started" in self._kept)
        for place in range(len(self._inputs)):
            lags = range(self._kept.count(place))
            found += [self._part(place, lag) if lag else self._u[place] for lag in lags]
        return ca.vertcat(ca.SX(0, 1), *found)

    def _moves(self) -> tuple[Expression, list[tuple[str, Expression]]]:
        """Their cost, and their limits by name."""
        cost, limits = ca.SX(0), []
        for place, each in enumerate(self._inputs):
            move = self._u[place] - self._part(place)
            cost += each.move_cost * self._counts(each) * move**2
            if _has_rate(each):
                limits += [
                    (f"{each.name} moves", side * move - self._room(each)) for side in (1, -1)
                ]
        return cost, limits

    def _reach(self) -> Expression:
        """The least and the most that each input can be next, as two columns."""
        rows = []
        for place, each in enumerate(self._inputs):
            (low, high), last = each.bounds, self._part(place)
            if _has_rate(each):
                low = ca.fmax(low, last - self._room(each))
                high = ca.fmin(high, last + self._room(each))
            rows.append(ca.horzcat(ca.SX(low), high))
        return ca.vertcat(*rows)

    def _counts(self, variable: Input) -> Expression:
        """0 for a first move from no initial value, and otherwise 1."""
        return self._part("started") if variable.initial is None else 1

    def _room(self, variable: Input) -> Expression:
        return variable.rate + (1 - self._counts(variable)) * np.ptp(variable.bounds)

    def _relaxed(self, column: Expression) -> Expression:
        """Between an input's two allowed values, the mix of what each of them gives.

        Fast switching comes as near to that as one likes, so the lower bound is tight.
        """
        for u, each in zip(ca.vertsplit(self._u), self._inputs, strict=True):
            if each.values and len(each.values) == 2 and ca.depends_on(column, u):
                share = (u - each.values[0]) / np.ptp(each.values)
                off, on = (ca.substitute(column, u, value) for value in each.values)
                mixed = ca.vertsplit((1 - share) * off + share * on)
                pairs = zip(ca.vertsplit(column), mixed, strict=True)
                column = ca.vertcat(*(new if ca.depends_on(old, u) else old for old, new in pairs))
        return column


_AT_INSTANTS = ("measurements", "terminal_cost", "terminal_constraints", "stop")


def _has_rate(variable: Input) -> bool:
    return bool((variable.rate or np.inf) < np.ptp(variable.bounds))


def _has_moves(variable: Input) -> bool:
    return bool(variable.move_cost) or _has_rate(variable)


def _function(name: str, arguments: list[Expression], value: Expression) -> ca.Function:
    return ca.Function(name, arguments, [ca.densify(value)])
