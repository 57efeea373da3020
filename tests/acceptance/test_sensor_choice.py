"""Choosing sensors on the evaporator and on the column."""

import itertools
import time

import casadi as ca
import pytest

import dcvframe as dcv
from dcvframe.app import sensor_choice
from dcvframe.plant.variants import changed
from dcvframe_plugins.plants.evaporator import evaporator

pytestmark = pytest.mark.acceptance
QUIET = {"seed": 5103, "workers": 1, "tracking": False, "design": False}


def with_ten_candidates():
    """Its own four, its four disturbances, and two more temperatures."""
    plant = evaporator(heater=0.16, condenser=6.84)
    x, d = plant.measure.sx_in()
    rows = plant.measure(x, d)
    more = {"F1": (d[0], 0.1), "X1": (d[1], 0.05), "T1": (d[2], 0.5), "T200": (d[3], 0.5)}
    more |= {"T3": (0.507 * x[2] + 55, 0.2), "T2 spare": (rows[2], 0.4)}
    own = [dcv.Measurement(name, noise=noise) for name, (_, noise) in more.items()]
    values = ca.vertcat(rows[:4], *(value for value, _ in more.values()), rows[4])
    sensors = *plant.measurements[:4], *own, plant.measurements[4]
    return changed(plant, measurements=sensors, measure=ca.Function("measure", [x, d], [values]))


def test_the_search_finds_what_trying_all_sets_does(monkeypatch, tmp_path):
    screenings, made = [], sensor_choice.Screening
    monkeypatch.setattr(
        sensor_choice, "Screening", lambda *a: screenings.append(made(*a)) or screenings[0]
    )
    plant = with_ten_candidates()
    print(found := dcv.sensors(plant, most=4, folder=tmp_path, **QUIET))
    few, many = (dcv.draw_scenarios(plant, n, "sobol", 1, "all sets") for n in (16, 256))
    for size in (2, 3, 4):
        every = map(
            frozenset, itertools.combinations([m.name for m in plant.measurements[:10]], size)
        )
        leaders = sorted(every, key=lambda each: screenings[0].loss(each, few).score)[:4]
        losses = {e: screenings[0].loss(e, many) for e in {*leaders, frozenset(found.best[size])}}
        ours, best = losses[frozenset(found.best[size])], min(losses, key=lambda e: losses[e].score)
        print(size, found.best[size], ours, sorted(best), losses[best])
        assert ours.score <= losses[best].score + 2 * (ours.error + losses[best].error)


def test_it_picks_among_the_columns_41_temperatures(tmp_path):
    started, every = time.perf_counter(), {"temperatures": list(range(1, 42))}
    print(found := dcv.sensors("column", plant_settings=every, folder=tmp_path, **QUIET))
    print("seconds", time.perf_counter() - started)
    assert found.losses[5] < found.losses[2] < found.losses[1]
    stages = sorted(int(name[1:]) for name in found.best[2])
    assert stages[0] < 21 < stages[1]  # one for each product
