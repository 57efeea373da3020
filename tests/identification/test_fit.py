"""Fitting constants, lags and dead times to simulated records whose truth is known."""

import json
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import dcvframe as dcv
from dcvframe.app import modelling
from support import command, mlflow_client


@pytest.fixture(autouse=True)
def _no_figure(monkeypatch):
    """Drawing takes longer than fitting. The command's test draws one."""
    monkeypatch.setattr(modelling, "write_page", lambda *_: None)


def tanks(a=(0.1, 0.6), b=(0.5, 2), unstable=0.0, load=0.0, sensors=("x", "w"), **feed):
    return dcv.Plant(
        "tanks",
        states=[dcv.State(name, initial=(-0.5, 0.5)) for name in "xw"],
        inputs=[dcv.Input("u", bounds=(-3, 3), initial=0, **feed)],
        disturbances=[
            dcv.Disturbance("a", values=a),
            dcv.Disturbance("b", values=b),
            dcv.Disturbance("load", values=dcv.Drift((-5, 5), load) if load else 0),
        ],
        measurements=[dcv.Measurement(name, noise=0.02) for name in sensors],
        horizon=dcv.Horizon("infinite", steps=30, dt=0.5, unit="min"),
        ode=lambda v: {
            "x": v.b * v.u + unstable * v.x - v.a * ca.tanh(v.x) + v.load,
            "w": v.x - v.w - 0.1 * v.w**3,
        },
    )


def record(plant, seed, steps=150):
    """In closed loop, with set points that change."""
    rng, names = np.random.default_rng(seed), [each.name for each in plant.measurements]
    drawn = dcv.draw_scenarios(plant, 1, "random", seed, "record")[0]
    d, noise = np.tile(drawn.d[0], (steps, 1)), rng.normal(0, 0.02, (steps, len(names)))
    d[:, 2] = np.cumsum(rng.normal(0, getattr(plant.disturbances[2].values, "std", 0), steps))
    aims = np.repeat(rng.uniform(-1, 1, steps), 10) * (np.arange(10 * steps) > 0)
    scenario = dcv.Scenario(drawn.x0, d, noise)

    def control(step, x):
        return np.clip([0.6 * (aims[step] - x[0] - noise[step, 0]) * (step > 0)], -3, 3)

    run, _ = dcv.simulate(plant, scenario, control)
    y = dcv.readings(plant, scenario, run.x[:-1])
    return pd.DataFrame(
        {"time": run.t[:-1], "u": run.u[:, 0], **dict(zip(names, y.T, strict=True))}
    )


def fitted(plant, data, *estimate, **options):
    return dcv.fit(plant, data, estimate or None, folder="fit", tracking=False, **options)


def errors_in_ranges(seed):
    """Over half of each. Every third plant is unstable, and every second has a load that drifts."""
    rng = np.random.default_rng(seed)
    truth = {"a": rng.uniform(0.1, 0.6), "b": rng.uniform(0.5, 2)}
    kind = {"unstable": (0.1 + truth["a"] / 2) * (seed % 3 == 0), "load": 0.005 * (seed % 2)}
    found = fitted(tanks(**kind), record(tanks(**truth, **kind), seed))
    halves = {name: np.ptp(each) / 2 for name, each in found.ranges.items()}
    assert all(halves[name] < truth[name] / 4 for name in truth)
    return [abs(found.values[name] - truth[name]) / halves[name] for name in truth]


@pytest.mark.parametrize("seed", range(4))
def test_constants_are_found_in_closed_loop(seed):
    assert max(errors_in_ranges(seed)) < 2


@pytest.mark.acceptance
def test_the_ranges_hold_the_truth_in_nine_trials_of_ten():
    share = np.mean(np.array([errors_in_ranges(seed) for seed in range(100)]) <= 1)
    print(share)
    assert share >= 0.9


def test_a_lag_a_dead_time_the_noise_and_the_start_are_found_and_the_plant_has_them():
    data = record(true := tanks(0.3, 0.6, lag=0.8, delay=1.5), 1, 300)
    found = fitted(tanks(), data, "a", "b", "lag", "delay")
    assert found.values == pytest.approx({"a": 0.3, "b": 0.6, "u lag": 0.8, "u delay": 1.5}, 0.08)
    [feed], [a, *_] = found.plant.inputs, found.plant.disturbances
    assert (feed.lag, feed.delay) == (found.values["u lag"], found.values["u delay"])
    assert a.values == found.ranges["a"]
    assert [each.noise for each in found.plant.measurements] == pytest.approx([0.02] * 2, 0.15)
    start = dcv.draw_scenarios(true, 1, "random", 1, "record")[0].x0[:2]
    assert [*found.metrics["initial_states"][0].values()] == pytest.approx(start, abs=0.03)
    assert max(found.errors.values()) < 2 * 0.02  # twice the noise


