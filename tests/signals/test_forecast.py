import json

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.policy.finders import root_problem
from dcvframe.tape.equations import from_tape, to_tape
from support import A, B, integrator_plant, linear_dcv, linear_quadratic, scenario_from, setup


def forecast(plant, window, steps, u, windows):
    features = dcv.Features.fit(plant, window, u, windows, steps)
    return features.forecast(u, windows, features.estimate(windows))


def test_the_forecast_holds_the_input_and_gives_its_derivative():
    plant, x, u = linear_quadratic(), np.array([[0.3, -0.5]]), np.array([[2.0]])
    change, slopes = forecast(plant, dcv.Window.of(plant), 2, u, x)
    one = x @ A.T + u @ B.T
    np.testing.assert_allclose(change, np.hstack([one - x, one @ A.T + u @ B.T - x]))
    np.testing.assert_allclose(slopes[0], np.vstack([B, A @ B + B]))


@pytest.mark.parametrize(("length", "delay"), [(1, 0), (3, 0), (2, 2)])
def test_the_forecast_is_what_the_plant_then_does(length, delay):
    plant = setup().plant
    u = np.random.default_rng(0).uniform(0, 2, (140, 1))
    run, _ = dcv.simulate(plant, scenario_from(plant, 0.2, 0.6), lambda step, x: u[step])
    window = dcv.Window.of(plant, length, delay)
    windows = window.along(run.x[:-1], u)
    change, _ = forecast(plant, window, 1, u, windows)
    np.testing.assert_allclose(windows[:, :2] + change, run.x[1:], atol=1e-4)


def test_the_forecast_of_a_stiff_plant_is_its_exact_solution():
    plant = integrator_plant(ode=lambda v: {"x": 5000 * (v.u - v.x)})
    change, by_input = forecast(
        plant, dcv.Window.of(plant), 1, np.array([[0.5]]), np.array([[0.2]])
    )
    assert (change.item(), by_input.item()) == pytest.approx((0.3, 1), abs=1e-4)


def test_the_forecast_takes_measured_disturbances_as_read_and_others_as_nominal():
    plant = integrator_plant(
        disturbances=[
            dcv.Disturbance("seen", values=(0, 1), measured=True),
            dcv.Disturbance("hidden", values=(0, 8)),
        ],
        ode=lambda v: {"x": v.u + v.seen + v.hidden},
    )
    u, windows = np.array([[1.0]]), np.array([[5.0, 3.0]])
    change, _ = forecast(plant, dcv.Window.of(plant), 1, u, windows)
    np.testing.assert_allclose(change, [[0.25 * (1 + 3 + 4), 0]])


def test_the_gain_is_the_total_derivative_through_the_forecast():
    plant, rng = setup().plant, np.random.default_rng(0)
    windows, u = rng.uniform([0.1, 0.5], [0.4, 0.8], (50, 2)), rng.uniform(0, 2, (50, 1))
    features = dcv.Features.fit(plant, dcv.Window.of(plant), u, windows, forecast_steps=3)
    only_forecast = linear_dcv(np.append(np.zeros(3), rng.normal(size=6)))
    h = root_problem(features, only_forecast, windows[0], np.zeros(1)).h
    values, gains = h(np.array([[0.2 - 1e-6], [0.2], [0.2 + 1e-6]]))
    assert gains[1, 0, 0] == pytest.approx((values[2, 0] - values[0, 0]) / 2e-6, rel=1e-6)
    assert abs(gains[1, 0, 0]) > 0.01


def test_a_tape_gives_the_same_function_after_json():
    x, y = ca.SX.sym("x", 2), ca.SX.sym("y")
    rows = [ca.if_else(x[0] > y, ca.exp(x[1]), x[1] ** 2.5), ca.fmin(y, ca.inf) / 3, 2 * x[0], 7]
    function = ca.Function("f", [x, y], [ca.vertcat(*rows)])
    copy = from_tape(json.loads(json.dumps(to_tape(function), allow_nan=False)))
    for point in np.random.default_rng(0).random((10, 3)):
        np.testing.assert_array_equal(copy(point[:2], point[2]), function(point[:2], point[2]))
