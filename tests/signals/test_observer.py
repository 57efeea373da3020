"""The estimator against the textbook's Kalman filter, and on plants that are not their model."""

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe import Status
from dcvframe.evaluation.observability import unrevealed
from dcvframe.loop.accurate import run_closed_loop
from deployed import in_every_form
from support import (
    DRIFTING,
    drifting_load,
    estimating,
    integrator_plant,
    linear_dcv,
    scenario_from,
    surrounded,
)

FEEDBACK = linear_dcv([1, 0.3, 0.2, 0.1])
HOLD_AT_ZERO = linear_dcv([1, 0.5])  # u = -x


def kalman(readings, inputs):
    """The estimate after the last input, from a reading or None for each instant until then."""
    a, b, c, drift, noise = DRIFTING
    z, spread = np.zeros(3), np.diag([2**2, 2**2, 10**2]) / 12
    for y, u in zip(readings, [*inputs, None], strict=True):
        if y is not None:
            gain = spread @ c / (c @ spread @ c + noise)
            z, spread = z + gain * (y - c @ z), spread - np.outer(gain, c @ spread)
        if u is not None:
            z, spread = a @ z + b * u, a @ spread @ a.T + drift
    return z


@pytest.mark.parametrize(
    ("every", "delay", "lost"),
    [(1, 0, ()), (1, 2, ()), (3, 0, ()), (3, 2, ()), (1, 0, range(5, 12))],
)
def test_on_a_linear_plant_it_is_the_kalman_filter(every, delay, lost):
    plant = drifting_load(every=every, delay=delay)
    policy = dcv.Policy(estimating(plant, FEEDBACK).law, "numpy")
    [scenario], taken, inputs = dcv.draw_scenarios(plant, 1, "random", 1, "test"), [], []

    def control(step, x):
        taken.append(x[0] + scenario.noise[step, 0])
        newest = max(0, step - delay) // every * every
        decision = policy.step({} if step in lost else {"p": taken[newest]})
        used = [k <= newest and k % every == 0 and k not in lost for k in range(step + 1)]
        expected = kalman([y if ok else None for y, ok in zip(taken, used, strict=True)], inputs)
        assert list(decision.estimate) == ["p", "q", "load"]
        assert list(decision.estimate.values()) == pytest.approx(expected, abs=1e-3)
        assert (decision.status is Status.READING_LOST) == (step in lost)
        inputs.append(decision.u[0])
        return decision.u

    assert dcv.simulate(plant, scenario, control)[1]


@pytest.mark.parametrize(("steps", "deviations"), [(30, 4), (4000, 4.8916)])
def test_noise_alone_raises_an_alarm_in_at_most_one_run_of_250(steps, deviations):
    sensors, horizon = [dcv.Measurement("x", noise=0.1)], dcv.Horizon("fixed", steps=steps, dt=0.25)
    plant = integrator_plant(measurements=sensors, horizon=horizon)
    threshold = estimating(plant, linear_dcv([1, 0, 0])).law.observer.threshold
    assert 3 * threshold == pytest.approx(deviations, abs=1e-4)  # the running mean's is a third


def test_a_sensors_bias_is_told_from_the_state():
    plant = integrator_plant(
        ode=lambda v: {"x": v.u - v.x},
        measurements=[dcv.Measurement("x", bias=(-0.5, 0.5), noise=1e-3)],
    )
    [scenario] = dcv.draw_scenarios(plant, 1, "random", 2, "test")
    run = run_closed_loop(plant, estimating(plant, HOLD_AT_ZERO), scenario)
    assert abs(scenario.noise.mean()) > 0.1
    np.testing.assert_allclose(run.estimates[10:, 0], run.trajectory.x[10:-1, 0], atol=2e-3)


@pytest.fixture(scope="module")
def offset_free():
    plant = integrator_plant(horizon=dcv.Horizon("infinite", steps=80, dt=0.25))
    return plant, estimating(plant, HOLD_AT_ZERO, offset_free=True)


