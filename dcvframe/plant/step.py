"""Advancing a plant by an interval: in fixed steps on symbols, with error control on numbers."""

import contextlib
import functools
import io

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..execution.compiler import compiled
from .calls import call, call_rows
from .roots import with_roots_from
from .symbols import Expression
from .variables import Horizon

_OVERSHOOT = 1e-6
_WORTH_A_CALL = 300  # operations; from there on, one copy of the equations serves every stage
_MIDPOINT_STEPS = (2, 4, 6, 8, 10, 12)
_ORDER, _MOST_PARTS = 8, 8  # at which the error falls with more parts, as seen on long steps
_ROWS_BEFORE_COMPILING = 10_000  # by then the interpreter has taken about as long as that does


class Dynamics:
    """The attributes of a `Plant` that advance it by an interval.

    Attributes:
        floors: The states that count as zero where a step overshoots it; a plant itself has none.
    """

    horizon: Horizon
    discrete: bool
    held: int
    sampled: bool
    dynamics: ca.Function
    running_cost: ca.Function
    step_cost: ca.Function
    hold: ca.Function
    floors: tuple[int, ...] = ()


def symbols(plant: Dynamics) -> list[Expression]:
    """Symbolic columns x, u and d."""
    return list(plant.dynamics.sx_in())


@functools.lru_cache(maxsize=16)
def change_function(plant: Dynamics) -> ca.Function:
    """The rates of the states and of the cost or, in discrete time, their values a step later.

    An integrator overshoots where a tank runs empty, so a root below zero counts as zero.
    """
    own = symbols(plant)
    rates = with_roots_from(plant.dynamics, own, -np.inf)
    cost = with_roots_from(plant.running_cost, own, -_OVERSHOOT)
    both = ca.densify(ca.vertcat(rates, cost))
    if plant.floors:
        both = ca.substitute(both, own[0], _floored(plant, own[0]))
    return ca.Function("change", own, [both])


def _floored(plant: Dynamics, x: Expression) -> Expression:
    if not plant.floors:
        return x
    entries = enumerate(ca.vertsplit(x))
    return ca.vertcat(*(ca.fmax(each, 0) if k in plant.floors else each for k, each in entries))


def flow(
    plant: Dynamics,
    x: Expression,
    u: Expression,
    d: Expression,
    share: float,
    substeps: int = 1,
    order: int = 4,
    *,
    stiff: bool,
) -> tuple[Expression, Expression]:
    """As `Plant.step`, without what happens at the sampling instants."""
    cost, length = 0, share * plant.horizon.dt / substeps
    for _ in range(1 if plant.discrete else substeps):
        if stiff and not plant.discrete:
            z = rosenbrock(plant, x, u, d, length)
        else:
            z = runge_kutta(plant, x, u, d, length, order)
        x, cost = _floored(plant, z[:-1]), cost + z[-1]
    return x, cost


def whole_step(
    plant: Dynamics, x: Expression, u: Expression, d: Expression, end: Expression, cost: Expression
) -> tuple[Expression, Expression]:
    """The `end` and the `cost` of the flow from x, with what happens at the sampling instants."""
    return after_holding(plant, end, u), cost + plant.step_cost(x, u, d)


def after_holding(plant: Dynamics, x: Expression, u: Expression) -> Expression:
    return ca.vertcat(x[: -plant.held], plant.hold(x, u)) if plant.held else x


def runge_kutta(
    plant: Dynamics, x: Expression, u: Expression, d: Expression, length: float, order: int
) -> Expression:
    """The states after one step of Euler's, Kutta's or the classic method, and then its cost."""
    change = change_function(plant)
    z, k1 = ca.vertcat(x, 0), change(x, u, d)
    if plant.discrete or order == 1:
        return k1 if plant.discrete else z + length * k1
    k2 = change(x + length / 2 * k1[:-1], u, d)
    if order == 3:
        k3 = change(x + length * (2 * k2 - k1)[:-1], u, d)
        return z + length / 6 * (k1 + 4 * k2 + k3)
    k3 = change(x + length / 2 * k2[:-1], u, d)
    k4 = change(x + length * k3[:-1], u, d)
    return z + length / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def rosenbrock(
    plant: Dynamics, x: Expression, u: Expression, d: Expression, length: float
) -> Expression:
    """As `runge_kutta`, by RODAS3 (Sandu et al., 1997): of order 3, and stable however stiff."""
    own, change = symbols(plant), change_function(plant)
    jacobian = ca.Function("jacobian", own, [ca.jacobian(change(*own), own[0])])(x, u, d)
    size = jacobian.shape[0]
    matrix = 2 / length * ca.SX.eye(size) - ca.horzcat(jacobian, ca.SX(size, 1))
    inverse, z, first = ca.inv(matrix), ca.vertcat(x, 0), change(x, u, d)
    k1 = inverse @ first
    k2 = inverse @ (first + 4 * k1 / length)
    k3 = inverse @ (change(x + 2 * k1[:-1], u, d) + (k1 - k2) / length)
    last = change(x + (2 * k1 + k3)[:-1], u, d)
    return z + 2 * k1 + k3 + inverse @ (last + (k1 - k2 - 8 / 3 * k3) / length)


class IntegrationError(ArithmeticError):
    """The state ran away, or left the domain of the plant's equations."""


