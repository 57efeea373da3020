"""Plants with few sensors at a stated risk, and models that are wrong."""

import dataclasses
from itertools import product

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.execution.workers import Workers
from dcvframe.loop.runs import run_all
from dcvframe.plant.scenarios import Errors, calmed, stretch
from dcvframe.plant.variants import changed
from dcvframe_plugins.plants.column import column
from support import SHORT

pytestmark = pytest.mark.acceptance
AT_A_RISK = "risk=0.001", "report=false"


def share_broken(result):
    found = result.metrics["verification"]
    print("  broken:", found["broken"], "of", found["runs"], result.verdict)
    assert found["runs"] >= 10_000
    return found["broken"] / (found["runs"] - found["infeasible"])


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        *product(["unknown_kinetics"], [5103, 5104]),
        *product(["absorber"], [5103, 5104, 5117, 5118, 5119]),  # only the last led to no change
        *product(["fast_charge"], [5117, 5118]),
        *(pytest.param("aeration", seed, marks=SHORT) for seed in (5117, 5118)),
        *(pytest.param("dryer", seed, marks=SHORT) for seed in (5103, 5104)),
    ],
)
def test_at_a_risk_it_loses_under_three_quarters_of_what_mpc_does(design, name, seed):
    _, _, result = design(name, seed, *AT_A_RISK, "evaluation.mpc=true")
    ours, theirs = (result.metrics[role]["gap_percent"] for role in ("policy", "mpc"))
    assert ours <= 0.75 * theirs
    assert share_broken(result) <= 0.001


@pytest.mark.parametrize("seed", [5104, 5114])  # 5103 led to a change of the design
@SHORT
def test_the_emulsion_keeps_its_limits_and_loses_less_than_mpc(design, seed):
    more = "evaluation={scenarios:16,mpc:false,runs:10000}"
    _, _, result = design("emulsion", seed, *AT_A_RISK, more)
    assert result.metrics["policy"]["gap_percent"] < 7
    assert share_broken(result) <= 0.001


@pytest.mark.parametrize(
    ("name", "seed"),  # earlier seeds led to changes of the design
    [
        *product(["load_step", "elastic_drive", "cstr"], [5114, 5115]),
        pytest.param("motor", 5115, marks=SHORT),
        ("motor", 5116),
    ],
)
def test_a_robust_design_settles_with_a_lag_of_two_steps_and_a_gain_20_percent_off(
    design, name, seed
):
    more = "evaluation={scenarios:16,mpc:false,runs:10000}", "report=false"
    outcome, policy, result = design(name, seed, "robust=true", *more)
    print(" ", result.metrics["robustness"], share_broken(result))
    plant, scenarios = outcome.main.plant, []
    for each in outcome.main.reference.scenarios:
        long = calmed(plant, 800, each)
        scenarios += [dataclasses.replace(long, errors=Errors(gain=g, lag=2)) for g in (0.8, 1.2)]
    runs = run_all(plant, policy, scenarios, Workers())
    assert all(each.finished for each in runs)
    motions = [np.ptp(each.trajectory.u[-100:], axis=0) for each in runs]
    motions = np.max(motions / np.ptp(plant.input_bounds, axis=0), axis=1)
    print("  the inputs' last motions:", np.sort(motions)[-8:])
    assert motions.max() < 1e-3


@pytest.mark.parametrize("seed", [5104, 5114])  # 5103 led to a change of the design
def test_the_column_with_five_temperatures_is_as_good_as_mpc(design, seed):
    more = "evaluation={scenarios:16,mpc:true,runs:0}", "report=false"
    _, _, result = design("column", seed, "plant.temperatures=[5,13,21,29,37]", *more)
    assert result.metrics["policy"]["gap_percent"] <= result.metrics["mpc"]["gap_percent"] + 0.5


def test_that_column_gets_a_filter_and_has_no_offset_with_biased_valves():
    plant = column(temperatures=[5, 13, 21, 29, 37])
    bottom, *between, top = plant.states
    bottom = dataclasses.replace(bottom, bounds=(-np.inf, 0.025))
    top = dataclasses.replace(top, bounds=(0.975, np.inf))
    plant = changed(plant, states=(bottom, *between, top))
    quiet = {"workers": 1, "baseline": "none", "report": False, "tracking": False}
    tests = {"scenarios": 8, "stress": False, "mpc": False, "runs": 0}
    first_law = {"tuning": False, "rounds": 0}
    result = dcv.design(plant, seed=5103, refinement=first_law, evaluation=tests, **quiet)
    assert len(result.metrics["safety"]["guards"]) == 2
    drawn = dcv.draw_scenarios(plant, 4, "sobol", 5103, "offsets")
    calm = [stretch(plant, dcv.Scenario(s.x0, s.d, 0 * s.noise), 0, 300) for s in drawn]
    runs = run_all(plant, result.policy, calm, Workers(), 0.05)
    print(ends := np.array([each.trajectory.x[-1, [0, -1]] for each in runs]))
    assert max(each.violation for each in runs) == 0
    assert np.abs(ends - [0.01, 0.99]).max() < 1e-3  # the price of the flows is worth about 4e-4
