"""Models from simulated records alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import dcvframe as dcv
from dcvframe.app import modelling
from support import ROOT


@pytest.fixture(autouse=True)
def _no_figure(monkeypatch):
    monkeypatch.setattr(modelling, "write_page", lambda *_: None)


def levels(seed, count, steps=600, hold=20):
    return np.random.default_rng(seed).uniform(0, 10, (steps // hold, count)).repeat(hold, axis=0)


def through(u, gain, lags, delay):
    system = signal.cont2discrete(([gain], np.prod([np.poly1d([t, 1]) for t in lags], axis=0)), 1)
    return gain * u[0] + signal.lfilter(
        system[0][0], system[1], np.pad(u - u[0], (delay, 0))[: len(u)]
    )


def two_paths(seed):
    u = levels(seed, 2)
    y = 20 + through(u[:, 0], 2, [12], 3) + through(u[:, 1], -1, [12], 8)
    noise = np.random.default_rng(seed).normal(0, 0.05, len(y))
    return pd.DataFrame({"time": np.arange(len(y)), "a": u[:, 0], "b": u[:, 1], "y [K]": y + noise})


def identified(data, inputs=("a", "b"), **options):
    return dcv.identify(data, inputs, ["y"], folder="found", tracking=False, **options)


def step_response(plant, u):
    """From the rest that the first input gives."""
    noise = np.zeros((len(u), len(plant.measurements)))
    x0 = np.array([np.mean(each.initial) for each in plant.states])
    scenario = dcv.Scenario(x0, np.zeros((len(u), len(plant.disturbances))), noise)
    run, _ = dcv.simulate(plant, scenario, lambda step, x: u[step])
    return dcv.readings(plant, scenario, run.x[:-1])[:, 0]


def test_gains_dead_times_and_noise_are_found_and_the_plant_has_them(caplog):
    data = two_paths(0)
    data.loc[100, "y [K]"] = 999
    model = identified(data)
    found = model.metrics["outputs"]["y"]
    assert (found["order"], found["units"], found["neural_error"]) == (1, 0, None)
    assert found["gains"] == pytest.approx({"a": 2, "b": -1}, rel=0.01)
    assert found["dead_times"] == pytest.approx({"a": 3, "b": 8}, abs=0.1)
    assert model.metrics["left_out"] == {"'y' is an outlier": 1}
    assert model.test(two_paths(1))["y"] < 0.06

    inputs = [dcv.Input("a", bounds=(-50, 8)), dcv.Input("b")]
    horizon = dcv.Horizon("fixed", steps=100, dt=2 / 60, unit="min")
    plant = dcv.Plant.from_model("found", inputs=inputs, horizon=horizon)
    assert plant.input_bounds.T.tolist() == [[data.a.min(), 8], [data.b.min(), data.b.max()]]
    assert "'a' is kept from" in caplog.text
    [sensor] = plant.measurements
    assert (sensor.unit, sensor.noise) == ("K", pytest.approx(0.05, rel=0.2))
    u = np.where(np.arange(100)[:, None] < 60, [2.0, 2.0], [6.0, 1.0])
    exact = 20 + sum(
        through(u[:, i].repeat(2), *p)[::2] for i, p in enumerate([(2, [12], 3), (-1, [12], 8)])
    )
    assert step_response(plant, u)[50:] == pytest.approx(exact[50:], abs=0.06)


def saturating(seed):
    u = levels(seed, 1, 400, 10)[:, 0]
    y = through(np.tanh((u - 5) / 2), 3, [6], 0) + np.random.default_rng(seed).normal(0, 0.02, 400)
    return pd.DataFrame({"a": u, "y": y})


@pytest.mark.acceptance
def test_a_neural_part_is_added_where_it_is_clearly_better():
    model = identified(saturating(0), ["a"], dt=1)
    found = model.metrics["outputs"]["y"]
    assert found["units"]
    assert model.test(saturating(1))["y"] < 0.3 * found["linear_error"]


def test_the_first_version_of_a_stored_model_opens_with_its_neural_part():
    """It was identified from `saturating(0)`."""
    plant = dcv.Plant.from_model(ROOT / "tests/data/model_1", inputs=[dcv.Input("a")])
    assert "y within the data[0]" in plant.path_names
    for u in (1.0, 4.0, 8.0):
        y = step_response(plant, np.full((60, 1), u))
        assert y[-1] == pytest.approx(3 * np.tanh((u - 5) / 2), abs=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(b=3), "'b' moves too little.*switch each input on its own"),
        (lambda d: d.assign(b=2 * d.a), "only together with the other inputs"),
        (lambda d: d.assign(**{"y [K]": 1}), "never changes"),
        (lambda d: d.drop(columns="time"), "or give dt"),
        (lambda d: d.assign(**{"y [K]": d["y [K]"].where(d.index % 50 == 0)}), "too few readings"),
    ],
)
def test_data_that_cannot_give_a_model_is_refused_with_the_cause(change, message):
    with pytest.raises(dcv.DCVError, match=message):
        identified(change(two_paths(0)[10:]))
