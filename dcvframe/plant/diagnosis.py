"""Checks on a plant's equations at its nominal point, made before any long work."""

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from .plant import Plant
from .scenarios import nominal_scenario

_MAX_GROWTH = 1e4  # within one interval
_MAX_CYCLES = 3


def diagnose(plant: Plant) -> None:
    """Raise `DCVError` for what would otherwise show only as solves that fail."""
    nominal = nominal_scenario(plant)
    x, d = nominal.x0, nominal.d[0]
    problem = _no_value(plant, x, d) or _idle_input(plant) or _too_coarse(plant, x, d)
    if problem:
        raise DCVError(f"Plant '{plant.name}': {problem}")


def _no_value(plant: Plant, x: Array, d: Array) -> str:
    u = plant.input_bounds.mean(axis=0)
    parts = [
        (plant.dynamics(x, u, d), [f"the equation of '{each.name}'" for each in plant.states]),
        (plant.running_cost(x, u, d), ["running_cost"]),
        (plant.terminal_cost(x, d), ["terminal_cost"]),
        (plant.path(x, u, d, x), [f"the constraint '{name}'" for name in plant.path_names]),
        (plant.measure(x, d), [f"the measurement '{each.name}'" for each in plant.measurements]),
    ]
    names = [v.name for group in (plant.states, plant.inputs, plant.disturbances) for v in group]
    point = ", ".join(f"{n} = {v:g}" for n, v in zip(names, [*x, *u, *d], strict=True))
    for values, labels in parts:
        for value, label in zip(values.full().ravel(), labels, strict=True):
            if not np.isfinite(value):
                return (
                    f"{label} is {value} at the nominal point ({point}). Look for a division by "
                    "zero, or a root or logarithm of a negative number; fix the equation or the "
                    "ranges."
                )
    return ""


def _idle_input(plant: Plant) -> str:
    x, u, d = plant.dynamics.sx_in()
    effects = ca.vertcat(plant.dynamics(x, u, d), plant.path(x, u, d, x))
    # In a static map the inputs act on the cost alone, and so may any that serves to track.
    effects = ca.vertcat(effects, plant.running_cost(x, u, d))
    for row, variable in enumerate(plant.inputs):
        if not ca.depends_on(effects, u[row]):
            return (
                f"the input '{variable.name}' affects nothing. Use it in the equations, or "
                "remove it from `inputs`."
            )
    return ""


def _too_coarse(plant: Plant, x: Array, d: Array) -> str:
    """Fast decay does no harm, since the solvers' method is stiffly stable."""
    if plant.discrete:
        return ""
    symbols = plant.dynamics.sx_in()
    slopes = ca.Function("slopes", symbols, [ca.jacobian(plant.dynamics(*symbols), symbols[0])])
    found = []
    for u in (*plant.input_bounds, plant.input_bounds.mean(axis=0)):
        matrix = np.nan_to_num(slopes(x, u, d).full(), posinf=0, neginf=0) * plant.horizon.dt
        rates, shapes = np.linalg.eig(matrix)
        cycles = np.abs(rates.imag) / (2 * np.pi) * (rates.real > -3)
        coarseness = np.maximum(rates.real / np.log(_MAX_GROWTH), cycles / _MAX_CYCLES)
        worst = coarseness.argmax()
        share = np.abs(shapes[:, worst] * np.linalg.pinv(shapes)[worst])  # free of units
        found.append((coarseness[worst], abs(rates[worst]), plant.states[share.argmax()].name))
    coarseness, speed, name = min(found)
    if coarseness <= 1:
        return ""
    return (
        f"the sampling time dt={plant.horizon.dt:g} is too coarse: '{name}' runs away or swings "
        f"many times within one interval. Take dt={plant.horizon.dt / speed:.2g} or less."
    )
