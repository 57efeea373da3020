"""Checks on a plant's equations at its nominal point, made before any long work."""

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from .calls import call_rows
from .periods import periods
from .plant import Plant
from .scales import scales
from .scenarios import draw_scenarios, nominal_scenario

_MAX_GROWTH = 1e4  # within one interval
_MAX_CYCLES = 3
_INPUT_POINTS = 1001


def diagnose(plant: Plant) -> None:
    """Raise `DCVError` for what would otherwise show only as solves that fail."""
    nominal = nominal_scenario(plant)
    x, d = nominal.x0, nominal.d[0]
    problem = _no_value(plant, x, d) or _idle_input(plant) or _too_coarse(plant, x, d)
    problem = problem or next((why for why in _jumps(plant).values() if why), "")
    if problem:
        raise DCVError(f"Plant '{plant.name}': {problem}")
    periods(plant)  # raises for a declared period that the equations do not have


def _no_value(plant: Plant, x: Array, d: Array) -> str:
    u = plant.input_bounds.mean(axis=0)
    for value, each in zip(plant.algebraic(x, u, d).full().ravel(), plant.algebraics, strict=True):
        if not np.isfinite(value):
            return (
                f"no value of the algebraic '{each.name}' was found at the nominal point. Check "
                "its residual, and give a closer `guess`, or `bounds` that hold just one root."
            )
    parts = [
        (plant.step_cost(x, u, d), ["step_cost"]),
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
    effects = ca.vertcat(effects, plant.running_cost(x, u, d), plant.step_cost(x, u, d))
    for row, variable in enumerate(plant.inputs):
        if not (ca.depends_on(effects, u[row]) or row in plant.kept):
            return (
                f"the input '{variable.name}' affects nothing. Use it in the equations, or "
                "remove it from `inputs`."
            )
    return ""


def inputs_with_jumps(plant: Plant) -> list[str]:
    """Those at some value of which the dynamics or the cost jump. A solver cannot see across."""
    return list(_jumps(plant))


def _jumps(plant: Plant) -> dict[str, str]:
    """By input; with a reason to refuse it if the dynamics have nothing but jumps in it."""
    if not plant.switches:
        return {}
    x, u, d = plant.dynamics.sx_in()
    effects = ca.vertcat(plant.dynamics(x, u, d), plant.running_cost(x, u, d))
    scenarios, working = draw_scenarios(plant, 4, "random", 0, "jumps"), scales(plant).u
    found = {}
    for column, variable in enumerate(plant.inputs):
        both = ca.densify(ca.vertcat(effects, ca.jacobian(effects, u[column])))
        function, lines = ca.Function("line", [x, u, d], [both]), []
        low, high = working[:, column]
        grid, spacing = np.linspace(low, high, _INPUT_POINTS, retstep=True)
        for scenario, others in zip(scenarios, np.linspace(working[0], working[1], 4), strict=True):
            inputs = np.where(np.arange(len(others)) == column, grid[:, None], others)
            start, held = (np.tile(each, (len(grid), 1)) for each in (scenario.x0, scenario.d[0]))
            lines.append(call_rows(function, start, inputs, held))
        values, slopes = np.split(np.nan_to_num(lines, posinf=0, neginf=0), 2, axis=2)
        steepest = np.maximum(np.abs(slopes[:, 1:]), np.abs(slopes[:, :-1]))
        smooth = 10 * spacing * steepest + 1e-3 * np.ptp(values, axis=1, keepdims=True)
        jumps = (np.abs(np.diff(values, axis=1)) > smooth).any(axis=(0, 1))
        if jumps.any():
            found[variable.name] = ""
        if jumps[:-1].any() and not slopes[:, :, :-1].any():
            found[variable.name] = (
                f"the input '{variable.name}' acts only through a threshold, so the solver finds "
                "no slope to follow. Declare it as on/off, with values=[0, 1], and let it act as a "
                "factor."
            )
    return found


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
