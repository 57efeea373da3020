"""Declared and standard errors of a model."""

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.execution.workers import Workers
from dcvframe.loop.runs import run_all
from dcvframe.plant.model_errors import ModelErrors
from dcvframe.plant.trajectory import previews
from support import integrator_plant, linear_dcv, policy_of, scenario_from, setup


def with_input(**declared):
    return integrator_plant(inputs=[dcv.Input("u", bounds=(-2, 2), initial=0, **declared)])


def test_an_exact_model_has_none_and_declared_ones_replace_the_standard_ones():
    assert ModelErrors.of(with_input(lag=1, delay=2)) is None
    found = ModelErrors.of(with_input(gain=(0.9, 1.1), delay=2), standard=True)
    ranges = [each[:, 0].tolist() for each in (found.gain, found.lag, found.delay)]
    assert ranges == [[0.9, 1.1], [0, 2.5], [2, 2.5]]


def test_runs_to_learn_from_have_the_corners_in_which_a_loop_cycles():
    errors = ModelErrors.of(plant := with_input(gain=(0.5, 1.5), lag=(0, 1)))
    many, rng = [scenario_from(plant, 0)] * 1000, np.random.default_rng(0)
    for to_learn, expected in ((True, [0.25, 0.15, 0.15]), (False, [0, 0, 0])):
        drawn = [each.errors for each in errors.added(many, rng, to_learn=to_learn)]
        pairs = [(each.gain[0], each.lag[0] * plant.horizon.dt) for each in drawn]
        shares = [pairs.count(corner) / 1000 for corner in ((1.5, 0), (1.5, 1), (0.5, 1))]
        assert shares == pytest.approx(expected, abs=0.03)


def test_a_run_has_the_lag_that_was_drawn_although_the_equations_have_the_least():
    plant = with_input(lag=(0.5, 2), gain=(0.5, 1.5), delay=(1, 3))
    rng = np.random.default_rng(3)
    drawn = ModelErrors.of(plant).added(dcv.draw_scenarios(plant, 5, "random", 0, "test"), rng)

    class Constant:
        window = dcv.Window.of(plant)

        def reset(self):
            pass

        def step(self, y):
            return policy.step([0])

    policy = policy_of(integrator_plant(), linear_dcv([1, 0], -0.5))
    for each, run in zip(drawn, run_all(plant, Constant(), drawn, Workers()), strict=True):
        gain, lag, delay = each.errors.gain[0], each.errors.lag[0], 1 + each.errors.delay[0]
        assert 2 < lag < 8
        since = (np.arange(31) - delay).clip(0)
        expected = gain * 0.25 * (since - lag * (1 - np.exp(-since / lag)))
        assert run.trajectory.x[:, 0] - each.x0[0] == pytest.approx(expected, abs=0.02)


def test_a_flawed_actuator_breaks_no_limit_on_what_the_policy_asks_for():
    limits = {"asked": lambda v: v.u <= 1.01, "state": lambda v: v.x <= 8}
    plant = integrator_plant(
        inputs=[dcv.Input("u", bounds=(-2, 2), gain=(1.19, 1.21))],
        constraints=lambda v: {name: each(v) for name, each in limits.items()},
    )
    drawn = ModelErrors.of(plant).added([scenario_from(plant, 0)], np.random.default_rng(0))
    for accurate in (True, False):
        policy = policy_of(plant, linear_dcv([1, 0], -0.5))
        [run] = run_all(plant, policy, drawn, Workers(), accurate=accurate)
        assert run.violations == {"asked": 0, "state": pytest.approx(1, abs=0.08)}


def test_a_preview_is_off_within_its_range():
    told = {"measured": True, "preview": 3, "preview_error": (0.1, 0.2)}
    price = dcv.Disturbance("d", values=dcv.Steps((0, 1), 100), **told)
    plant = integrator_plant(disturbances=[price], ode=lambda v: {"x": v.u + v.d})
    drawn = dcv.draw_scenarios(plant, 1, "random", 0, "test")
    [flawed] = ModelErrors.of(plant).added(drawn, np.random.default_rng(0))
    off = previews(plant, flawed, np.arange(30))["d"] - flawed.d
    assert 0.1 < off.min() < 0.12 < 0.18 < off.max() < 0.2


@pytest.mark.parametrize(
    ("size", "delay", "expected"),
    [(2, (1, 2), [1, 2]), (3, (1, 2), [(1, 2)] * 3), (2, ((0, 1), (2, 3)), [(0, 2), (1, 3)])],
)
def test_two_delays_of_two_inputs_are_one_for_each(size, delay, expected):
    plant = integrator_plant(
        inputs=[dcv.Input("u", bounds=(-2, 2), size=size, delay=delay)],
        ode=lambda v: {"x": sum(v.u[i] for i in range(size))},
        running_cost=lambda v: v.x**2,
    )
    assert [each.delay for each in plant.inputs] == expected


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"lag": (3, 1)}, "has lag"),
        ({"lag": (-1, 1)}, "has lag"),
        ({"gain": (0, 1)}, "a range above 0"),
        ({"gain": "high"}, "a range above 0"),
        ({"gain": 1.2}, "put that in the equations"),
        ({"delay": (2, 1)}, "number of steps"),
        ({"delay": (0, 100)}, "narrow it"),
    ],
)
def test_a_wrong_declaration_is_refused(declared, message):
    with pytest.raises(dcv.DCVError, match=message):
        with_input(**declared)


def test_an_error_of_no_preview_and_settings_that_cannot_be_obeyed_are_refused():
    with pytest.raises(dcv.DCVError, match="no preview"):
        integrator_plant(disturbances=[dcv.Disturbance("d", values=1, preview_error=(0, 1))])
    with pytest.raises(dcv.DCVError, match=r"refinement\.tuning=true"):
        setup("robust=true", "refinement.tuning=false")
    with pytest.raises(dcv.DCVError, match="risk"):
        setup("risk=5")
