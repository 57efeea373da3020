"""The plant: an optimal control problem, stated apart from any solver."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from . import checks
from .step import rosenbrock, runge_kutta
from .switches import has_switch, with_firm_thresholds
from .symbols import (
    Expression,
    Symbols,
    by_state,
    named,
    scalar,
    violation,
    violation_or_miss,
)
from .tracing import trace
from .variables import Disturbance, Horizon, Input, Measurement, State

_Scalar: TypeAlias = Callable[[Symbols], Expression]
_Named: TypeAlias = Callable[[Symbols], Mapping[str, Expression]]


class Plant:
    """A plant's variables, equations, cost and constraints.

    Each equation is a function of the variables `v`, called once on CasADi symbols:

    - `ode` gives each state's rate by name, or `next_state` its value one step later.
    - `running_cost` is integrated over time (summed over steps with `next_state`).
    - `constraints` gives inequalities by name, such as `{"heat": v.T <= 80}`. They hold at the
      end of every interval or, if they involve an input, at its start.
    - `terminal_cost`, `terminal_constraints` (equalities too) and `stop` see no inputs.

    Without `measurements`, all states and then the `measured` disturbances are read exactly.

    Solvers use the resulting CasADi functions of the columns x, u and d: `dynamics(x, u, d)`,
    `running_cost(x, u, d)`, `terminal_cost(x, d)`, `measure(x, d)`, and three that are at most
    zero where their condition holds: `path(x, u, d, x_next)`, `terminal(x, d)`, `stop(x, d)`.
    """

    def __init__(
        self,
        name: str,
        *,
        states: Sequence[State],
        inputs: Sequence[Input],
        horizon: Horizon,
        disturbances: Sequence[Disturbance] = (),
        measurements: Sequence[Measurement] | None = None,
        ode: _Named | None = None,
        next_state: _Named | None = None,
        running_cost: _Scalar = lambda v: 0,
        terminal_cost: _Scalar = lambda v: 0,
        constraints: _Named = lambda v: {},
        terminal_constraints: _Named = lambda v: {},
        stop: _Scalar | None = None,
    ) -> None:
        self.name = str(name)
        self.states = tuple(states)
        self.inputs = tuple(inputs)
        self.disturbances = tuple(disturbances)
        self.horizon = horizon
        self.discrete = next_state is not None
        self.modelled = True
        try:
            checks.check_variables(self.states, self.inputs, self.disturbances)
            checks.check_horizon(horizon, has_stop=stop is not None, discrete=self.discrete)
            self._trace_path(ode, next_state, running_cost, constraints)
            self._trace_end(terminal_cost, terminal_constraints, stop)
            self._trace_measurements(None if measurements is None else tuple(measurements))
        except DCVError as error:
            raise DCVError(f"Plant '{name}': {error}") from error
        self.fingerprint = fingerprint_of(self)

    @staticmethod
    def unmodelled(
        name: str, measurements: Mapping[str, str], inputs: Sequence[Input], horizon: Horizon
    ) -> "Plant":
        """A plant known only by its signals, for learning from recorded runs.

        `measurements` maps each name to its unit. Nothing is solved or simulated for it.
        """
        plant = Plant(
            name,
            states=[State(each, initial=0, unit=unit) for each, unit in measurements.items()],
            inputs=inputs,
            horizon=horizon,
            next_state=lambda v: {each: v[each] for each in measurements},
        )
        plant.modelled = False
        return plant

    @property
    def switches(self) -> bool:
        """Whether the dynamics or the running cost can jump, as `casadi.if_else` makes them."""
        return has_switch(self.dynamics) or has_switch(self.running_cost)

    @property
    def constrained(self) -> bool:
        """Whether it has path constraints or state bounds."""
        return bool(self.path_names or np.isfinite(self.state_bounds).any())

    @property
    def state_bounds(self) -> Array:
        """Lower and upper bounds, shape (2, n_x)."""
        return np.array([state.bounds for state in self.states], dtype=float).T

    @property
    def input_bounds(self) -> Array:
        """Lower and upper bounds, shape (2, n_u)."""
        return np.array([variable.bounds for variable in self.inputs], dtype=float).T

    def step(
        self,
        x: Expression,
        u: Expression,
        d: Expression,
        *,
        share: float = 1.0,
        substeps: int = 1,
        order: Literal[1, 3, 4] = 4,
        stiff: bool = False,
    ) -> tuple[Expression, Expression]:
        """The state after a `share` of an interval, and the cost so far, as CasADi expressions.

        It takes `substeps` Runge-Kutta steps of that `order`, or a discrete plant's one step.
        With `stiff` they are linearly implicit, and of order 3.
        """
        cost, length = 0, share * self.horizon.dt / substeps
        for _ in range(1 if self.discrete else substeps):
            if stiff and not self.discrete:
                z = rosenbrock(self, x, u, d, length)
            else:
                z = runge_kutta(self, x, u, d, length, order)
            x, cost = z[:-1], cost + z[-1]
        return x, cost

    def __eq__(self, other: object) -> bool:
        """Plants are equal by content, so what is built for one serves its copy in a worker."""
        return isinstance(other, Plant) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<Plant '{self.name}'>"

    def _symbols(self, *groups: Sequence[State | Input | Disturbance]) -> tuple[Expression, ...]:
        """One symbolic column for each group of variables, then all of them by name."""
        columns = [ca.SX.sym("v", len(group)) for group in groups]
        by_name = {
            variable.name: column[row]
            for group, column in zip(groups, columns, strict=True)
            for row, variable in enumerate(group)
        }
        refused = {
            each.name: f"the input '{each.name}' cannot be used here: measurements, `stop` and the "
            "terminal functions see only states and disturbances. Add a state that follows it."
            for each in self.inputs
        }
        return (*columns, Symbols(by_name, refused))

    def _trace_path(
        self, ode: _Named | None, next_state: _Named | None, cost: _Scalar, constraints: _Named
    ) -> None:
        what, dynamics = ("ode", ode) if next_state is None else ("next_state", next_state)
        if dynamics is None or (ode and next_state):
            raise DCVError("give exactly one of `ode` and `next_state`.")
        x, u, d, v = self._symbols(self.states, self.inputs, self.disturbances)
        change = by_state(what, trace(what, dynamics, v), [state.name for state in self.states])
        self.dynamics = _function("dynamics", [x, u, d], [change])
        rate = scalar("running_cost", trace("running_cost", cost, v))
        self.running_cost = _function("running_cost", [x, u, d], [rate])
        if not self.discrete:
            checks.check_no_root_finder(self.dynamics, self.running_cost)

        relations = named("constraints", trace("constraints", constraints, v))
        x_next = ca.SX.sym("x_next", x.shape[0])
        rows = [violation(f"constraint '{name}'", value) for name, value in relations.items()]
        rows = [row if ca.depends_on(row, u) else ca.substitute(row, x, x_next) for row in rows]
        self.path = _function("constraints", [x, u, d, x_next], rows)
        self.path_names = tuple(relations)

    def _trace_end(self, cost: _Scalar, constraints: _Named, stop: _Scalar | None) -> None:
        x, d, v = self._symbols(self.states, self.disturbances)
        value = scalar("terminal_cost", trace("terminal_cost", cost, v))
        self.terminal_cost = _function("terminal_cost", [x, d], [value])
        relations = named("terminal_constraints", trace("terminal_constraints", constraints, v))
        rows = [violation_or_miss(f"terminal constraint '{n}'", r) for n, r in relations.items()]
        self.terminal = _function("terminal_constraints", [x, d], [row for row, _ in rows])
        self.terminal_names = tuple(relations)
        self.terminal_is_equality = tuple(is_equality for _, is_equality in rows)
        remaining = [violation("stop", trace("stop", stop, v))] if stop else []
        self.stop = _function("stop", [x, d], remaining)

    def _trace_measurements(self, measurements: Sequence[Measurement] | None) -> None:
        variables: list[State | Disturbance] = [*self.states, *self.disturbances]
        if measurements is None:
            measurements = [
                Measurement(v.name) for v in variables if isinstance(v, State) or v.measured
            ]
        checks.check_measurements(measurements)
        x, d, symbols = self._symbols(self.states, self.disturbances)
        rows = []
        for sensor in measurements:
            what = f"measurement '{sensor.name}'"
            rows.append(scalar(what, trace(what, sensor.value or _reader(sensor.name), symbols)))
        self.measure = _function("measurements", [x, d], rows)
        # Dropping the user's functions keeps the plant picklable for parallel workers.
        units = {variable.name: variable.unit for variable in variables}
        self.measurements = tuple(
            replace(m, value=None, unit=m.unit or units.get(m.name, "")) for m in measurements
        )


def fingerprint_of(plant: Plant) -> str:
    """A hash of all that the plant holds, equations included."""
    parts = [
        value.serialize() if isinstance(value, ca.Function) else repr(value)
        for name, value in sorted(vars(plant).items())
        if name != "fingerprint"
    ]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _reader(name: str) -> _Scalar:
    return lambda v: v[name]


def _function(name: str, arguments: list[Expression], rows: list[Expression]) -> ca.Function:
    function = ca.Function(name, arguments, [ca.vertcat(ca.SX(0, 1), *rows)], {"allow_free": True})
    if function.has_free():
        raise DCVError(
            f"{name} uses the undeclared symbols {function.get_free()}; "
            "declare each as a State, an Input or a Disturbance, and read it from `v`."
        )
    checks.check_no_callback(function)
    return with_firm_thresholds(function)
