"""Plants that measure little or differ from their model, on seeds that played no part in tuning."""

import dataclasses
from itertools import product

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.evaluation.closed_loop import run_closed_loop
from support import setup

pytestmark = pytest.mark.acceptance
SEEDS = (4101, 4102)
seeds = pytest.mark.parametrize("seed", SEEDS)


@seeds
def test_load_step_leaves_no_offset(design, seed):
    outcome, policy, _ = design("load_step", seed)
    assert outcome.main.gap <= 0.01
    rng, scenarios = np.random.default_rng(seed), outcome.main.reference.scenarios
    stepped = [dataclasses.replace(each, d=each.d.copy()) for each in scenarios]
    for each in stepped:
        each.d[40:, 0] = rng.uniform(5, 25)
    for gain, tried in [(1, stepped), (0.8, scenarios), (1.2, scenarios)]:
        plant = setup(f"plant.steam_gain={gain}", case="load_step").plant
        ends = [run_closed_loop(plant, policy, s).trajectory.x[-10:, 2] - s.d[0, 1] for s in tried]
        print("  steam gain", gain, "mean offset", offset := np.abs(np.mean(ends, axis=1)).mean())
        assert offset < 0.1


@seeds
def test_luus_ends_at_the_origin_with_a_biased_valve(design, seed):
    outcome, policy, _ = design("luus", seed)
    assert abs(outcome.main.gap) <= 1e-4
    ends = [
        run_closed_loop(outcome.main.plant, policy, each, bias / 6).trajectory.x[-1]
        for each in outcome.main.reference.scenarios
        for bias in (-0.1, 0.1)
    ]
    print("  furthest end:", furthest := np.linalg.norm(ends, axis=1).max())
    assert furthest <= 1e-4


@seeds
@pytest.mark.parametrize("case", ["cstr", "elastic_drive", "unknown_kinetics"])
def test_the_policy_does_as_well_as_mpc_with_its_estimator(design, case, seed):
    sensors = ["sensors.use=[x2]", "sensors.noise={x2:0.002}"] * (case == "cstr")
    outcome, *_ = design(case, seed, *sensors)
    assert outcome.main.gap <= outcome.performances["mpc"].gap + 0.005
    assert outcome.main.violation <= 1e-6
    if case == "unknown_kinetics":
        assert all(each.x[:, 0].max() > 0.3999 for each in outcome.main.reference.trajectories)


@pytest.mark.parametrize(
    ("case", "seed"),
    [*product(["alternating", "van_der_pol"], SEEDS), ("quadcopter", 4102), ("quadcopter", 4103)],
)
def test_the_filter_keeps_the_limits_and_does_no_harm(design, case, seed):
    outcome, *_ = design(case, seed)
    assert outcome.main.violation <= 1e-6
    assert not any(dcv.Status.NO_SAFE_INPUT in run.statuses for run in outcome.main.runs)
    attainable = outcome.performances["mpc"].gap if case == "alternating" else 0
    assert outcome.main.gap <= attainable + 0.01
