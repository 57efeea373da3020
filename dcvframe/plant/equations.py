"""A user's functions, traced into CasADi functions of the declared variables."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from ..base.errors import DCVError
from . import checks
from .algebraic import solution
from .equalities import paired
from .jumps import with_ramps
from .switches import has_switch, with_firm_thresholds
from .symbols import Expression, Formula, Relation, Symbols, by_name, column, relations
from .tables import with_tables_written_out
from .tracing import trace
from .variables import (
    Algebraic,
    Disturbance,
    Echo,
    Hard,
    Input,
    Measurement,
    Parameter,
    Soft,
    SoftAtInstants,
    State,
    quantile,
)
from .vectors import entries, vector_sizes

Scalar: TypeAlias = Callable[[Symbols], Expression]
Named: TypeAlias = Callable[[Symbols], Any]


@dataclass(frozen=True, eq=False)
class Equations:
    """The `functions` take x, u, d, the time and z, the algebraic states; `algebraic` gives z.

    u ends with the `echoes`. `soft_weights` are what a unit of violation costs in an interval.
    """

    functions: Mapping[str, ca.Function]
    discrete: bool
    switches: bool
    echoes: tuple[Echo, ...]
    path_names: tuple[str, ...]
    equality_names: tuple[str, ...]
    soft_names: tuple[str, ...]
    soft_weights: tuple[float, ...]
    terminal_names: tuple[str, ...]
    terminal_is_equality: tuple[bool, ...]
    terminal_tolerances: tuple[float | None, ...]

    def __repr__(self) -> str:
        return f"Equations(switches={self.switches})"  # a plant's own functions hold the rest


class _Penalty(NamedTuple):
    name: str
    amount: Expression
    cost: Expression
    weight: float
    summed: bool


class Tracer:
    """Takes the model, then what holds along the path, what holds at the end, and the sensors.

    Attributes:
        priorities: Of the constraints that declare one, by their names in a test.
    """

    def __init__(
        self,
        states: Sequence[State],
        inputs: Sequence[Input],
        disturbances: Sequence[Disturbance],
        algebraics: Sequence[Algebraic],
        strays: set[str],
    ) -> None:
        """The declarations have no vectors left, only their entries."""
        self._states, self._disturbances, self._algebraics = states, disturbances, algebraics
        self._strays, self._echoes = strays, tuple(e for e in inputs if isinstance(e, Echo))
        usual: list[Any] = [each.initial for each in states]
        usual += [(0, 0) if isinstance(each, Echo) else each.bounds for each in inputs]
        usual += [*(each.values for each in disturbances), 0]
        self._ranges = np.array([[quantile(each, share) for each in usual] for share in (0, 1)])
        groups: Any = states, inputs, disturbances, algebraics
        x, u, d, z = columns = [ca.SX.sym("v", len(each)) for each in groups]
        self._arguments = [x, u, d, time := ca.SX.sym("t"), z]
        self._units = {each.name: each.unit for group in groups for each in group}
        scalars = dict(zip(self._units, ca.vertsplit(ca.vertcat(*columns)), strict=True))
        self._names = {each.element_hash(): name for name, each in [("t", time), *scalars.items()]}
        every = {"t": time}
        for group, symbols in zip(groups, columns, strict=True):
            first = 0
            for name, size in vector_sizes([each.name for each in group], strays).items():
                every[name] = symbols[first : first + size]
                self._units.setdefault(name, group[first].unit)
                first += size
        every |= scalars
        refused = {
            name: f"the input '{name}' cannot be used here: `stop` and the terminal functions see "
            "only states and disturbances. Add a state that follows it."
            for name, each in every.items()
            if ca.depends_on(each, u)
        }
        self._v = Symbols(every)
        self._at_the_end = Symbols({n: e for n, e in every.items() if n not in refused}, refused)
        self._found: dict[str, Expression] = {}
        self.priorities: dict[str, float] = {}

    def model(self, ode: Named | None, next_state: Named | None, residuals: Named | None) -> None:
        self._discrete = next_state is not None
        what, dynamics = ("next_state", next_state) if next_state else ("ode", ode)
        if dynamics is None or (ode and next_state):
            raise DCVError("give exactly one of `ode` and `next_state`.")
        if bool(residuals) != bool(self._algebraics):
            raise DCVError(
                '`algebraics` and `residuals` go together; give both, as in [Algebraic("z")] and '
                'lambda v: {"z": v.z**3 + v.z - v.x}, or neither.'
            )
        self._found["dynamics"] = self._by_name(what, dynamics, self._states)
        self._found["residuals"] = ca.SX(0, 1)
        if residuals:
            self._found["residuals"] = self._by_name("residuals", residuals, self._algebraics)
            for row in ca.vertsplit(self._found["residuals"]):
                if row.op() in (ca.OP_EQ, ca.OP_LE, ca.OP_LT):
                    raise DCVError("a residual is a comparison; write `a - b` for `a == b`.")

    def path(
        self,
        running_cost: Scalar,
        step_cost: Scalar,
        constraints: Named,
        parameters: Sequence[Parameter],
    ) -> None:
        self._parameters = parameters
        hard, self._soft = self._constraints("constraint", constraints, self._v)
        self._path, self._equal = (
            [e for e in hard if e.is_equality is own] for own in (False, True)
        )
        for place, each in enumerate(self._algebraics):
            value, (low, high) = self._arguments[4][place], each.bounds
            for limit in (low <= value, value <= high):
                self._path += relations("bounds", f"{each.name} bounds", limit, equalities=False)
        summed, integrated = ([s for s in self._soft if s.summed is own] for own in (True, False))
        self._found |= {
            "running_cost": _scalar("running_cost", running_cost, self._v) + _cost(integrated),
            "step_cost": _scalar("step_cost", step_cost, self._v) + _cost(summed),
            "constraints": _amounts(self._path),
            "equalities": _amounts(self._equal),
            "soft": _amounts(self._soft),
        }

    def end(self, cost: Scalar, constraints: Named, stop: Scalar | None) -> None:
        v, ending = self._at_the_end, list[Relation]()
        self._terminal, soft = self._constraints("terminal constraint", constraints, v)
        if stop:
            ending = relations("stop", "stop", trace("stop", stop, v), equalities=False)
            if len(ending) != 1:
                raise DCVError("stop must be one inequality, such as `v.product >= 0.6`.")
        self._found |= {
            "terminal_cost": _scalar("terminal_cost", cost, v) + _cost(soft),
            "terminal_constraints": _amounts(self._terminal),
            "stop": _amounts(ending),
        }

    def sensors(self, measurements: Sequence[Measurement] | None) -> tuple[Measurement, ...]:
        """One for each entry, with a `Formula` in place of the user's function."""
        if measurements is None:
            measurements = [Measurement(each.name) for each in self._states]
            measurements += [Measurement(each.name) for each in self._disturbances if each.measured]
        checks.check_kind(Measurement, measurements)
        told = [Measurement(each.name) for each in self._parameters]
        others = [each for each in measurements if replace(each, unit="") not in told]
        measurements = [*others, *told] if others else []
        rows, found = [], []
        for sensor in measurements:
            what = f"measurement '{sensor.name}'"
            value = trace(what, sensor.value or operator.itemgetter(sensor.name), self._v)
            rows.append(column(what, value, sensor.size))
            size = rows[-1].shape[0] if rows[-1].shape[0] > 1 else sensor.size
            for each in entries([replace(sensor, value=None, size=size)]):
                found.append(replace(each, unit=each.unit or self._units.get(each.name, "")))
        checks.check_measurements(found)
        self._found["measurements"] = ca.vertcat(*rows)
        self._function("measurements", self._found["measurements"])  # refuses unknown symbols
        return tuple(map(self._with_formula, found, ca.vertsplit(self._found["measurements"])))

    def equations(self, dt: float) -> Equations:
        written = {name: self._function(name, each) for name, each in self._found.items()}
        model = ("dynamics", "running_cost", "residuals")
        if not self._discrete:
            checks.check_no_root_finder(*(written[name] for name in model))
        z, residuals = self._arguments[4], _plain(written["residuals"])(*self._arguments)
        solved = solution(self._algebraics, z, residuals) if self._algebraics else z
        if not self._discrete:
            written["dynamics"] = with_ramps(written["dynamics"], solved, self._ranges, dt)
        functions = {name: _plain(each) for name, each in written.items() if name != "residuals"}
        functions["algebraic"] = ca.Function("algebraic", self._arguments[:4], [solved])
        return Equations(
            functions,
            self._discrete,
            switches=any(has_switch(written[name]) for name in model),
            echoes=self._echoes,
            path_names=tuple(each.name for each in self._path),
            equality_names=tuple(each.name for each in self._equal),
            soft_names=tuple(each.name for each in self._soft),
            soft_weights=tuple(
                s.weight * (1 if s.summed or self._discrete else dt) for s in self._soft
            ),
            terminal_names=tuple(each.name for each in self._terminal),
            terminal_is_equality=tuple(each.is_equality for each in self._terminal),
            terminal_tolerances=tuple(e.tolerance if e.is_equality else 0 for e in self._terminal),
        )

    def _constraints(
        self, kind: str, function: Named, v: Symbols
    ) -> tuple[list[Relation], list[_Penalty]]:
        """The hard ones and the soft ones."""
        argument, final = f"{kind}s".replace(" ", "_"), "terminal" in kind
        if not isinstance(stated := trace(argument, function, v), Mapping):
            raise DCVError(
                f'{argument} must return a dict by name, such as {{"limit": v.T <= 80}}.'
            )
        hard: list[Relation] = []
        soft: list[_Penalty] = []
        for name, value in stated.items():
            what = f"{kind} '{name}'"
            if isinstance(value, Soft):
                soft += self._penalties(what, name, value)
            elif isinstance(value, Hard):
                checks.check_priority(what, value.priority)
                own = relations(what, name, value.relation, equalities=True)
                is_open = final and all(each.is_equality for each in own)
                checks.check_tolerance(what, value.tolerance, is_terminal_equality=is_open)
                hard += (each._replace(tolerance=value.tolerance) for each in own)
                self.priorities |= {"final " * final + e.name: float(value.priority) for e in own}
            else:
                hard += relations(what, name, value, equalities=True)
        return paired(hard), soft

    def _penalties(self, what: str, name: str, soft: Soft) -> Iterator[_Penalty]:
        weights, usual = self._weights(what, soft)
        for each in relations(what, name, soft.relation, equalities=True):
            amount = ca.fabs(each.amount) if each.is_equality else each.amount
            cost = weights[each.place] * (amount if each.is_equality else ca.fmax(amount, 0))
            summed = isinstance(soft, SoftAtInstants)
            yield _Penalty(each.name, amount, cost, usual[each.place], summed)

    def _weights(self, what: str, soft: Soft) -> tuple[Expression, list[float]]:
        """One for each entry, and what they are with the parameters' first values."""
        size, parameters = column(what, soft.relation).shape[0], self._parameters
        symbols = ca.vertcat(ca.SX(0, 1), *(self._v[each.name] for each in parameters))
        tried = np.reshape([(each.value, *each.within) for each in parameters], (-1, 3)).T
        try:
            given = soft.weight if isinstance(soft.weight, ca.SX) else np.array(soft.weight, float)
            weights = ca.vec(ca.SX(given)) * ca.DM.ones(size)
            function = ca.Function("weights", [symbols], [weights])
            values = np.hstack([function(each).full() for each in tried])
        except Exception:  # CasADi's own, for another symbol or size
            values = np.zeros((1, 1))
        if len(values) != size or not ((values > 0) & (values < np.inf)).all():
            raise DCVError(
                f"{what} has the weight {soft.weight}; give a positive number or parameter, or one "
                "for each entry."
            )
        return weights, list(values[:, 0].tolist())

    def _by_name(self, what: str, function: Named, variables: Sequence[Any]) -> Expression:
        """A vector's expressions may come under its own name, or under those of its entries."""
        values, names = trace(what, function, self._v), [each.name for each in variables]
        keys = values if isinstance(values, Mapping) else ()
        return by_name(what, values, vector_sizes(names, self._strays, apart=keys))

    def _with_formula(self, sensor: Measurement, value: Expression) -> Measurement:
        symbols = {self._names[each.element_hash()]: each for each in ca.symvar(value)}
        if value.is_symbolic() and sensor.name in symbols:
            return sensor
        function = ca.Function("value", list(symbols.values()), [value])
        return replace(sensor, value=Formula(tuple(symbols), function.serialize()))

    def _function(self, name: str, value: Expression) -> ca.Function:
        function = ca.Function(name, self._arguments, [value], {"allow_free": True})
        if function.has_free():
            raise DCVError(
                f"{name} uses the undeclared symbols {function.get_free()}; "
                "declare each as a State, an Input or a Disturbance, and read it from `v`."
            )
        checks.check_no_callback(function)
        return function


def _plain(function: ca.Function) -> ca.Function:
    return with_tables_written_out(with_firm_thresholds(function))


def _scalar(what: str, function: Scalar, v: Symbols) -> Expression:
    return column(what, trace(what, function, v), 1)


def _amounts(found: Sequence[Relation | _Penalty]) -> Expression:
    return ca.vertcat(ca.SX(0, 1), *(each.amount for each in found))


def _cost(soft: Sequence[_Penalty]) -> Expression:
    return sum(each.cost for each in soft)