def test_a_biased_input_leaves_no_offset_and_shows_in_the_status(offset_free):
    plant, policy = offset_free
    plain, start = surrounded(plant, HOLD_AT_ZERO), scenario_from(plant, 1)
    biased = run_closed_loop(plant, policy, start, offset=0.05)
    assert run_closed_loop(plant, plain, start, offset=0.05).trajectory.x[-1] == pytest.approx(0.2)
    assert abs(biased.trajectory.x[-1, 0]) < 1e-6
    assert Status.MODEL_MISMATCH in biased.statuses[:10]
    assert biased.statuses[-1] is Status.ROOT


def test_that_costs_nothing_where_the_model_is_right(offset_free):
    plant, policy = offset_free
    run = run_closed_loop(plant, policy, scenario_from(plant, 1))
    np.testing.assert_allclose(run.trajectory.u, -run.trajectory.x[:-1], atol=1e-8)
    assert set(run.statuses) == {Status.ROOT}


def test_nothing_winds_up_on_a_bound_or_in_manual(offset_free):
    plant, policy = offset_free
    run = run_closed_loop(plant, policy, scenario_from(plant, 9)).trajectory
    np.testing.assert_allclose(run.u, -run.x[:-1].clip(max=2), atol=1e-8)
    policy.step([1.0])
    for _ in range(200):
        decision = policy.step([1.0], applied=[0.0])
    assert decision.u == pytest.approx([-1])
    policy.reset()


@pytest.mark.parametrize(
    ("load", "hidden"),
    [
        (lambda v: v.a, ["idle", "b"]),
        (lambda v: v.a + v.b + v.idle, ["a", "b"]),
        (lambda v: v.a + v.b * v.x + v.idle, []),
    ],
)
def test_what_the_sensors_cannot_reveal_is_named(load, hidden):
    plant = integrator_plant(
        states=[dcv.State("x", initial=(-1, 1)), dcv.State("idle", initial=(-1, 1))],
        disturbances=[dcv.Disturbance(name, values=(0.1, 0.5)) for name in "ab"],
        measurements=[dcv.Measurement("x", noise=0.01)],
        ode=lambda v: {"x": v.u - v.x + load(v), "idle": -0.5 * v.idle},
    )
    policy = dcv.Policy(estimating(plant, linear_dcv([1, 0.5, 0, 0, 0])).law, "numpy")
    run = run_closed_loop(plant, policy, scenario_from(plant, 1, 1))
    assert unrevealed(policy.law.estimator, [run]) == hidden


def test_a_lost_reading_is_masked_or_left_out_and_never_a_nan_or_a_misspelling(offset_free):
    policy = offset_free[1]
    assert policy.step([1.0]).u == pytest.approx([-1])
    assert policy.step({}).u == pytest.approx([-0.75])
    for wrong, message in [([np.nan], "mask it or leave it out"), ({"X": 1}, "among the labels")]:
        with pytest.raises(ValueError, match=message):
            policy.step(wrong)
    decision = policy.step(np.ma.masked_all(1))
    assert (decision.status, *decision.u) == (Status.READING_LOST, pytest.approx(-(0.75**2)))
    policy.reset()


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_every_form_agrees_with_a_filter_and_late_slow_and_lost_readings():
    plant = drifting_load(
        more=[dcv.Measurement("q", noise=0.05, every=3, delay=2, bias=(-0.1, 0.1))],
        constraints=lambda v: {"top": v.p <= 1.5},
    )
    law = estimating(plant, linear_dcv([1, 0, 0, 0], offset=-0.5), offset_free=True).law
    scenario, runs = scenario_from(plant, 0, 0), []
    x = run_closed_loop(plant, dcv.Policy(law), scenario).trajectory.x[:-1]
    for seed, jump in enumerate((0, 1, -1)):
        rng = np.random.default_rng(seed)
        runs.append(x + rng.normal(0, 0.03, x.shape) + jump * (np.arange(len(x)) > 20)[:, None])
        runs[-1][rng.random(x.shape) < 0.2] = np.nan
    forms = in_every_form(law, runs)
    assert {Status.FILTERED, Status.READING_LOST, Status.MODEL_MISMATCH} <= set(forms["c"][:, 0])
    for rows in forms.values():
        np.testing.assert_allclose(rows, forms["numpy"], atol=1e-6)
