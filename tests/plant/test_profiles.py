"""Disturbances that follow recorded courses."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dcvframe as dcv
from support import integrator_plant

DAYS = np.arange(20 * 6.0).reshape(20, 6) / 4


def following(*sources, **settings):
    disturbances = [
        dcv.Disturbance(name, values=each, **settings)
        for name, each in zip(("price", "sun"), sources, strict=False)
    ]
    horizon = dcv.Horizon("fixed", steps=6, dt=0.5, unit="h")
    return integrator_plant(disturbances=disturbances, horizon=horizon)


def drawn(plant, purpose, sampling="random"):
    return {tuple(each.d[:, 0]) for each in dcv.draw_scenarios(plant, 256, sampling, 3, purpose)}


@pytest.mark.parametrize("days", [2, 4, 20])
def test_whole_profiles_are_held_out(days):
    plant = following(dcv.Profiles(DAYS[:days]))
    training = drawn(plant, "training", "sobol") | drawn(plant, "round 1")
    test, validation = drawn(plant, "test"), drawn(plant, "validation")
    assert training | validation | test == set(map(tuple, DAYS[:days]))
    assert len(test) == max(1, days // 5)
    assert not test & (training | validation)
    assert bool(training & validation) == (days < 10)
    assert drawn(plant, "evaluation") == test


def test_a_scenario_takes_the_same_day_of_each():
    for each in dcv.draw_scenarios(
        following(dcv.Profiles(DAYS), dcv.Profiles(-DAYS)), 9, "sobol", 0, "a"
    ):
        np.testing.assert_array_equal(each.d[:, 0], -each.d[:, 1])
    with pytest.raises(dcv.DCVError, match="give equally many, or just one"):
        following(dcv.Profiles(DAYS), dcv.Profiles(DAYS[:3]))


def test_arrays_in_any_form():
    expected = following(dcv.Profiles(DAYS))
    long = np.append(DAYS, [1, 2])
    for values in (
        dcv.Profiles(long),
        dcv.Profiles(pd.Series(long)),
        list(long),
        dcv.Profiles(DAYS.reshape(10, 12)),
    ):
        assert following(values) == expected
    vector = following(dcv.Profiles(np.stack([DAYS, 2 * DAYS], -1)), size=2)
    np.testing.assert_array_equal(vector.disturbances[1].values.source, 2 * DAYS)


def test_tables_as_people_save_them():
    expected = following(dcv.Profiles(DAYS), unit="€")
    rows = [
        (day, step / 2, value) for day, own in enumerate(DAYS) for step, value in enumerate(own)
    ]
    text = "".join(";".join(map(str, row)).replace(".", ",") + "\r\n" for row in rows)
    Path("a.csv").write_text("Exported prices\r\nRun;time [h];Price [€]\r\n" + text, "cp1252")
    book = openpyxl.Workbook()
    for row in [["spot"], *DAYS.reshape(-1, 1).tolist()]:
        book.active.append(row)
    book.save("b.xlsx")
    pd.DataFrame({"price": DAYS.ravel()}).to_parquet("c.parquet")
    for values in (
        dcv.Profiles("a.csv"),
        dcv.Profiles(Path("b.xlsx"), column="spot"),
        dcv.Profiles("c.parquet"),
    ):
        assert following(values, unit="€") == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("cost\n1\n2\n", "no column 'price'.*Profiles' column"),
        ("time,price\n0,1\n0.5,\n", "'price' has no value in row 3"),
        ("time,price\n0,1\n1,2\n", "the time moves by 1.*the sampling time is 0.5"),
        ("price\n1\n2\n", "2 values, and the horizon 6 steps"),
    ],
)
def test_a_wrong_table_is_named_with_the_fix(text, words):
    Path("prices.csv").write_text(text)
    with pytest.raises(dcv.DCVError, match=f"profiles of 'price' in 'prices.csv': .*{words}"):
        following(dcv.Profiles("prices.csv"))
