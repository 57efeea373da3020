"""Ways to an optimal cost that differ from the one that found it."""

import functools

import casadi as ca
import numpy as np
from scipy.optimize import minimize

import dcvframe as dcv

from .internals import setup_of, worst_violation
from .rows import TOLERANCE

_OTHER_STARTS = (4, 5)  # the optima come from the starts 0 to 3
_LARGE = 1500  # states times steps, above which IPOPT takes minutes from such a start
_MANY_STATES = 50  # above which it does so even from the optimum
_ITERATIONS = 300, 30  # the second where each needs an integrator for stiff plants
_PIECE = 5  # steps


def second_solvers(row, plant):
    """Give solvers that the default one does not use first on this plant, in the order to try.

    Each is by its name a function of a scenario and its optimum that gives the best trajectory
    which it finds, or None. With a free final time, IPOPT often ends on another number of
    intervals than the optimum has, so a row with a grid is left to dynamic programming.
    """
    is_free, shooting = plant.horizon.kind == "free", functools.partial(by_single_shooting, plant)
    if row.grid and is_free:
        return {}
    if len(plant.states) > _MANY_STATES and not plant.constrained:
        return {"L-BFGS-B": functools.partial(shooting, "L-BFGS-B")}
    try:
        setup_of(row, "ocp_solver=riccati")
    except dcv.DCVError:  # then the default is collocation
        return {} if is_free else {"SLSQP": functools.partial(shooting, "SLSQP")}
    ipopt = setup_of(row, "ocp_solver=ipopt").ocp_solver
    found = {"IPOPT": functools.partial(by_collocation, plant, ipopt)}
    if not (is_free or plant.discrete):
        found["SLSQP"] = functools.partial(shooting, "SLSQP", stiff=True)
    return found


def by_collocation(plant, ipopt, scenario, optimum):
    """Solve from the optimum, if there is one, and from two other starts unless it is large."""
    nearby = [optimum] if optimum else []
    starts = () if optimum and len(plant.states) * plant.horizon.steps > _LARGE else _OTHER_STARTS
    found = dcv.find_optima(plant, ipopt, scenario, starts, nearby, all_modes=False)
    return found.modes[0].trajectory if found.modes else None


def by_single_shooting(plant, method, scenario, optimum, *, stiff=False):
    """Solve with SciPy's `method` from the optimum, if there is one, and from a constant input.

    A `stiff` plant is too slow for both.
    """
    (low, high), sizes = plant.input_bounds, dcv.scales(plant)
    step = _by_cvodes(plant) if stiff else _by_runge_kutta(plant)
    shares = ca.MX.sym("shares", len(low), scenario.steps)
    inputs, course = low + ca.diag(high - low) @ shares, scenario.d.T
    after, costs = step.mapaccum(scenario.steps)(scenario.x0, inputs, course)
    before, end = ca.horzcat(scenario.x0, after[:, :-1]), (after[:, -1], course[:, -1])
    cost = (ca.sum2(costs) + plant.terminal_cost(*end)) / (optimum.size if optimum else sizes.cost)
    margins = [
        -plant.path.map(scenario.steps)(before, inputs, course, after),
        -plant.terminal(*end),
    ]
    margins += [plant.terminal(*end)[row] for row in np.flatnonzero(plant.terminal_is_equality)]
    for sign, bounds in zip((1, -1), plant.state_bounds, strict=True):
        margins += [sign * (after[i, :] - bounds[i]) for i in np.flatnonzero(np.isfinite(bounds))]
    margin, w = ca.vertcat(1, *map(ca.vec, margins)), ca.vec(shares)

    def numeric(expression):
        function = ca.Function("f", [shares], [expression])
        return lambda w: function(w.reshape(-1, len(low)).T).full().squeeze()

    problem = {
        "jac": numeric(ca.gradient(cost, w)),
        "bounds": [(0, 1)] * w.numel(),
        "options": {"maxiter": _ITERATIONS[stiff], "ftol": 1e-12},
    }
    if method == "SLSQP":
        jacobian = numeric(ca.jacobian(margin, w))
        problem["constraints"] = {"type": "ineq", "fun": numeric(margin), "jac": jacobian}
    starts = [] if stiff and optimum else [np.full(w.numel(), 0.3)]
    starts += [((optimum.u - low) / (high - low)).ravel()] if optimum else []
    runs = []
    for start in starts:
        found = minimize(numeric(cost), start, method=method, **problem).x
        u = low + (high - low) * found.reshape(-1, len(low))
        run, finished = dcv.simulate(plant, scenario, lambda step, x, u=u: u[step])
        if finished and worst_violation(plant, scenario, run) <= TOLERANCE:
            runs.append(run)
    return min(runs, key=lambda run: run.cost, default=None)


def _by_runge_kutta(plant):
    """Give the state after an interval and its cost, as a function of the state, input and load."""
    x, u, d = plant.dynamics.sx_in()
    return ca.Function("step", [x, u, d], [*plant.step(x, u, d, substeps=16)])


def _by_cvodes(plant):
    x, u, d = plant.dynamics.sx_in()
    flow = {"ode": plant.dynamics(x, u, d), "quad": plant.running_cost(x, u, d)}
    problem, options = {"x": x, "p": ca.vertcat(u, d), **flow}, {"reltol": 1e-9, "abstol": 1e-11}
    integrator = ca.integrator("flow", "cvodes", problem, 0, plant.horizon.dt, options)
    x, u, d = plant.dynamics.mx_in()
    end = integrator(x0=x, p=ca.vertcat(u, d))
    return ca.Function("step", [x, u, d], [end["xf"], end["qf"] + plant.step_cost(x, u, d)])


def replayed(plant, scenario, optimum):
    """Apply the optimal inputs with the accurate integrator.

    Every few steps it starts again from the optimum's state, since an unstable plant drifts off
    in open loop. Returns the run, and its largest jump there as a share of the states' size.
    """
    whole, jump = None, 0.0
    sizes = np.maximum(dcv.scales(plant).x, np.abs(optimum.x).max(axis=0))
    for first in range(0, optimum.steps, _PIECE):
        steps = slice(first, end := min(first + _PIECE, optimum.steps))
        piece = dcv.Scenario(optimum.x[first], scenario.d[steps], scenario.noise[steps])
        run, finished = dcv.simulate(plant, piece, lambda step, x, u=optimum.u[steps]: u[step])
        if finished and end < optimum.steps:
            run.costs[-1] -= float(plant.terminal_cost(run.x[-1], piece.d[-1]))
        jump = max(jump, float(np.abs((run.x[-1] - optimum.x[end]) / sizes).max()))
        whole = whole.then(run) if whole else run
    return whole, jump