class Integrator:
    """Advances a plant, to `tolerance` relative to the given typical sizes.

    It first tries one Gragg-Bulirsch-Stoer step, of order 12, which is ten times as quick as
    starting CVODES. Where that step's error estimate is too large, it tries a few shorter ones,
    and then CVODES takes over.
    """

    def __init__(self, plant: Dynamics, sizes: Array, cost_size: float, tolerance: float) -> None:
        self._sizes, self._tolerance = np.append(sizes, cost_size), tolerance
        x, u, d = symbols(plant)
        cost, length = ca.SX.sym("cost"), ca.SX.sym("length")
        z, p = ca.vertcat(x, cost), ca.vertcat(u, d, length)
        change = change_function(plant)(x * sizes, u, d) / self._sizes
        flown = ca.SX.sym("flown", z.shape[0])
        sampled = whole_step(plant, x * sizes, u, d, flown[:-1] * sizes, flown[-1] * cost_size)
        whole = ca.vertcat(*sampled) / self._sizes if plant.sampled else flown
        finished = ca.Function("finished", [z, p, flown], [ca.densify(whole)])
        if plant.discrete:
            end, error = change, 0
        else:
            # Over unit time, so that the length can be a parameter.
            large = {"never_inline": change_function(plant).n_instructions() > _WORTH_A_CALL}
            # As written, since the error estimate would miss a step past a root's zero.
            written = ca.vertcat(
                *(f(x * sizes, u, d) for f in (plant.dynamics, plant.running_cost))
            )
            rates = ca.Function("rates", [z, p], [length * (written / self._sizes)], large)
            end, error = _extrapolated(rates, z, p)
            self._flow = ca.Function("flow", [z, p], [ca.densify(ca.vertcat(end, error))])
            self._finished, end = finished, finished(z, p, end)
            options = {
                "abstol": tolerance,
                "reltol": tolerance,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            problem = {"x": z, "p": p, "ode": length * change}
            cvodes = ca.integrator("cvodes", "cvodes", problem, 0, 1, options)
            start, parameters = ca.MX.sym("z", z.shape[0]), ca.MX.sym("p", p.shape[0])
            finish = finished(start, parameters, cvodes(x0=start, p=parameters)["xf"])
            self._cvodes = ca.Function("adaptive", [start, parameters], [finish])
        self._discrete, self._rows = plant.discrete, 0
        self._quick = ca.Function("quick", [z, p], [ca.densify(ca.vertcat(end, error))])
        if not plant.sampled:  # the two are then the same, and compiled once
            self._flow = self._quick
        self._compiled: dict[str, ca.Function] = {}

    def advance(self, x: Array, u: Array, d: Array, length: float) -> tuple[Array, float]:
        """The state after an interval of the given length, and the cost of that interval."""
        z, p = np.append(x, 0) / self._sizes, np.concatenate([u, d, [length]])
        quick = call(self._compiled.get("quick", self._quick), z, p)
        if not (self._discrete or quick[-1] <= self._tolerance):
            quick[:-1] = self._mended(quick[-1:], z[None], p[None])[0]
        end = quick[:-1] * self._sizes
        if not np.isfinite(end).all():
            raise IntegrationError(f"cannot integrate from x = {x} with u = {u}")
        return end[:-1], float(end[-1])

    def advance_each(self, x: Array, u: Array, d: Array, lengths: Array) -> Array:
        """The state after each row's own interval and then its cost; NaN where there is none."""
        z = np.column_stack([x, np.zeros(len(x))]) / self._sizes
        p = np.column_stack([u, d, lengths])
        self._rows += len(x)
        quick = self._rows_of(self._quick, z, p)
        if not self._discrete and (rough := ~(quick[:, -1] <= self._tolerance)).any():
            quick[rough, :-1] = self._mended(quick[rough, -1], z[rough], p[rough])
        return np.asarray(quick[:, :-1] * self._sizes)

    def _rows_of(self, function: ca.Function, z: Array, p: Array) -> Array:
        if self._rows > _ROWS_BEFORE_COMPILING and function.name() not in self._compiled:
            [self._compiled[function.name()]] = compiled([function])
        return call_rows(self._compiled.get(function.name(), function), z, p)

    @np.errstate(over="ignore", invalid="ignore")  # a step that blew up has any error
    def _mended(self, errors: Array, z: Array, p: Array) -> Array:
        """The ends of intervals whose quick steps had these errors: in parts, or else by CVODES."""
        parts = np.ceil(1.2 * (errors / self._tolerance) ** (1 / _ORDER))
        ends, done = np.full_like(z, np.nan), np.zeros(len(z), bool)
        for count in np.unique(parts[parts <= _MOST_PARTS]):
            rows = np.flatnonzero(parts == count)
            flown, shorter, total = z[rows], p[rows], np.zeros(len(rows))
            shorter[:, -1] /= count
            for _ in range(int(count)):
                both = self._rows_of(self._flow, flown, shorter)
                flown, total = both[:, :-1], total + both[:, -1]
            ends[rows] = call_rows(self._finished, z[rows], p[rows], flown)
            done[rows] = total <= self._tolerance
        for row in np.flatnonzero(~done):
            try:
                with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints a failed call
                    ends[row] = call(self._cvodes, z[row], p[row])
            except RuntimeError:
                ends[row] = np.nan
        return ends


def _extrapolated(rates: ca.Function, z: Expression, p: Expression) -> tuple[Expression, ...]:
    """The midpoint rule, extrapolated to steps of no length, and an estimate of the error."""
    row: list[Expression] = []
    first = rates(z, p)
    for level, steps in enumerate(_MIDPOINT_STEPS):
        before, now = z, z + first / steps
        for _ in range(steps - 1):
            before, now = now, before + 2 / steps * rates(now, p)
        # The smoothing step looks at the very end, so that a switch just before it shows.
        above, row = row, [(before + now + rates(now, p) / steps) / 2]
        for back, coarser in enumerate(above, 1):
            ratio = (steps / _MIDPOINT_STEPS[level - back]) ** 2
            row.append(row[-1] + (row[-1] - coarser) / (ratio - 1))
    return row[-1], ca.sum1(ca.fabs(row[-1] - above[-1]))
