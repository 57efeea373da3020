"""One sampling interval of a plant, integrated with error control."""

import contextlib
import functools
import io

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..execution.compiler import compiled
from .calls import call, call_rows
from .plant import Plant
from .symbols import Expression

_MIDPOINT_STEPS = (2, 4, 6, 8, 10, 12)
_ROWS_BEFORE_COMPILING = 10_000  # by then the interpreter has taken about as long as that does


class IntegrationError(ArithmeticError):
    """The state ran away, or left the domain of the plant's equations."""


class Integrator:
    """Advances a plant, to `tolerance` relative to the given typical sizes.

    It first tries one Gragg-Bulirsch-Stoer step, of order 12, which is ten times as quick as
    starting CVODES. Where that step's error estimate is too large, CVODES takes over.
    """

    def __init__(self, plant: Plant, sizes: Array, cost_size: float, tolerance: float) -> None:
        self._sizes, self._tolerance = np.append(sizes, cost_size), tolerance
        x, u, d = plant.dynamics.sx_in()
        cost, length = ca.SX.sym("cost"), ca.SX.sym("length")
        z, p = ca.vertcat(x, cost), ca.vertcat(u, d, length)
        change = ca.vertcat(plant.dynamics(x * sizes, u, d), plant.running_cost(x * sizes, u, d))
        change /= self._sizes
        if plant.discrete:
            end, error = change, 0
        else:
            # Over unit time, so that the length can be a parameter.
            end, error = _extrapolated(ca.Function("rates", [z, p], [length * change]), z, p)
            options = {
                "abstol": tolerance,
                "reltol": tolerance,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            problem = {"x": z, "p": p, "ode": length * change}
            cvodes = ca.integrator("cvodes", "cvodes", problem, 0, 1, options)
            start, parameters = ca.MX.sym("z", z.shape[0]), ca.MX.sym("p", p.shape[0])
            finish = cvodes(x0=start, p=parameters)["xf"]
            self._cvodes = ca.Function("adaptive", [start, parameters], [finish])
        self._discrete, self._rows = plant.discrete, 0
        self._quick = ca.Function("quick", [z, p], [ca.densify(ca.vertcat(end, error))])

    def advance(self, x: Array, u: Array, d: Array, length: float) -> tuple[Array, float]:
        """The state after an interval of the given length, and the cost of that interval."""
        z, p = np.append(x, 0) / self._sizes, np.concatenate([u, d, [length]])
        end = self._checked(call(self._quick, z, p), z, p) * self._sizes
        if not np.isfinite(end).all():
            raise IntegrationError(f"cannot integrate from x = {x} with u = {u}")
        return end[:-1], float(end[-1])

    def advance_each(self, x: Array, u: Array, d: Array, lengths: Array) -> Array:
        """The state after each row's own interval, shape (n, n_x); NaN where there is none."""
        z = np.column_stack([x, np.zeros(len(x))]) / self._sizes
        p = np.column_stack([u, d, lengths])
        self._rows += len(x)
        step = self._compiled if self._rows > _ROWS_BEFORE_COMPILING else self._quick
        quick = call_rows(step, z, p)
        for row in np.flatnonzero(~(quick[:, -1] <= self._tolerance)):
            quick[row, :-1] = self._checked(quick[row], z[row], p[row])
        return np.asarray(quick[:, :-2] * self._sizes[:-1])

    @functools.cached_property
    def _compiled(self) -> ca.Function:
        return compiled([self._quick])[0]

    def _checked(self, quick: Array, z: Array, p: Array) -> Array:
        if self._discrete or quick[-1] <= self._tolerance:
            return quick[:-1]
        try:
            with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints a failed call
                return call(self._cvodes, z, p)
        except RuntimeError:
            return np.full(len(z), np.nan)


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


def runge_kutta(
    plant: Plant, x: Expression, u: Expression, d: Expression, duration: float, substeps: int = 1
) -> Expression:
    """The classic method with fixed steps, for the predictions that a policy stores."""
    if plant.discrete:
        return plant.dynamics(x, u, d)
    length = duration / substeps
    for _ in range(substeps):
        k1 = plant.dynamics(x, u, d)
        k2 = plant.dynamics(x + length / 2 * k1, u, d)
        k3 = plant.dynamics(x + length / 2 * k2, u, d)
        k4 = plant.dynamics(x + length * k3, u, d)
        x = x + length / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x
