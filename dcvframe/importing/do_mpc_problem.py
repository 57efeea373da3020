"""The problem that a do-mpc controller solves, as the arguments of a plant.

It reads the objects of do-mpc 5.1, and never imports that package.
"""

import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import DCVError, unknown
from ..plant.symbols import Expression, Symbols
from ..plant.variables import (
    Algebraic,
    Disturbance,
    Horizon,
    Input,
    Profiles,
    SoftAtInstants,
    State,
)
from .do_mpc_checks import check_controller, move_weights
from .do_mpc_courses import Courses

_HORIZONS = 3  # so that the last sample kept still looks about as far ahead as do-mpc does


class DoMPCProblem:
    """`build` makes a plant from keyword arguments."""

    def __init__(
        self,
        mpc: Any,
        initial: Mapping[str, Any],
        disturbances: Sequence[Disturbance],
        horizon: Horizon | None,
        build: Callable[..., Any],
    ) -> None:
        check_controller(mpc)
        self._mpc, self._model, self._build = mpc, mpc.model, build
        dt, self._ahead = float(mpc.settings.t_step), int(mpc.settings.n_horizon)
        self._horizon = horizon or Horizon("infinite", steps=_HORIZONS * self._ahead, dt=dt)
        if not np.isclose(getattr(self._horizon, "dt", np.nan), dt):
            raise DCVError(f"the horizon is {horizon!r}; give one with dt={dt:g}, the t_step.")
        self._initial, self._given = dict(initial), {each.name: each for each in disturbances}
        for kind, given, valid in (
            ("state or input", self._initial, self._places("x") | self._places("u")),
            ("parameter", self._given, self._places("tvp") | self._places("p")),
        ):
            for name in given.keys() - valid.keys():
                raise DCVError(unknown(kind, name, valid))

    def arguments(self) -> dict[str, Any]:
        mpc, model = self._mpc, self._model
        noise = ca.DM.zeros(model.n_w)
        arguments: dict[str, Any] = {
            "states": self._states(),
            "inputs": self._inputs(),
            "disturbances": self._disturbances(),
            "horizon": self._horizon,
            "next_state" if model.model_type == "discrete" else "ode": (
                lambda v: model._rhs_fun(*self._columns(v), noise)
            ),
        }
        if model.n_z:
            arguments["algebraics"] = self._algebraics()
            arguments["residuals"] = lambda v: model._alg_fun(*self._columns(v), noise)
        return arguments | {
            "step_cost": self._step_cost(arguments),
            "terminal_cost": lambda v: mpc.mterm_fun(*self._columns(v, "x", "tvp", "p")),
            "constraints": self._constraints,
            "terminal_constraints": self._terminal_bounds,
        }

    def _places(self, kind: str) -> dict[str, list[int]]:
        """Where each variable is in its column. A matrix goes column by column."""
        struct = self._model[kind]
        return {name: list(struct.f[name]) for name in struct.keys() if len(struct.f[name])}  # noqa: SIM118

    def _columns(self, v: Symbols, *kinds: str) -> list[Expression]:
        return [
            ca.vertcat(ca.SX(0, 1), *(v[name] for name in self._places(kind)))
            for kind in kinds or ("x", "u", "z", "tvp", "p")
        ]

    def _declared(self, kind: str) -> list[tuple[str, dict[str, Any], Array]]:
        """Each variable's name, its `size` and `bounds`, and the controller's present value."""
        low, high, now = (
            _numbers(getattr(self._mpc, each))
            for each in (f"_{kind}_lb", f"_{kind}_ub", f"{kind}0")
        )
        return [
            (name, {"size": _size(rows), "bounds": (low[rows], high[rows])}, now[rows])
            for name, rows in self._places(kind).items()
        ]

    def _states(self) -> list[State]:
        return [
            State(name, initial=self._initial.get(name, (now, now)), **own)
            for name, own, now in self._declared("x")
        ]

    def _algebraics(self) -> list[Algebraic]:
        """do-mpc's default guess of zero is often where the equations are singular."""
        found = []
        for name, own, now in self._declared("z"):
            usable = now.any() and (now == now.clip(*own["bounds"])).all()
            found.append(Algebraic(name, guess=now if usable else None, **own))  # type: ignore[arg-type]
        return found

    def _inputs(self) -> list[Input]:
        found, weights = [], move_weights(self._mpc)
        for name, own, now in self._declared("u"):
            (low, high), rows = own["bounds"], self._places("u")[name]
            if not np.isfinite([low, high]).all():
                raise DCVError(
                    f"the input '{name}' needs both bounds; set mpc.bounds['lower', '_u', '{name}']"
                    " and the upper one."
                )
            if name in self._model.integer:
                if np.ptp([low, high], axis=1).any():
                    raise DCVError(f"the integer input '{name}' has unlike bounds; split it.")
                limits.check(
                    f"the range of '{name}'", int(high[0] - low[0]), limits.VALUES, "narrow it"
                )
                own["values"] = np.arange(np.ceil(low[0]), np.floor(high[0]) + 1)
            if name not in self._initial and weights[rows].any():
                own["initial"] = now.clip(low, high)
                if (own["initial"] != now).any():
                    message = (
                        "mpc.u0['%s'] is outside its bounds, so the first move counts from %s."
                    )
                    logging.getLogger("dcvframe").warning(message, name, own["initial"])
            own.setdefault("initial", self._initial.get(name))
            found.append(Input(name, move_cost=weights[rows], **own))  # type: ignore[arg-type]
        return found

    def _disturbances(self) -> list[Disturbance]:
        mpc, functions, wanted = self._mpc, {}, {}
        for kind in (each for each in ("tvp", "p") if self._places(each)):
            own = [rows for name, rows in self._places(kind).items() if name not in self._given]
            functions[f"{kind}_fun"] = getattr(mpc, f"{kind}_fun"), self._model[kind].size
            wanted[f"{kind}_fun"] = list(itertools.chain(*own))
        courses = Courses(functions, wanted, float(np.ravel(mpc.t0)[0]), self._horizon)
        found = []
        for kind, declare in (("tvp", self._time_varying), ("p", self._parameter)):
            told = courses.profiles(f"{kind}_fun") if wanted.get(f"{kind}_fun") else np.zeros(0)
            places = self._places(kind).items()
            found += [self._given.get(n) or declare(n, told[..., rows]) for n, rows in places]
        return found

    def _time_varying(self, name: str, told: Array) -> Disturbance:
        """It follows `tvp_fun` from some step on, with a preview if that looks ahead."""
        own = _following(name, told[:, :, 0])
        looks_ahead = isinstance(own.values, Profiles) and np.ptp(told, axis=2).any()
        return replace(own, preview=min(self._ahead, limits.WINDOW) * int(looks_ahead))

    def _parameter(self, name: str, told: Array) -> Disturbance:
        """With a robust horizon it is unknown within its values, and otherwise the first."""
        values = told if self._mpc.settings.n_robust else told[:, :, :1]
        if values.shape[2] == 1 and np.ptp(values, axis=(0, 1)).any():
            return _following(name, values[:, :, 0])
        ends = values.min((0, 1, 2)), values.max((0, 1, 2))
        return Disturbance(name, values=ends, size=_size(ends[0]))

    def _step_cost(self, model: Mapping[str, Any]) -> Callable[[Symbols], Expression]:
        """In continuous time, do-mpc takes `lterm`'s algebraic states from the interval's end."""
        lterm = self._mpc.lterm_fun
        if "ode" not in model or not lterm.jac_sparsity(0, 2).nnz():
            return lambda v: lterm(*self._columns(v))
        inputs = [replace(each, move_cost=0.0) for each in model["inputs"]]
        plain = self._build(**{**model, "inputs": inputs})

        def cost(v: Symbols) -> Expression:
            x, u, _, tvp, p = self._columns(v)
            d, substeps = ca.vertcat(tvp, p), 2 * self._mpc.settings.collocation_ni
            end = plain.step(x, u, d, substeps=substeps, stiff=True)[0]
            return lterm(x, u, plain.algebraic(end, u, d), tvp, p)

        return cost

    def _constraints(self, v: Symbols) -> dict[str, Any]:
        mpc, found = self._mpc, dict[str, Any]()
        values = mpc._nl_cons_fun(*self._columns(v), ca.DM.zeros(mpc.n_eps))
        # do-mpc averages the costs over its scenario tree, but sums the slacks'.
        scenarios = mpc.n_combinations**mpc.settings.n_robust
        slacks = {each["slack_name"]: each for each in mpc.slack_vars_list}
        for name in (each["expr_name"] for each in mpc.nl_cons_list[1:]):
            rows = list(mpc._nl_cons_ub.f[name])
            value, limit = values[rows], _numbers(mpc._nl_cons_ub)[rows]
            if name in slacks:
                weight = scenarios * np.ravel(slacks[name]["penalty"])
                found[name] = SoftAtInstants(value <= limit, weight=weight)
                found[f"{name} at most"] = value <= limit + np.ravel(slacks[name]["ub"])
            else:
                found[name] = value <= limit
        return found

    def _terminal_bounds(self, v: Symbols) -> dict[str, Any]:
        mpc, found = self._mpc, dict[str, Any]()
        low, high = (_numbers(each) for each in (mpc._x_terminal_lb, mpc._x_terminal_ub))
        low[low <= _numbers(mpc._x_lb)], high[high >= _numbers(mpc._x_ub)] = -np.inf, np.inf
        for name, rows in self._places("x").items():
            found |= {f"{name} low": v[name] >= low[rows], f"{name} high": v[name] <= high[rows]}
        return found


def _following(name: str, profiles: Array) -> Disturbance:
    first = profiles[0, 0]
    values: Any = Profiles(profiles) if np.ptp(profiles, axis=(0, 1)).any() else (first, first)
    return Disturbance(name, values=values, measured=True, size=_size(first))


def _numbers(struct: Any) -> Array:
    return np.array(struct.cat.full().ravel())


def _size(rows: Any) -> int | None:
    return len(rows) if len(rows) > 1 else None
