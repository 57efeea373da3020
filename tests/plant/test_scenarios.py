from dataclasses import replace

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe import Disturbance, Drift, Measurement, Normal, State, Steps, draw_scenarios
from dcvframe.plant.scenarios import with_extremes
from support import integrator_plant, linear_quadratic


def starts(*arguments):
    return np.array([s.x0 for s in draw_scenarios(linear_quadratic(), *arguments)])


@pytest.mark.parametrize("sampling", ["random", "sobol", "grid"])
def test_scenarios_fill_the_range_and_repeat_with_the_seed(sampling):
    x0 = starts(64, sampling, 3, "training")
    assert np.abs(x0).max() <= 1
    assert len(np.unique(x0 > 0, axis=0)) == 4
    assert len(np.unique(x0, axis=0)) == 64
    np.testing.assert_array_equal(x0, starts(64, sampling, 3, "training"))


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_other_seeds_and_purposes_share_no_scenario(sampling):
    drawn = [starts(20, sampling, s, p) for s in (0, 1) for p in ("training", "test")]
    assert len(np.unique(np.vstack(drawn), axis=0)) == 80


def test_a_grid_spends_its_points_on_what_is_uncertain():
    plant = integrator_plant(
        states=[State("x", initial=1)], disturbances=[Disturbance("k", values=(2, 3))]
    )
    values = [s.d[0, 0] for s in draw_scenarios(plant, 5, "grid", 0, "test")]
    assert values == [2, 2.25, 2.5, 2.75, 3]


def test_disturbances_and_noise_follow_their_distributions():
    plant = integrator_plant(
        disturbances=[
            Disturbance("constant", values=(1, 2)),
            Disturbance("gusts", values=Normal(5, 2), varying=True),
        ],
        measurements=[Measurement("x", noise=0.3)],
    )
    scenarios = draw_scenarios(plant, 200, "sobol", 0, "test")
    d = np.array([s.d for s in scenarios])
    assert np.ptp(d[..., 0], axis=1).max() == 0
    assert d[..., 1].mean() == pytest.approx(5, abs=0.1)
    assert d[..., 1].std(axis=1).mean() == pytest.approx(2, rel=0.06)
    assert np.abs(d[..., 1] - 5).max() <= 6
    assert np.std([s.noise for s in scenarios]) == pytest.approx(0.3, rel=0.03)


def courses(values):
    plant = integrator_plant(disturbances=[Disturbance("d", values=values)])
    return np.array([s.d[:, 0] for s in draw_scenarios(plant, 200, "sobol", 0, "test")])


def test_a_drift_walks_within_its_range():
    d = courses(Drift((5, 25), std=0.2))
    assert 5 <= d.min() < 5.1 < 24.9 < d.max() <= 25
    assert np.diff(d).std() == pytest.approx(0.2, rel=0.03)


def test_steps_hold_for_as_long_as_declared():
    changes = [np.flatnonzero(np.diff(each)) + 1 for each in courses(Steps((0, 1), every=(4, 6)))]
    assert {int(n) for each in changes for n in np.diff(each, prepend=0)} == {4, 5, 6}


def test_a_sensors_bias_is_constant_in_a_scenario():
    plant = integrator_plant(measurements=[Measurement("x", bias=(1, 3))])
    added = np.array([s.noise[:, 0] for s in draw_scenarios(plant, 200, "random", 0, "test")])
    assert np.ptp(added, axis=1).max() == 0
    assert 1 <= added.min() < 1.1 < 2.9 < added.max() <= 3


def test_a_third_of_the_scenarios_with_extremes_have_half_of_their_ranges_at_the_ends():
    plant = integrator_plant(states=[State("x", initial=(2, 6))])
    x0 = np.array([each.x0[0] for each in with_extremes(plant, 3000, 0, "t")]).reshape(-1, 3)
    assert (x0.min(), x0.max()) == (2, 6)
    assert np.isin(x0, [2, 6]).mean(axis=0) == pytest.approx([0, 0, 0.5], abs=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": np.zeros(1)}, r"x0 has 1 values, but '.*' needs 2 \(p, q\)"),
        ({"d": np.zeros((5, 1))}, r"a row of d has 1 values, but '.*' needs 0"),
    ],
)
def test_a_scenario_of_the_wrong_size_is_refused_by_name(changes, message):
    plant = linear_quadratic()
    wrong = replace(draw_scenarios(plant, 1, "random", 0, "test")[0], **changes)
    for use in (
        lambda: dcv.simulate(plant, wrong, lambda step, x: np.zeros(1)),
        lambda: dcv.find_optima(plant, None, wrong),
        lambda: dcv.Simulation(plant, None, wrong),
    ):
        with pytest.raises(dcv.DCVError, match=message):
            use()
