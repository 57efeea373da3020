"""Monitoring simulated logs, healthy ones and ones with a fault."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcvframe as dcv
from dcvframe.app import modelling, monitoring
from dcvframe.connection.log import Log
from dcvframe.connection.supervisor import Reading, Supervisor
from dcvframe.plant.variants import changed
from support import QUICK, command, integrator_plant

PLANT = dcv.Plant(
    "exchanger",
    states=[dcv.State("T", initial=(0, 1), bounds=(-np.inf, 2))],
    inputs=[dcv.Input("steam", bounds=(0, 4))],
    disturbances=[dcv.Disturbance("feed", values=dcv.Drift((0.9, 1.1), 0.005))],
    measurements=[dcv.Measurement(name, value=lambda v: v.T, noise=0.01) for name in "abc"],
    horizon=dcv.Horizon("infinite", steps=15),
    next_state=lambda v: {"T": v.T + 0.3 * (v.steam - v.feed * v.T)},
    running_cost=lambda v: (v.T - 1) ** 2 + 0.05 * v.steam**2,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place = f"hydra.run.dir={tmp_path_factory.mktemp('exchanger')}"
    return (
        dcv.run(PLANT, [*QUICK, place, "baseline=none", "evaluation.mpc=false"]).folder / "policy"
    )


def log(folder, seed, fouling=0.0, drift=0.0, band=0.0):
    """The faults grow over its 600 steps. The valve moves only if it is asked to by over `band`."""
    policy, rng, rows = dcv.load_policy(folder), np.random.default_rng(seed), []
    temperature, feed, steam = rng.random(), rng.uniform(0.9, 1.1), 0.0
    for step, share in enumerate(np.linspace(0, 1, 600)):
        y = temperature + rng.normal(0, 0.01, 3) + [0, drift * share, 0]
        [asked] = policy.step(y, [steam] if step else None).u
        steam = asked if abs(asked - steam) > band * share else steam
        rows.append([step, *y, steam])
        temperature += 0.3 * ((1 - fouling * share) * steam - feed * temperature)
        feed = np.clip(feed + rng.normal(0, 0.005), 0.9, 1.1)
    return pd.DataFrame(rows, columns=["time", "a", "b", "c", "steam"])


@pytest.mark.parametrize(
    ("fault", "found", "advice"),
    [
        ({}, [], "no need"),
        ({"fouling": 0.4}, ["model"], "Fit the plant"),
        ({"drift": 0.1}, ["sensor 'b'"], "Mend"),
        ({"band": 0.1}, ["input 'steam'"], "Mend"),
    ],
)
def test_a_fault_is_named_and_a_healthy_log_has_none(folder, monkeypatch, fault, found, advice):
    monkeypatch.setattr(monitoring, "write_page", lambda *_: None)
    health = dcv.monitor(folder, log(folder, 0, **fault), folder="out", tracking=False)
    assert list(health.findings) == found
    assert advice in health.advice
    least, _, most = health.metrics["cost"]["designed"]
    assert fault or 0.5 * least < health.metrics["cost"]["mean"] < most


def test_a_cold_start_is_no_finding_and_a_missing_set_point_is_named(monkeypatch):
    monkeypatch.setattr(monitoring, "write_page", lambda *_: None)
    plant = integrator_plant(
        parameters=[dcv.Parameter("aim", 0, within=(-1, 1))],
        running_cost=lambda v: (v.x - v.aim) ** 2 + v.u**2,
    )
    result = dcv.run(plant, [*QUICK, "baseline=none", "estimator=none"])
    (policy := result.policy).set(aim=0.5)
    x, rows, statuses = -6.0, [], []
    for step in range(60):
        decision = policy.step([x])
        rows.append([step / 4, x, decision.u[0], 0.5])
        statuses.append(decision.status)
        x += decision.u[0] / 4
    assert statuses.count(dcv.Status.OUTSIDE_DATA) > 2
    table = pd.DataFrame(rows, columns=["time", "x", "u", "aim"])
    watch = functools.partial(dcv.monitor, result.folder / "policy", folder="log", tracking=False)
    assert watch(table).findings == {}
    blind = watch(table.drop(columns="aim"))
    assert "no column 'aim', so 0 was assumed" in str(blind)
    assert "Add 'aim' to the log" in blind.findings["input 'u'"]


@pytest.mark.acceptance
def test_the_command_tells_by_its_status_and_allows_for_time_in_manual(folder):
    run = functools.partial(command, "monitor", folder, "log.csv", "--no-tracking", "--out=out")
    table = log(folder, 1, band=0.1)
    table.to_csv("log.csv")
    assert run().returncode == 3
    table.assign(writing=(table.time < 60).astype(int)).to_csv("log.csv")
    done = run(check=True)
    assert "in control  " in done.stdout
    assert "10.0" in done.stdout


def test_the_log_of_a_connection_is_all_that_monitoring_and_fitting_need(folder, monkeypatch):
    for module in (monitoring, modelling):
        monkeypatch.setattr(module, "write_page", lambda *_: None)
    policy, rng = dcv.load_policy(folder), np.random.default_rng(0)
    supervisor = Supervisor(policy, writes=True, ramp=0, max_lost=2)
    table, temperature, steam = Log(Path("log.csv"), policy), 0.5, np.array([0.5])
    for step in range(201):
        y = temperature + rng.normal(0, 0.01, 3) + [np.nan if step == 90 else 0, 0, 0]
        order = supervisor.step(reading := Reading(y, steam, auto=step >= 50))
        table.add(step, reading, order)
        steam = order.u if order.controls else steam
        temperature += 0.3 * (steam[0] - 1.05 * temperature)
    rows = pd.read_csv("log.csv")
    assert (len(rows), rows.a.isna().sum()) == (200, 1)
    assert rows["estimate T"].to_numpy() == pytest.approx(rows.b, abs=0.05)
    assert 0 < rows["innovation a"].abs().max() < 1.5

    health = dcv.monitor(folder, "log.csv", folder="out", tracking=False)
    assert (health.findings, health.metrics["in_control"]) == ({}, 0.75)
    rough = changed(PLANT, disturbances=(dcv.Disturbance("feed", values=(0.5, 1.5)),))
    fit = dcv.fit(rough, "log.csv", folder="out", tracking=False)
    assert fit.values == pytest.approx({"feed": 1.05}, abs=0.005)
