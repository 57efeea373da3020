"""Plants that measure little or differ from their model, on seeds that played no part in tuning."""

import dataclasses
from itertools import product

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.loop.accurate import run_closed_loop
from support import setup

pytestmark = pytest.mark.acceptance
SEEDS = (4101, 4102)
seeds = pytest.mark.parametrize("seed", SEEDS)


@seeds
def test_load_step_leaves_no_offset(tested, seed):
    main, policy = tested("load_step", seed)
    rng, scenarios = np.random.default_rng(seed), main.reference.scenarios
    stepped = [dataclasses.replace(each, d=each.d.copy()) for each in scenarios]
    for each in stepped:
        each.d[40:, 0] = rng.uniform(5, 25)
    for gain, tried in [(1, stepped), (0.8, scenarios), (1.2, scenarios)]:
        plant = setup(f"plant.steam_gain={gain}", case="load_step").plant
        ends = [run_closed_loop(plant, policy, s).trajectory.x[-10:, 2] - s.d[0, 1] for s in tried]
        print("  steam gain", gain, "mean offset", offset := np.abs(np.mean(ends, axis=1)).mean())
        assert offset < 0.1


@seeds
def test_luus_ends_at_the_origin_with_a_biased_valve(tested, seed):
    main, policy = tested("luus", seed)
    ends = [
        run_closed_loop(main.plant, policy, each, bias / 6).trajectory.x[-1]
        for each in main.reference.scenarios
        for bias in (-0.1, 0.1)
    ]
    print("  furthest end:", furthest := np.linalg.norm(ends, axis=1).max())
    assert furthest <= 1e-4


@seeds
def test_the_unread_limit_of_the_unknown_kinetics_is_active(tested, seed):
    main, _ = tested("unknown_kinetics", seed)
    assert all(each.x[:, 0].max() > 0.3999 for each in main.reference.trajectories)


@pytest.mark.parametrize(
    ("case", "seed"),
    [*product(["alternating", "van_der_pol"], SEEDS), ("quadcopter", 4102), ("quadcopter", 4103)],
)
def test_the_filter_always_finds_a_safe_input(tested, case, seed):
    main, _ = tested(case, seed)
    assert not any(dcv.Status.NO_SAFE_INPUT in run.statuses for run in main.runs)
