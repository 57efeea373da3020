"""One sampling interval of a plant, by an adaptive integrator."""

import contextlib
import io

import casadi as ca
import numpy as np

from ..arrays import Array
from .calls import call
from .plant import Plant


class IntegrationError(ArithmeticError):
    """The state ran away, or left the domain of the plant's equations."""


class Integrator:
    """Advances a plant with CVODES, to `tolerance` relative to the given typical sizes."""

    def __init__(self, plant: Plant, sizes: Array, cost_size: float, tolerance: float) -> None:
        x, u, d = (ca.MX.sym("v", plant.dynamics.size1_in(i)) for i in range(3))
        length = ca.MX.sym("length")
        if plant.discrete:
            x_next, cost = plant.dynamics(x, u, d), plant.running_cost(x, u, d)
        else:
            end = _cvodes(plant, sizes, cost_size, tolerance)(
                x0=ca.vertcat(x / sizes, 0), p=ca.vertcat(u, d, length)
            )["xf"]
            x_next, cost = end[:-1] * sizes, end[-1] * cost_size
        both = ca.densify(ca.vertcat(x_next, cost))
        self._interval = ca.Function("interval", [x, u, d, length], [both])

    def advance(self, x: Array, u: Array, d: Array, length: float) -> tuple[Array, float]:
        """The state after an interval of the given length, and the cost of that interval."""
        try:
            with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints a failed call
                end = call(self._interval, x, u, d, length)
        except RuntimeError as error:
            raise IntegrationError(f"cannot integrate from x = {x} with u = {u}") from error
        if not np.isfinite(end).all():
            raise IntegrationError(f"the state is not finite after x = {x} with u = {u}")
        return end[:-1], float(end[-1])


def _cvodes(plant: Plant, sizes: Array, cost_size: float, tolerance: float) -> ca.Function:
    """Scaled states and the cost over unit time, so that the length can be a parameter."""
    x, u, d = plant.dynamics.sx_in()
    cost, length = ca.SX.sym("cost"), ca.SX.sym("length")
    rates = ca.vertcat(
        plant.dynamics(x * sizes, u, d) / sizes, plant.running_cost(x * sizes, u, d) / cost_size
    )
    problem = {"x": ca.vertcat(x, cost), "p": ca.vertcat(u, d, length), "ode": length * rates}
    options = {
        "abstol": tolerance,
        "reltol": tolerance,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("cvodes", "cvodes", problem, 0, 1, options)
