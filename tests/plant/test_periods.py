import math

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.plant.periods import harmonics, measurement_periods, periods
from dcvframe.signals.features import window_features
from support import integrator_plant

TURN = 2 * math.pi


def wheel(cost, **state):
    return integrator_plant(
        states=[dcv.State("x", initial=0, **state), dcv.State("total", initial=0)],
        ode=lambda v: {"x": v.u, "total": v.u**2},
        running_cost=cost,
    )


@pytest.mark.parametrize(
    ("cost", "state", "period"),
    [
        (lambda v: ca.cos(v.x), {}, TURN),
        (lambda v: ca.cos(v.x * math.pi / 180), {}, 360),
        (lambda v: ca.cos(v.x * TURN / 24), {"period": 24}, 24),
        (lambda v: ca.cos(v.x) + 1e-3 * v.x**2, {}, 0),
        (lambda v: ca.cos(v.x), {"bounds": (-9, 9)}, 0),
    ],
)
def test_a_period_is_found_only_where_the_whole_problem_repeats(cost, state, period):
    assert periods(wheel(cost, **state)).tolist() == [period, 0]


def test_a_declared_period_that_the_equations_lack_is_refused():
    with pytest.raises(dcv.DCVError, match="'x' has period 3, but"):
        dcv.run(wheel(lambda v: v.x**2, period=3))


def test_equal_angles_give_equal_features_whatever_the_sensor():
    sensors = {"degrees": lambda v: v.x * 360 / TURN, "sine": lambda v: ca.sin(v.x)}
    plant = integrator_plant(
        running_cost=lambda v: ca.cos(v.x),
        measurements=[dcv.Measurement(name, value=each) for name, each in sensors.items()],
    )
    assert measurement_periods(plant) == pytest.approx([360, 0])
    windows, u = np.array([[350, 0.0], [-10, 0], [20, 1], [730, 1]]), np.zeros((4, 1))
    features = dcv.Features.fit(plant, dcv.Window.of(plant), u, windows)
    z, _ = features(u, windows)
    np.testing.assert_allclose(z[0], z[1], atol=1e-12)
    np.testing.assert_array_equal(z[:, features.context_columns], features.context(windows))
    assert np.ptp(z[:, 1]) == pytest.approx(30 / 180)


def test_a_track_has_the_period_and_the_harmonics_of_its_bends():
    plant = integrator_plant(
        ode=lambda v: {"x": 1 + v.u * ca.sin(2 * ca.pi * v.x / 3.5)},
        running_cost=lambda v: v.u * ca.cos(2 * ca.pi * v.x / 7),
    )
    assert (periods(plant).tolist(), harmonics(plant)) == ([pytest.approx(7)], 3)
    x = np.linspace(0, 7, 9)[:, None]
    features = dcv.Features.fit(plant, dcv.Window.of(plant), 0 * x, x)
    np.testing.assert_allclose(features.context(x), features.context(x + 7), atol=1e-9)
    np.testing.assert_allclose(window_features(features, x[2])[1:], features.context(x[2]))
