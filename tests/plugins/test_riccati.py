"""The Riccati solver, on what the tests of all solvers leave out: stiffness, size and refusals."""

import casadi as ca
import numpy as np
import pytest
import scipy.linalg

import dcvframe as dcv
from dcvframe import Horizon, Input, SolveStatus, State
from dcvframe.plant.trajectory import worst_violation
from dcvframe.solving.guesses import first_guess
from support import integrator_plant, optimum, own_plant, scenario_from, setup


@pytest.mark.parametrize("fastest", [3, 100, 1e6])
def test_a_stiff_linear_plant_has_the_optimum_of_its_exact_discretisation(fastest):
    a, b = np.array([[-fastest, 0, 0], [1, -1, 0], [0, 2, 0.2]]), np.array([[fastest], [0], [0]])
    plant = dcv.Plant(
        "lags",
        states=[State("x", size=3, initial=np.array([1, -0.5, 0.3]))],
        inputs=[Input("u", bounds=(-9, 9))],
        horizon=Horizon("fixed", steps=12, dt=0.5),
        ode=lambda v: ca.DM(a) @ v.x + ca.DM(b) @ v.u,
        step_cost=lambda v: ca.sumsqr(v.x) + v.u**2,
    )
    step, value = scipy.linalg.expm(0.5 * np.block([[a, b], [np.zeros(4)]]))[:3], np.zeros((3, 3))
    for _ in range(12):
        q = np.eye(4) + step.T @ value @ step
        value = q[:3, :3] - np.outer(q[3, :3], q[3, :3]) / q[3, 3]
    x0 = scenario_from(plant).x0
    assert optimum(plant, solver="riccati").cost == pytest.approx(x0 @ value @ x0, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_ipopt_on_random_constrained_plants(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(3, 3)) / 2 - np.eye(3), rng.normal(size=(3, 2))
    plant = dcv.Plant(
        "random",
        states=[State("x", size=3, initial=(-0.3, 0.3), bounds=(-0.5, 0.5))],
        inputs=[Input("u", size=2, bounds=(-1, 1), initial=0, rate=0.4, move_cost=0.05)],
        disturbances=[dcv.Disturbance("d", values=dcv.Steps((-0.1, 0.1), 3))],
        horizon=Horizon("fixed", steps=12, dt=0.3),
        ode=lambda v: ca.DM(a) @ v.x - v.x**3 + ca.DM(b) @ v.u + v.d,
        running_cost=lambda v: ca.sumsqr(v.x - 1) + 0.1 * ca.sumsqr(v.u),
        constraints=lambda v: {"power": ca.sumsqr(v.u) <= 0.8, "sum": v.x[0] + v.x[1] <= 0.7 + v.d},
    )
    [scenario] = dcv.draw_scenarios(plant, 1, "random", seed, "test")
    ours, theirs = (optimum(plant, scenario, solver=name) for name in ("riccati", "ipopt"))
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-5)
    np.testing.assert_allclose(ours.u, theirs.u, atol=2e-3)


def test_the_fed_batch_reaches_its_best_yield():
    plant = own_plant("fed_batch")
    best = optimum(plant, starts=range(8), solver="riccati")
    replayed, _ = dcv.simulate(plant, scenario_from(plant), lambda step, x: best.u[step])
    assert 32.66 < -replayed.cost < 32.7


def test_the_column_agrees_with_ipopt_and_rests_at_its_published_purities():
    plant = setup(case="column").plant
    assert scenario_from(plant).x0[[0, -1]] == pytest.approx([0.01, 0.99], abs=1e-5)
    [scenario] = dcv.draw_scenarios(plant, 1, "random", 0, "test")
    guess = dcv.Guess(first_guess(plant, scenario, 0), np.ones(50, int))
    ours, theirs = (
        setup(f"ocp_solver={name}").ocp_solver.solve(plant, scenario, guess).trajectory
        for name in ("riccati", "ipopt")
    )
    assert ours.cost == pytest.approx(theirs.cost, rel=3e-4)


def test_an_unreachable_goal_is_infeasible():
    plant = integrator_plant(terminal_constraints=lambda v: {"goal": v.x >= 99})
    found = dcv.find_optima(plant, setup("ocp_solver=riccati").ocp_solver, scenario_from(plant))
    assert found.status is SolveStatus.INFEASIBLE


def test_what_it_cannot_take_is_refused_by_name():
    with pytest.raises(dcv.DCVError, match=r"equations jump.*ocp_solver=auto"):
        setup("ocp_solver=riccati").ocp_solver.check(
            integrator_plant(ode=lambda v: {"x": v.u + (v.t > 1)})
        )


def test_a_free_final_time_and_a_kink_have_their_analytic_optima():
    """At the speed u, a distance of 2 costs 2 (1 + u²) / u. And |x| falls at full speed."""
    free = integrator_plant(
        horizon=Horizon("free", steps=20, dt=0.3),
        running_cost=lambda v: 1 + v.u**2,
        stop=lambda v: v.x >= 2,
    )
    found = optimum(free, solver="riccati")
    assert (found.cost, found.t[-1]) == pytest.approx((4, 2), rel=1e-3)
    kinked = integrator_plant(running_cost=lambda v: abs(v.x))
    found = optimum(kinked, scenario_from(kinked, 1), solver="riccati")
    assert found.cost == pytest.approx(0.25, rel=3e-4)


@pytest.mark.parametrize("name", ["lander", "race_car", "soft_reactor"])
def test_many_active_limits_need_no_second_solver(name):
    plant = own_plant(name)
    for scenario in dcv.draw_scenarios(plant, 3, "random", 0, "test"):
        found = optimum(plant, scenario, solver="riccati")
        assert worst_violation(plant, scenario, found) < 1e-6


def test_the_landers_valley_of_equal_fuel_is_one_mode_and_two_routes_are_two():
    solver, lander, obstacle = setup().ocp_solver, own_plant("lander"), setup(case="obstacle").plant
    for scenario in dcv.draw_scenarios(lander, 4, "random", 0, "test"):
        assert not dcv.find_optima(lander, solver, scenario).multimodal
    routes = dcv.find_optima(obstacle, solver, scenario_from(obstacle, -2, 0)).modes
    assert [each.trajectory.cost for each in routes] == pytest.approx([23.6199] * 2, abs=1e-3)


@pytest.mark.parametrize("constant", [1e-2, 1e-5])
def test_a_substrate_that_runs_out_within_an_interval_is_used_up_and_no_more(constant):
    """All that is there or fed becomes product, so the best feed is 1/2 until the last interval."""

    def balances(v):
        eaten = 3 * v.s / (constant + v.s)
        return {"s": v.u - eaten, "p": eaten}

    plant = dcv.Plant(
        "monod",
        states=[State("s", initial=1), State("p", initial=0)],
        inputs=[Input("u", bounds=(0, 2))],
        horizon=Horizon("fixed", steps=5),
        ode=balances,
        running_cost=lambda v: v.u**2,
        terminal_cost=lambda v: -v.p,
    )
    found = optimum(plant, solver="riccati")
    assert found.u[:-1, 0] == pytest.approx(0.5, abs=1e-3)
    assert found.x[2:-1, 0] == pytest.approx(constant / 5, rel=0.01)
    assert found.cost == pytest.approx(-2.25 + constant / 5, abs=1e-5)
