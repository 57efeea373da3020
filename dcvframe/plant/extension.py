"""The plain plant that the declared one amounts to, with the time and past inputs as states."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array, points_in
from ..base.errors import DCVError
from .added_states import AddedStates
from .calls import call_rows
from .equalities import dependent_inputs, solved_for
from .equations import Equations
from .intervals import Piece, across
from .symbols import Expression
from .variables import Disturbance, Horizon, Input, State, quantile

_AT_INSTANTS = ("measurements", "terminal_cost", "terminal_constraints", "stop")
_PROBES = 16


class Extension:
    """The equations see an input as it acts, after its delay. Costs and constraints see it as set.

    Sensors, `stop` and the terminal functions see the input that acted last in the interval before.
    An input that follows from an equality, or must wait for its turn, is replaced by what it has to
    be. What is left of it only costs if it differs.

    Attributes:
        ranges: The usual ones of x, u and d.
    """

    def __init__(
        self,
        written: Equations,
        states: Sequence[State],
        inputs: Sequence[Input],
        disturbances: Sequence[Disturbance],
        horizon: Horizon,
    ) -> None:
        self._written, self._inputs, self._horizon = written, inputs, horizon
        self._own = own = written.functions["dynamics"].sx_in()[:4]
        self._u, self._d = own[1][: len(inputs)], own[2]
        uses = {name: self._of(name, *own) for name in written.functions}
        at_instants = ca.vertcat(*(uses[name] for name in _AT_INSTANTS))
        self._added = AddedStates(
            states,
            inputs,
            disturbances,
            written.echoes,
            (self._u, self._d),
            seen=ca.which_depends(at_instants, own[1], 1, False),
            time=horizon.unit if ca.depends_on(ca.vertcat(*uses.values()), own[3]) else None,
        )
        self._x = self._added.x
        ends = [[quantile(each.values, share) for each in disturbances] for share in (0, 1)]
        self.ranges = np.hstack(
            [self._added.ranges, np.transpose([each.bounds for each in inputs]), ends]
        )

    def attributes(self) -> dict[str, Any]:
        """Those of a `Plant`."""
        x, u, d, added = self._x, self._u, self._d, self._added
        x_next, why = ca.SX.sym("x_next", x.shape[0]), self._why_in_one_step()
        discrete = self._written.discrete or bool(why)
        move_cost, move_limits = added.moves()
        found = self._interval(why, self._during("step_cost") + move_cost)
        found |= {"algebraic": self._during("algebraic"), "soft": self._placed("soft", x_next)}
        found["path"] = self._placed("constraints", x_next)

        equalities, names = self._placed("equalities", x_next), list(self._written.path_names)
        taken, own = added.in_turn(u), {}
        if equalities.shape[0]:
            amounts = ca.substitute(equalities, x_next, found["dynamics"])
            slopes = self._probed(ca.vec(ca.jacobian(amounts, u).T))[0].reshape(-1, u.shape[0])
            places = dependent_inputs(self._written.equality_names, slopes, self._inputs)
            taken = ca.substitute(solved_for(places, amounts, u, self._inputs), u, taken)
            for place in places:
                low, high = self._inputs[place].bounds
                found["path"] = ca.vertcat(found["path"], low - u[place], u[place] - high)
                names += [f"{self._inputs[place].name} bounds"] * 2
            own["equalities"] = _function("equalities", [x, u, d, x_next], equalities)
        if not ca.is_equal(taken, u):
            charged = "running_cost" if discrete else "step_cost"
            usual = found["step_cost"] + found["running_cost"] * (discrete or self._horizon.dt)
            weight = float(np.nanmedian(np.abs(self._probed(usual))) or 1)
            found = {name: ca.substitute(each, u, taken) for name, each in found.items()}
            ranges = [np.ptp(each.bounds) for each in self._inputs]
            found[charged] += weight * ca.sumsqr((u - taken) / ranges)
            own["taken"] = _function("taken", [x, u, d], taken)

        path = ca.vertcat(found["path"], *(row for _, row in move_limits))
        held = found["hold"].shape[0]
        during = ("dynamics", "running_cost", "step_cost", "algebraic")
        return own | {
            "states": added.states,
            "declared": added.declared,
            "kept": added.kept,
            "discrete": discrete,
            "held": held,
            "sampled": bool(held) or not found["step_cost"].is_zero(),
            **{name: _function(name, [x, u, d], found[name]) for name in during},
            "hold": _function("hold", [x, u], found["hold"]),
            "soft": _function("soft", [x, u, d, x_next], found["soft"]),
            "path": _function("constraints", [x, u, d, x_next], path),
            "path_names": (*names, *(name for name, _ in move_limits)),
            "move_limits": len(move_limits),
            "reach": _function("reach", [x], added.reach()),
            "measure": self._at_an_instant("measurements"),
            "terminal_cost": self._at_an_instant("terminal_cost"),
            "terminal": self._at_an_instant("terminal_constraints"),
            "stop": self._at_an_instant("stop"),
        }

    def _why_in_one_step(self) -> str:
        """Why a continuous plant becomes a discrete one; empty if it need not."""
        added, equalities = self._added, self._during("equalities")
        if self._written.discrete:
            if added.fractions or any(quantile(each.lag, 0) for each in self._inputs):
                raise DCVError(
                    "a discrete plant has no time between steps; give whole delays, and no lag."
                )
            return ""
        if added.fractions:
            return "a dead time is not a whole number of steps"
        if "disturbance" in added.kept:
            return "a disturbance has a dead time"
        is_kept = ca.depends_on(added.following(), self._u)
        if equalities.shape[0] and (is_kept or ca.depends_on(equalities, self._x)):
            return "an equality involves states or past inputs"
        return ""

    def _interval(self, why: str, step_cost: Expression) -> dict[str, Expression]:
        """The dynamics, the two costs, and what the held states jump to."""
        added, dt = self._added, self._horizon.dt
        clock, held = "time" in added.kept, added.following()
        rates, cost = self._during("dynamics"), self._during("running_cost")
        if why:
            rates, cost = self._across(why)
        elif self._written.discrete:
            rates = ca.vertcat(rates, *[added.part("time") + dt] * clock)
        else:
            rates = ca.vertcat(rates, added.rates(0), ca.SX.zeros(held.shape[0]))
            return {"dynamics": rates, "running_cost": cost, "step_cost": step_cost, "hold": held}
        none = {"step_cost": ca.SX(0), "hold": ca.SX(0, 1)}
        return {"dynamics": ca.vertcat(rates, held), "running_cost": cost + step_cost, **none}

    def _across(self, why: str) -> tuple[Expression, Expression]:
        if self._horizon.kind == "free":
            raise DCVError(f"{why}, which a free horizon cannot have. Give a fixed one.")
        added, pieces = self._added, []
        for start, end in pairwise([0, *added.fractions, 1]):
            rates = ca.vertcat(self._during("dynamics", start), added.rates(start))
            cost = self._during("running_cost", start)
            pieces.append(Piece((end - start) * self._horizon.dt, rates, cost))
        flowing = added.flowing
        others = ca.vertcat(self._x[flowing:, :], self._u, self._d)
        return across(pieces, self._x[:flowing], others, self.ranges, why)

    def _during(self, name: str, share: float = 0) -> Expression:
        """A written function, once that share of an interval has passed."""
        added, acting = self._added, self._added.acting(share)
        seen = acting if name == "dynamics" else ca.vertcat(self._u, acting[len(self._inputs) :, :])
        x, time = self._x[: added.declared], added.part("time")
        return self._relaxed(self._of(name, x, seen, self._d, time, acting))

    def _at_an_instant(self, name: str) -> ca.Function:
        added, x = self._added, self._x
        before = added.acting(math.nextafter(1, 0), back=1)
        value = self._of(name, x[: added.declared], before, self._d, added.part("time"))
        return _function(name, [x, self._d], value)

    def _placed(self, name: str, x_next: Expression) -> Expression:
        """What involves no input is taken at the end of the interval."""
        with_inputs = ca.which_depends(self._of(name, *self._own), self._own[1], 1, True)
        pairs = zip(ca.vertsplit(self._during(name)), with_inputs, strict=False)
        rows = (row if at_start else ca.substitute(row, self._x, x_next) for row, at_start in pairs)
        return ca.vertcat(ca.SX(0, 1), *rows)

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

    def _probed(self, value: Expression) -> Array:
        """At random points of the usual ranges, by rows."""
        points = points_in(self.ranges, _PROBES)
        return call_rows(_function("probe", [ca.vertcat(self._x, self._u, self._d)], value), points)

    def _relaxed(self, column: Expression) -> Expression:
        """Between an input's two allowed values, the mix of what each of them gives.

        Fast switching comes as near to that as one likes, so the lower bound is tight.
        """
        for u, each in zip(ca.vertsplit(self._u), self._inputs, strict=True):
            if each.values and each.values == each.bounds and ca.depends_on(column, u):
                share = (u - each.values[0]) / np.ptp(each.values)
                off, on = (ca.substitute(column, u, value) for value in each.values)
                mixed = ca.vertsplit((1 - share) * off + share * on)
                pairs = zip(ca.vertsplit(column), mixed, strict=True)
                column = ca.vertcat(*(new if ca.depends_on(old, u) else old for old, new in pairs))
        return column


def _function(name: str, arguments: list[Expression], value: Expression) -> ca.Function:
    return ca.Function(name, arguments, [ca.densify(value)])
