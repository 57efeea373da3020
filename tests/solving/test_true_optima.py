"""Problems on which a solver alone would give a wrong optimum, or none."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe import Horizon, Input, SolveStatus, State
from dcvframe.execution.workers import Workers
from dcvframe.solving import warm_starts
from support import integrator_plant, optimum, scenario_from, setup

CLOCKED = [State("x", initial=0.2), State("t", initial=0)]


def least_squares(cost, size):
    """The minimum of a quadratic function, from its values at a few points."""
    unit, base = np.eye(size), cost(np.zeros(size))
    one = np.array([cost(a) for a in unit])
    hessian = np.array([[cost(a + b) for a in unit] for b in unit]) - one - one[:, None] + base
    return cost(-np.linalg.solve(hessian, one - base - np.diag(hessian) / 2))


@pytest.mark.parametrize(("when", "load"), [(1.2, 0), (1.2, 1), (1.0, 0)])
def test_a_step_at_a_sampling_instant_or_between_two(when, load):
    plant = integrator_plant(
        states=CLOCKED,
        horizon=Horizon("fixed", steps=8, dt=0.3),
        ode=lambda v: {"x": v.u / 4 - load * (v.t >= when), "t": 1},
        inputs=[Input("u", bounds=(-30, 30))],
        running_cost=lambda v: (v.x - ca.if_else(v.t < when, 0, 1)) ** 2 + 0.01 * v.u**2,
    )

    def cost(u):
        """Exactly, in thirds of an interval, within which the error is a straight line."""
        after, u = np.arange(24) >= round(10 * when), np.repeat(u, 3)
        moves = 0.1 * (u / 4 - load * after)
        end = 0.2 + np.cumsum(moves) - after
        start = end - moves
        return 0.1 * ((start**2 + start * end + end**2) / 3 + 0.01 * u**2).sum()

    best = optimum(plant, solver="auto")
    assert best.cost == pytest.approx(cost(best.u[:, 0]), rel=2e-5)
    assert best.cost == pytest.approx(least_squares(cost, 8), rel=1e-4)


@pytest.mark.parametrize("step", [3, 7, 8])
def test_a_discrete_clock_switches_in_the_same_step_despite_rounding(step):
    plant = integrator_plant(
        states=CLOCKED,
        horizon=Horizon("fixed", steps=10),
        ode=None,
        next_state=lambda v: {"x": v.x, "t": v.t + 0.1},
        running_cost=lambda v: 1 + (v.u - (v.t >= step / 10)) ** 2,
    )
    best = optimum(plant)
    np.testing.assert_allclose(best.u[:, 0], np.arange(10) >= step, atol=1e-6)
    assert dcv.simulate(plant, scenario_from(plant), lambda k, x: best.u[k])[
        0
    ].cost == pytest.approx(10)


@pytest.mark.parametrize("bounds", [(-1e6, 1e6), (-1e9, 5), (-5, 1e20)])
def test_bounds_that_mean_none_leave_the_optimum_as_it_is(bounds):
    def plant(bounds):
        return integrator_plant(
            states=[State("x", initial=1)],
            inputs=[Input("u", bounds=bounds)],
            ode=lambda v: {"x": ca.sin(v.x) + v.u},
        )

    assert optimum(plant(bounds)).cost == pytest.approx(optimum(plant((-5, 5))).cost, rel=1e-6)


@pytest.mark.parametrize("starts", [range(4), [0]])
def test_a_hump_on_the_way_is_no_proof_of_infeasibility(starts):
    """The goal is x >= 2.2, and the constraint has a local best at x = -1."""
    plant = integrator_plant(
        horizon=Horizon("fixed", steps=7, dt=0.25),
        running_cost=lambda v: v.u**2,
        terminal_constraints=lambda v: {"goal": v.x**3 - 3 * v.x >= 2.2**3 - 6.6},
    )
    for x0 in (-1.4, -1.2, -0.6, 0.3):
        found = dcv.find_optima(plant, setup().ocp_solver, scenario_from(plant, x0), starts)
        assert found.status is (SolveStatus.INFEASIBLE if x0 < -1.3 else SolveStatus.SOLVED)
        if found.modes:
            assert found.modes[0].trajectory.cost == pytest.approx((2.2 - x0) ** 2 / 1.75, rel=1e-5)


@dataclasses.dataclass
class Scripted(dcv.OCPSolver):
    """Gives these statuses, and then the last for ever."""

    statuses: list
    calls: int = 0

    def solve(self, plant, scenario, guess):
        self.calls += 1
        return dcv.Solution(self.statuses[min(self.calls, len(self.statuses)) - 1], None, "as told")


@pytest.mark.parametrize(
    ("verdicts", "reachable", "status"),
    [("IF", False, "F"), ("IIF", False, "F"), ("FI", False, "I"), ("I", True, "F")],
)
def test_infeasible_takes_most_verdicts_and_no_feasible_run(verdicts, reachable, status):
    named = {"I": SolveStatus.INFEASIBLE, "F": SolveStatus.FAILED}
    plant = integrator_plant(
        terminal_constraints=lambda v: {"goal": v.x >= (1 if reachable else 99)}
    )
    solver = Scripted([named[each] for each in verdicts])
    assert dcv.find_optima(plant, solver, scenario_from(plant)).status is named[status]


@pytest.mark.parametrize(("patience", "tried"), [(0, 4), (1e3, 16)])
def test_solving_stops_when_the_first_scenarios_all_fail(monkeypatch, patience, tried):
    monkeypatch.setattr(warm_starts, "_PATIENCE_SECONDS", patience)
    plant, solver = integrator_plant(), Scripted([SolveStatus.FAILED])
    scenarios = dcv.draw_scenarios(plant, 128, "sobol", 0, "training")
    with pytest.raises(dcv.DCVError, match=rf"none of the {tried} scenarios.*as told.*stiff"):
        dcv.solve_scenarios(plant, solver, scenarios, Workers())
    assert solver.calls == 4 * tried