def test_outliers_gaps_text_and_uneven_times_change_little_and_are_counted():
    data = record(tanks(0.3, 1.2), 2, 300).astype(object)
    data.loc[[20, 90, 91], "x"] = 32767, -9999, 5
    data.loc[300] = "?", 0, 0, 0
    data.loc[data.index % 7 > 1, "w"] = None
    data.loc[[28, 29], "w"] = "I/O Timeout"
    found = fitted(tanks(), data.drop(range(120, 160)).sample(frac=1, random_state=0))
    assert found.values == pytest.approx({"a": 0.3, "b": 1.2}, rel=0.04)
    assert found.metrics["runs"] == 2
    counts = found.metrics["left_out"]
    assert (counts["'w' is no number"], counts["the row has no time"]) == (2, 1)
    assert counts["'x' is an outlier"] == 3


def test_a_file_as_a_spreadsheet_or_a_historian_saves_it_gives_the_same_fit():
    data = record(tanks(0.3, 1.2), 3, 60)
    clean = fitted(tanks(), data).values
    stamps = pd.Timestamp("2026-03-01 23:50") + pd.to_timedelta(data.time, "min")
    saved = data.assign(time=stamps.dt.strftime("%d.%m.%Y %H:%M:%S"))
    saved.columns = ["Timestamp", "FIC 101", "X", "w"]
    text = "Export\r\n\r\n" + saved.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")
    Path("saved.csv").write_bytes(text.encode("utf-16"))
    data.assign(time=60 * data.time).rename(columns={"time": "Time (s)"}).to_excel("book.xlsx")
    sources = [
        ("saved.csv", {"u": "FIC 101"}),
        ("*.xlsx", None),
        (data.drop(columns="time").set_index(pd.DatetimeIndex(stamps).rename(None)), None),
        (data.assign(time=46082 + data.time / 1440), None),
    ]
    for source, columns in sources:
        assert fitted(tanks(), source, columns=columns).values == pytest.approx(clean, rel=1e-4)


def test_constants_that_the_data_cannot_tell_apart_are_named():
    plant = dcv.Plant(
        "product",
        states=[dcv.State("x", initial=(-0.5, 0.5))],
        inputs=[dcv.Input("u", bounds=(-3, 3))],
        disturbances=[dcv.Disturbance(name, values=(0.1, 2)) for name in ("a", "p", "q", "idle")],
        measurements=[dcv.Measurement("x", noise=0.02)],
        horizon=dcv.Horizon("infinite", steps=30, dt=0.5),
        ode=lambda v: [v.p * v.q * v.u - v.a * ca.tanh(v.x)],
    )
    found = fitted(plant, record(tanks(0.3, 1.2), 4))
    assert sorted(found.confounded) == [("idle",), ("p", "q")]
    assert found.values["p"] * found.values["q"] == pytest.approx(1.2, rel=0.03)
    ranges = {each.name: each.values for each in found.plant.disturbances}
    assert ranges["idle"] == (0.1, 2)
    assert np.ptp(ranges["p"]) < 0.1 < np.ptp(found.ranges["p"])
    assert "cannot tell 'p', 'q' apart" in str(found)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"estimate": ["UA"]}, "Valid choices: a, b, delay, lag"),
        (lambda d: d.drop(columns="u"), {}, "no column 'u'.*Give the names in columns"),
        (lambda d: d.drop(columns=["x", "w"]), {}, "none of"),
        (lambda d: d[:3], {}, "no 5 usable rows"),
        (lambda d: d.assign(u=1e4), {}, "far outside its bounds"),
        (lambda d: d.assign(time="noon"), {}, "cannot be read"),
        (lambda d: d.to_numpy(), {}, "no table"),
        (lambda d: d, {"held_out": 0.9}, "no share"),
        (lambda d: d, {"colums": {}}, "columns"),
    ],
)
def test_a_mistake_is_named(change, options, message):
    data = pd.DataFrame({"time": np.arange(30) / 2, "u": 1.0, "x": 0.0, "w": 0.0})
    with pytest.raises(dcv.DCVError, match=message):
        dcv.fit(tanks(), change(data), folder="fit", tracking=False, **options)


def test_the_command_writes_a_report_and_a_record(tmp_path):
    record(tanks(0.3, 1.2), 5, 80).rename(columns={"x": "<b>"}).to_csv("log.csv")
    Path("mine.py").write_text(
        "import casadi as ca\nimport dcvframe as dcv\n"
        "plant = dcv.Plant('mine', states=[dcv.State('<b>', initial=0)],"
        " inputs=[dcv.Input('u', bounds=(-3, 3))], horizon=dcv.Horizon('fixed', steps=9, dt=0.5),"
        " disturbances=[dcv.Disturbance('b', values=1)],"
        " ode=lambda v: [v.b * v.u - 0.3 * ca.tanh(v['<b>'])])"
    )
    done = command("fit", "mine.py", "log.csv", "--estimate", "b", "--out", "out", check=True)
    value = json.loads(Path("out/metrics.json").read_text())["estimates"]["b"]["value"]
    assert value == pytest.approx(1.2, rel=0.02)
    assert "the last 20 % of the data" in done.stdout
    assert "<b>" not in (page := Path("out/report.html").read_text())
    assert "data:image/png" in page
    client = mlflow_client(tmp_path)
    [run] = client.search_runs([client.get_experiment_by_name("mine").experiment_id])
    assert run.data.metrics["estimates.b.value"] == value
