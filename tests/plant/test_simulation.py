import casadi as ca
import numpy as np
import pytest

from dcvframe import Horizon, State, simulate
from dcvframe.plant.simulation import integrator
from dcvframe.plant.trajectory import violations
from dcvframe.plant.variants import with_speed
from support import integrator_plant, scenario_from


def run(plant, x0, u):
    return simulate(plant, scenario_from(plant, x0), lambda step, x: np.array([u]))


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_state_and_cost_match_the_exact_solution_in_any_units(size):
    plant = integrator_plant(
        states=[State("x", initial=size)],
        ode=lambda v: {"x": -v.x + size * v.u},
        running_cost=lambda v: v.x**2,
        terminal_cost=lambda v: size * v.x,
    )
    trajectory, finished = run(plant, size, 0)
    assert finished
    np.testing.assert_allclose(trajectory.x[:, 0] / size, np.exp(-trajectory.t), atol=1e-8)
    assert trajectory.cost / size**2 == pytest.approx((1 - np.exp(-15)) / 2 + np.exp(-7.5))


@pytest.mark.parametrize(("u", "finished", "time"), [(0.6, True, 1 / 0.6), (0.1, False, 7.5)])
def test_a_free_run_ends_when_it_reaches_its_goal_or_fails(u, finished, time):
    plant = integrator_plant(horizon=Horizon("free", steps=30, dt=0.25), stop=lambda v: v.x >= 1)
    trajectory, reached = run(plant, 0, u)
    assert reached is finished
    assert trajectory.t[-1] == pytest.approx(time)


def test_a_goal_that_is_passed_within_an_interval_ends_the_run():
    plant = integrator_plant(
        horizon=Horizon("free", steps=9, dt=0.25), stop=lambda v: (v.x - 0.58) ** 2 <= 0.01**2
    )
    trajectory, reached = run(plant, 0, 1)
    assert (reached, trajectory.t[-1]) == (True, pytest.approx(0.57))


def test_the_step_for_stiff_plants_has_order_three_and_damps_what_is_fast():
    def after(rate, substeps):
        plant = integrator_plant(ode=lambda v: {"x": rate(v.x) + v.u})
        return float(
            ca.evalf(plant.step(ca.SX(1), ca.SX(0), ca.SX(0, 1), substeps=substeps, stiff=True)[0])
        )

    coarse, fine = (after(lambda x: -(x**3), n) - 1.5**-0.5 for n in (16, 32))
    assert coarse / fine == pytest.approx(8, rel=0.1)
    assert abs(after(lambda x: -1e8 * x, 1)) < 1e-6


def test_a_runaway_is_a_failure_and_prints_nothing(capfd):
    trajectory, finished = run(integrator_plant(ode=lambda v: {"x": v.x**2 + v.u}), 0.9, 0)
    assert not finished
    assert trajectory.t[-1] == 1  # x = 1 / (1 / 0.9 - t) has no value from t = 1.11
    assert capfd.readouterr() == ("", "")


def test_violations_are_the_worst_by_name():
    plant = integrator_plant(
        states=[State("x", initial=0, bounds=(-1, 7))],
        constraints=lambda v: {"kept": v.x >= -5, "power": 3 * v.u <= 1},
        terminal_constraints=lambda v: {"goal": v.x == 10},  # to 1 % of its distance
    )
    found = violations(plant, scenario_from(plant), run(plant, 0, 1)[0])
    assert found == pytest.approx({"x bounds": 0.5, "kept": 0, "power": 2, "final goal": 2.4})


def test_easy_and_hard_intervals_together_are_each_exact():
    """They take one quick step, two to eight, or CVODES."""
    lengths, ones = np.geomspace(0.01, 100, 40), np.ones((40, 1))
    plant = integrator_plant(ode=lambda v: {"x": v.u - v.x})
    ends = integrator(plant).advance_each(0 * ones, ones, ones[:, :0], lengths)
    np.testing.assert_allclose(ends[:, 0], 1 - np.exp(-lengths), atol=1e-8)


def test_checks_of_many_intervals_stay_exact_once_they_are_compiled():
    stepper = integrator(integrator_plant(ode=lambda v: {"x": v.u - v.x}))
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 6000, 1))
    for _ in range(2):
        ends = stepper.advance_each(x, u, np.empty((6000, 0)), np.full(6000, 0.25))
        np.testing.assert_allclose(ends[:, :1], u + (x - u) * np.exp(-0.25), atol=1e-9)


@pytest.mark.parametrize(
    ("unit", "seconds"), [("ms", 0.002), ("s", 2), ("Minutes", 120), ("hrs", 7200), ("", None)]
)
def test_the_sampling_time_in_seconds(unit, seconds):
    assert Horizon("fixed", steps=1, dt=2, unit=unit).seconds == seconds


@pytest.mark.parametrize("x0", [0.11, 0.29, 1.5])
def test_a_stop_condition_is_met_exactly_also_on_a_curve(x0):
    plant = integrator_plant(
        horizon=Horizon("free", steps=30, dt=0.4),
        ode=lambda v: {"x": v.u * v.x},
        running_cost=lambda v: 1,
        stop=lambda v: v.x**3 >= 1,
    )
    assert run(plant, x0, 1)[0].cost == pytest.approx(max(0, -np.log(x0)), abs=1e-8)


@pytest.mark.parametrize(("x0", "amount"), [(4, 3.75**0.5 - 1.1), (1, np.inf)])
def test_a_constraint_without_a_value_is_not_kept_and_hides_nothing(x0, amount):
    plant = integrator_plant(constraints=lambda v: {"root": ca.sqrt(v.x) <= 1.1})
    found = violations(plant, scenario_from(plant), run(plant, x0, -1)[0])
    assert found == {"root": pytest.approx(amount)}


def test_a_run_whose_terminal_cost_has_no_value_has_failed():
    assert not run(integrator_plant(terminal_cost=lambda v: ca.log(v.x)), 1, -1)[1]


def test_a_faster_plant_keeps_its_clock():
    plant = integrator_plant(
        states=[State("x", initial=0), State("t", initial=0)], ode=lambda v: {"x": v.u, "t": 1}
    )
    assert with_speed(plant, 2).dynamics(0, 3, []).full().ravel().tolist() == [6, 1]
