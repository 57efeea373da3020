"""The filter on plants whose nearest safe input is known. Each policy asks for a constant input."""

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe import Status
from dcvframe.evaluation.closed_loop import run_closed_loop
from support import filtered, integrator_plant, linear_dcv, scenario_from

FULL_AHEAD = linear_dcv([1, 0], offset=-0.9)  # u = 1.8


def wall(v):
    return {"wall": v.x <= 1}


@pytest.fixture(params=["numpy", "compiled"])
def guarded(request):
    return lambda *arguments, **options: dcv.Policy(
        filtered(*arguments, **options).law, request.param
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
    assert (decision.u[0], decision.status) == (pytest.approx(u, abs=1e-6), status)
    assert decision.filtered == (status is not Status.ROOT)


def test_it_allows_for_the_worst_disturbance_and_backs_off_for_noise(guarded):
    plant = integrator_plant(
        disturbances=[dcv.Disturbance("d", values=(-1, 0.3))],
        measurements=[dcv.Measurement("x", noise=0.01)],
        ode=lambda v: {"x": v.u + v.d},
        constraints=wall,
    )
    assert guarded(plant, FULL_AHEAD).step([0.9]).u[0] == pytest.approx((0.1 - 0.03) / 0.25 - 0.3)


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


def test_a_late_measurement_is_carried_forward(guarded):
    plant = integrator_plant(constraints=wall)
    policy = guarded(plant, linear_dcv([1, 0, 0, 0, 0], offset=-0.9), delay=2)
    x = run_closed_loop(plant, policy, scenario_from(plant, 0)).trajectory.x
    assert x.max() == pytest.approx(1, abs=1e-6)


def test_rate_limits_count_from_the_applied_input(guarded):
    policy = guarded(integrator_plant(), FULL_AHEAD, "safety.rates={u:0.5}")
    inputs = [policy.step([0], applied=[0]).u[0], *(policy.step([0]).u[0] for _ in range(3))]
    assert inputs == pytest.approx([0.5, 1, 1.5, 1.8])


def test_there_is_no_filter_without_a_measured_state():
    plant = integrator_plant(
        measurements=[dcv.Measurement("y", value=lambda v: v.x**2)], constraints=wall
    )
    assert filtered(plant, FULL_AHEAD).law.safety is None
