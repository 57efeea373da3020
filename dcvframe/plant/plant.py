"""The plant: an optimal control problem, stated apart from any solver."""

import contextlib
import functools
import hashlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..importing.do_mpc_problem import DoMPCProblem
from ..importing.identified import identified_model
from ..importing.state_space import linear_model
from ..importing.transfer_functions import transfer_model
from . import checks
from .added_states import Kept
from .arrival import arrival, tolerances
from .equations import Named, Scalar, Tracer
from .extension import Extension
from .profiles import with_profiles
from .step import Dynamics, flow, whole_step
from .symbols import Expression
from .variables import Algebraic, Disturbance, Echo, Horizon, Input, Measurement, Parameter, State
from .vectors import entries, preview_names, strays


class Plant(Dynamics):
    """A plant's variables, equations, cost and constraints.

    Each equation is a function of the variables `v`, called once on CasADi symbols:

    - `ode` gives each state's rate by name, or `next_state` its value one step later.
    - `residuals` gives, by the name of each of the `algebraics`, an expression that is zero.
    - `running_cost` is integrated over time (summed over steps with `next_state`), and
      `step_cost` is added at the start of each interval.
    - `constraints` gives inequalities and equalities by name, such as `{"heat": v.T <= 80}`. They
      hold at the end of every interval or, if they involve an input, at its start.
    - `terminal_cost`, `terminal_constraints` and `stop` see no inputs.

    Without `measurements`, all states and then the `measured` disturbances are read exactly.
    The `parameters` become the last disturbances and, read exactly, the last measurements.

    A plant holds each entry of a vector as a variable of its own. After the declared states come
    any for the time and for past inputs, and the algebraic ones are solved within the equations.
    Its declarations can be given to another plant, as in `states=other.states`.

    Solvers use the resulting CasADi functions of the columns x, u and d: `dynamics(x, u, d)`,
    `running_cost(x, u, d)`, `terminal_cost(x, d)`, `measure(x, d)`, and three that are at most
    zero where their condition holds: `path(x, u, d, x_next)`, `terminal(x, d)`, `stop(x, d)`.
    If the plant is `sampled`, each interval also costs `step_cost(x, u, d)`, and at its end the
    last `held` states, which rest until then, jump to `hold(x, u)`.
    """

    states: tuple[State, ...]
    declared: int
    kept: tuple[Kept, ...]
    terminal_cost: ca.Function
    measure: ca.Function
    algebraic: ca.Function
    path: ca.Function
    path_names: tuple[str, ...]
    move_limits: int
    reach: ca.Function
    soft: ca.Function
    terminal: ca.Function
    stop: ca.Function
    terminal_tolerances: tuple[float, ...] = ()
    arrives: bool = False
    is_lengthened: bool = False
    equalities: ca.Function | None = None
    equality_names: tuple[str, ...] = ()
    taken: ca.Function | None = None
    parameters: tuple[Parameter, ...] = ()
    priorities: tuple[tuple[str, float], ...] = ()

    def __init__(
        self,
        name: str,
        *,
        states: Sequence[State],
        inputs: Sequence[Input],
        horizon: Horizon,
        disturbances: Sequence[Disturbance] = (),
        parameters: Sequence[Parameter] = (),
        measurements: Sequence[Measurement] | None = None,
        algebraics: Sequence[Algebraic] = (),
        ode: Named | None = None,
        next_state: Named | None = None,
        residuals: Named | None = None,
        running_cost: Scalar = lambda v: 0,
        step_cost: Scalar = lambda v: 0,
        terminal_cost: Scalar = lambda v: 0,
        constraints: Named = lambda v: {},
        terminal_constraints: Named = lambda v: {},
        stop: Scalar | None = None,
    ) -> None:
        self.name, self.horizon = str(name), horizon
        self.discrete, self.modelled = next_state is not None, True
        with _about(name):
            self.parameters = parameters = tuple(parameters)
            checks.check_parameters(parameters)
            echoes = [each for each in inputs if isinstance(each, Echo)]
            inputs = [each for each in inputs if not isinstance(each, Echo)]
            given = tuple(inputs), _with_parameters(disturbances, parameters), tuple(algebraics)
            states = checks.declared_states(states)
            checks.check_declarations(states, *given)
            checks.check_horizon(horizon)
            plain, self.inputs = entries(states), tuple(map(_bounded, entries(given[0])))
            self.disturbances = with_profiles(entries(given[1]), horizon)
            self.algebraics = entries(given[2])
            checks.check_variables(plain, self.inputs, self.disturbances, self.algebraics)
            apart = strays([*states, *itertools.chain(*given)])
            for each in echoes:
                checks.check_delay(f"the dead time of {each.name}, over dt,", each.delay)
            tracer = Tracer(
                plain, [*self.inputs, *echoes], self.disturbances, self.algebraics, apart
            )
            tracer.model(ode, next_state, residuals)
            tracer.path(running_cost, step_cost, constraints, parameters)
            tracer.end(terminal_cost, terminal_constraints, stop)
            self.priorities = tuple(tracer.priorities.items())
            self.measurements = tracer.sensors(measurements)
            checks.check_previews(self.disturbances, self.measurements)
            self._written = written = tracer.equations(horizon.dt)
            ends = {"has_stop": bool(stop), "has_target": any(written.terminal_is_equality)}
            checks.check_ending(horizon, **ends, discrete=self.discrete)
            extension = Extension(written, plain, self.inputs, self.disturbances, horizon)
            vars(self).update(extension.attributes())
        self.soft_names, self.soft_weights = written.soft_names, written.soft_weights
        self.equality_names, self.terminal_names = written.equality_names, written.terminal_names
        self.terminal_is_equality = written.terminal_is_equality
        self.fingerprint = fingerprint_of(self)
        if any(self.terminal_is_equality):
            stated = written.terminal_tolerances
            self.terminal_tolerances = tolerances(self, self.terminal, stated, extension.ranges)
            if horizon.kind == "free" and not stop:
                self.arrives, self.stop = True, arrival(self.terminal, self.terminal_tolerances)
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

    @staticmethod
    def from_state_space(
        system: Any,
        *,
        states: Sequence[State],
        inputs: Sequence[Input],
        horizon: Horizon,
        disturbances: Sequence[Disturbance] = (),
        name: str = "state_space",
        output: str = "y",
        **others: Any,
    ) -> "Plant":
        """From SciPy's or python-control's system, `(A, B, C, D)` or `(A, B, C, D, dt)`.

        The columns of B and D are the inputs and then the disturbances. The `output` is an
        algebraic state, which costs and constraints can use, and by default is what is measured.
        The `others` are arguments of `Plant`.
        """
        declared: Any = {"states": states, "inputs": inputs, "disturbances": disturbances}
        with _about(name):
            model = linear_model(system, **declared, horizon=horizon, output=output)
            _leave_out(others)
        return Plant(name, horizon=horizon, **declared, **(model | others))

    @staticmethod
    def from_transfer_functions(
        system: Any,
        *,
        outputs: Sequence[Measurement],
        inputs: Sequence[Input],
        horizon: Horizon,
        dead_times: Any = 0,
        disturbances: Sequence[Disturbance] = (),
        name: str = "transfer_functions",
        **others: Any,
    ) -> "Plant":
        """From python-control's or SciPy's system, or a list of rows of such or of `(num, den)`.

        The rows are the `outputs`, which are measured, and which costs and constraints can use.
        The columns are the inputs and then the disturbances. `dead_times` has one for each path,
        in the horizon's unit. The `others` are arguments of `Plant`.
        """
        with _about(name):
            model = transfer_model(system, dead_times, outputs, inputs, disturbances, horizon)
            _leave_out(others, "states")
        return Plant(name, horizon=horizon, disturbances=disturbances, **(model | others))

    @staticmethod
    def from_model(
        model: Any,
        *,
        inputs: Sequence[Input],
        horizon: Horizon | None = None,
        disturbances: Sequence[Disturbance] = (),
        constraints: Named = lambda v: {},
        name: str = "identified",
        **others: Any,
    ) -> "Plant":
        """From what `identify` gave, or its folder.

        Each of the model's inputs is among the `inputs` or the `disturbances`, by name. Its outputs
        are measured, and costs and constraints can use them. The `horizon` is by default infinite,
        with 60 steps in which the model settles. The `others` are arguments of `Plant`.
        """
        with _about(name):
            arguments = identified_model(model, inputs, disturbances, horizon, constraints)
            _leave_out(others, "states")
        return Plant(name, **(arguments | others))

    @staticmethod
    def from_do_mpc(
        mpc: Any,
        initial: Mapping[str, Any] | None = None,
        *,
        name: str = "do_mpc",
        horizon: Horizon | None = None,
        disturbances: Sequence[Disturbance] = (),
        measurements: Sequence[Measurement] | None = None,
    ) -> "Plant":
        """The problem of a do-mpc controller that has been set up.

        `initial` has the states' distributions and the inputs' first values by name; the others
        are `mpc.x0` and `mpc.u0`. The `horizon` is by default infinite, with three times do-mpc's
        steps. Each of the `disturbances` replaces what is read for the parameter of that name.
        """
        build = functools.partial(Plant, name)
        with _about(name):
            arguments = DoMPCProblem(mpc, initial or {}, disturbances, horizon, build).arguments()
        return build(**arguments, measurements=measurements)

    @property
    def switches(self) -> bool:
        """Whether the dynamics or the running cost can jump, as `casadi.if_else` makes them."""
        return self._written.switches

    @property
    def constrained(self) -> bool:
        """Whether it has state bounds, or path constraints other than limits on moves."""
        return bool(len(self.path_names) > self.move_limits or np.isfinite(self.state_bounds).any())

    @property
    def reading_names(self) -> list[str]:
        """Of what a policy is given in a step: the measurements, and then the previews."""
        previews = (preview_names(each.name, each.preview) for each in self.disturbances)
        return [each.name for each in self.measurements] + list(itertools.chain(*previews))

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
        end, cost = flow(self, x, u, d, share, substeps, order, stiff=stiff)
        return whole_step(self, x, u, d, end, cost) if share == 1 else (end, cost)

    def __eq__(self, other: object) -> bool:
        """Plants are equal by content, so what is built for one serves its copy in a worker."""
        return isinstance(other, Plant) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<Plant '{self.name}'>"


