"""The filter on plants whose nearest safe input is known. Each policy asks for a constant input."""

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe import Status
from dcvframe.estimation.estimator_choice import EstimatorSettings
from dcvframe.loop.accurate import run_closed_loop
from support import estimating, integrator_plant, linear_dcv, scenario_from, surrounded

FULL_AHEAD = linear_dcv([1, 0], offset=-0.9)  # u = 1.8


def wall(v):
    return {"wall": v.x <= 1}


@pytest.fixture(params=["numpy", "compiled"])
def guarded(request):
    return lambda *arguments, **options: dcv.Policy(
        surrounded(*arguments, **options).law, request.param
    )


@pytest.mark.parametrize(
    ("x", "u", "status"),
    [
        (0, 1.8, Status.ROOT),
        (0.9, 0.4, Status.FILTERED),
        (1.05, -0.2, Status.FILTERED),
        (2, -2, Status.NO_SAFE_INPUT),
    ],
)
def test_the_input_moves_no_further_than_it_must(guarded, x, u, status):
    decision = guarded(integrator_plant(constraints=wall), FULL_AHEAD).step([x])
    assert decision.status is status
    assert -1e-6 <= 0.25 * (decision.u[0] - u) <= 1e-9  # in the next state
    assert decision.filtered == (status is not Status.ROOT)


def test_it_allows_for_the_worst_disturbance_and_backs_off_for_noise(guarded):
    plant = integrator_plant(
        disturbances=[dcv.Disturbance("d", values=(-1, 0.3))],
        measurements=[dcv.Measurement("x", noise=0.01)],
        ode=lambda v: {"x": v.u + v.d},
        constraints=wall,
    )
    # The declared range of x counts too, and draws the estimate a little towards its middle.
    gain = 1 / (1 + 0.01**2 * 3)
    worst = 0.9 * gain + (1 - gain) * 1 + 4 * np.hypot(0.01 * gain, 0.0002)  # and process noise
    u = guarded(plant, FULL_AHEAD).step([0.9]).u[0]
    assert u == pytest.approx((1 - worst) / 0.25 - 0.3, abs=1e-6)


def test_two_inputs_go_to_the_nearest_point(guarded):
    plant = integrator_plant(
        inputs=[dcv.Input("u", bounds=(-2, 2)), dcv.Input("w", bounds=(-2, 2))],
        ode=lambda v: {"x": v.u + 2 * v.w},
        constraints=wall,
    )
    policy = guarded(plant, linear_dcv(np.eye(2, 3), offset=-0.5))
    np.testing.assert_allclose(
        policy.step([1.0]).u, np.array([1, 1]) - 0.6 * np.array([1, 2]), atol=1e-6
    )


@pytest.mark.parametrize(("lookahead", "safe"), [("null", True), (1, False)])
def test_looking_ahead_brakes_in_time(guarded, lookahead, safe):
    plant = integrator_plant(
        states=[dcv.State("x", initial=(-1, 1)), dcv.State("speed", initial=(-1, 1))],
        ode=lambda v: {"x": v.speed, "speed": v.u},
        constraints=wall,
    )
    policy = guarded(plant, linear_dcv([1, 0, 0], offset=-0.9), f"safety.lookahead={lookahead}")
    run = run_closed_loop(plant, policy, scenario_from(plant, -2, 0))
    assert run.trajectory.x[:, 0].max() > 0.99
    assert (run.violation < 1e-6) == safe == (Status.NO_SAFE_INPUT not in run.statuses)


def test_it_breaks_no_limit_for_certain_to_keep_a_wide_back_off(guarded):
    """The worst load asks for u ≤ −0.5, but from x = 0.2 any u under −0.2 leads below the floor."""
    plant = integrator_plant(
        states=[dcv.State("x", initial=(-1, 1)), dcv.State("speed", initial=(-1, 1))],
        disturbances=[dcv.Disturbance("load", values=(-1, 1))],
        ode=None,
        next_state=lambda v: {"x": v.x + v.speed, "speed": v.u},
        constraints=lambda v: {"floor": v.x >= 0, "load": v.speed + v.load <= 0.5},
    )
    policy = guarded(plant, linear_dcv([1, 0, 0, 0]), estimator=EstimatorSettings("ekf", False))
    run = run_closed_loop(plant, policy, scenario_from(plant, 0.2, 0))
    assert run.statuses[0] == Status.NO_SAFE_INPUT
    assert -0.2 <= run.trajectory.u[0, 0] < 0
    assert run.violation == 0


def test_a_late_measurement_is_carried_forward(guarded):
    plant = integrator_plant(constraints=wall)
    policy = guarded(plant, linear_dcv([1, 0, 0, 0, 0], offset=-0.9), delay=2)
    x = run_closed_loop(plant, policy, scenario_from(plant, 0)).trajectory.x
    assert x.max() == pytest.approx(1, abs=1e-6)


def test_rate_limits_count_from_the_applied_input(guarded):
    policy = guarded(integrator_plant(), FULL_AHEAD, "safety.rates={u:0.5}")
    inputs = [policy.step([0], applied=[0]).u[0], *(policy.step([0]).u[0] for _ in range(3))]
    assert inputs == pytest.approx([0.5, 1, 1.5, 1.8])


def test_a_stiff_plant_is_guarded(guarded):
    plant = integrator_plant(
        states=[dcv.State("x", initial=(-1, 1)), dcv.State("fast", initial=(-1, 1))],
        ode=lambda v: {"x": v.fast, "fast": 1e5 * (v.u - v.fast)},
        constraints=wall,
    )
    policy = guarded(plant, linear_dcv([1, 0, 0], offset=-0.9))
    x = run_closed_loop(plant, policy, scenario_from(plant, 0, 0)).trajectory.x[:, 0]
    assert 0.999 < x[-1] <= x.max() <= 1


def test_a_hidden_state_is_guarded_from_its_estimate_and_not_without():
    plant = integrator_plant(
        states=[dcv.State("x", initial=(-1, 0.5)), dcv.State("lagged", initial=(-1, 1))],
        measurements=[dcv.Measurement("lagged")],
        ode=lambda v: {"x": v.u, "lagged": v.x - v.lagged},
        constraints=wall,
    )
    assert surrounded(plant, FULL_AHEAD).law.safety is None
    policy = dcv.Policy(estimating(plant, linear_dcv([1, 0, 0], offset=-0.9)).law, "numpy")
    x = run_closed_loop(plant, policy, scenario_from(plant, 0.5, -1)).trajectory.x[:, 0]
    assert 0.999 < x[-1] <= x.max() <= 1