def fingerprint_of(plant: Plant) -> str:
    """A hash of all that the plant holds, equations included."""
    parts = [
        value.serialize() if isinstance(value, ca.Function) else repr(value)
        for name, value in sorted(vars(plant).items())
        if name != "fingerprint"
    ]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


@contextlib.contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except DCVError as error:
        opening = f"Plant '{name}': "
        raise DCVError(opening + str(error).removeprefix(opening)) from error


def _leave_out(others: Mapping[str, Any], *more: str) -> None:
    for key in others.keys() & {"ode", "next_state", "algebraics", "residuals", *more}:
        raise DCVError(f"the system gives the equations; leave out `{key}`.")


def _with_parameters(
    disturbances: Sequence[Disturbance], parameters: Sequence[Parameter]
) -> tuple[Disturbance, ...]:
    """Those of another plant have them already."""
    own = [Disturbance(p.name, values=p.within, measured=True, unit=p.unit) for p in parameters]
    return (*(each for each in disturbances if each not in own), *own)


def _bounded(variable: Input) -> Input:
    """Allowed values are sorted, and give the bounds. A range with `off` has its two lowest."""
    if variable.off is not None:
        checks.check_off(variable)
        values = variable.values or (variable.off, variable.bounds[0])
        return replace(variable, values=values, bounds=(variable.off, variable.bounds[1]))
    if variable.values is None:
        return variable
    checks.check_values(variable)
    values = sorted(map(float, set(variable.values)))
    return replace(variable, values=values, bounds=(values[0], values[-1]))
