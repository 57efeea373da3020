"""Hard plants with default settings, on other seeds than the scoreboard's.

Each prints the seconds of its stages, which the results quote.
"""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

import dcvframe as dcv
from dcvframe.app.export_command import open_trial
from dcvframe.evaluation.performance import input_travel
from scoreboard.internals import evaluate_accurately
from support import COMMAND, ROOT, SHORT

pytestmark = pytest.mark.acceptance
SEEDS = pytest.mark.parametrize("seed", [5110, 5111])
SECOND_IS_SHORT = pytest.mark.parametrize("seed", [5110, pytest.param(5111, marks=SHORT)])
WITH_MPC = "evaluation={scenarios:16,mpc:true}"


def check(result):
    """MPC with the same estimator shows what is attainable, where there is one."""
    found = result.metrics
    mpc = found.get("mpc", {"gap_percent": 0})
    gap = mpc.get("policy_gap_percent", found["policy"]["gap_percent"])
    print("  above what is attainable:", gap - mpc["gap_percent"], found["verdict"])
    assert not found["policy"]["failed_runs"]
    assert found["policy"]["worst_violation"] <= 1e-6
    assert not found["test"]["failed"]
    assert gap - mpc["gap_percent"] < 1


@SEEDS
@pytest.mark.parametrize(
    "name",
    ["motor", "lander", "race_car", "soft_reactor", "pendulum", "gyres", "buckled_beam"],
)
def test_it_is_within_one_percent(design, name, seed):
    check(design(name, seed)[2])


@SECOND_IS_SHORT
def test_the_reaction_wheel_is_within_one_percent(design, seed):
    check(design("reaction_wheel", seed)[2])


@pytest.mark.parametrize("seed", [5112, 5113])  # the usual two led to a change of the design
def test_the_penicillin_is_within_one_percent(design, seed):
    check(design("penicillin", seed)[2])


@pytest.mark.parametrize("seed", [5111, 5112])  # as did 5110 here
def test_the_attitude_loses_under_a_third_of_what_the_baseline_does(design, seed):
    outcome, _, result = design("attitude", seed, "baseline=explicit")
    check(result)
    assert outcome.main.gap < outcome.performances["baseline"].gap / 3


@SEEDS
def test_the_evaporator_is_within_one_percent(design, seed):
    check(design("evaporator", seed, WITH_MPC)[2])


@SEEDS
@SHORT
def test_the_evaporator_moves_no_more_than_mpc(design, seed):
    """That has the horizon which the design has lengthened."""
    outcome = design("evaporator", seed, WITH_MPC)[0]
    ours, theirs = (
        input_travel(outcome.main.plant, [run.trajectory for run in each.runs])
        for each in (outcome.main, outcome.performances["mpc"])
    )
    assert all(ours[name] <= theirs[name] for name in ours)


@SECOND_IS_SHORT
def test_the_emulsion_is_designed_as_a_batch_in_the_least_time(design, seed):
    few = "evaluation={scenarios:16,mpc:false}"
    found = design("emulsion", seed, "+plant.settings.least_time=true", few)[2].metrics["policy"]
    assert not found["failed_runs"]
    assert found["worst_violation"] <= 1e-6


@SEEDS
@pytest.mark.parametrize("states", [100, 250])
def test_a_long_chain_is_within_one_percent(design, states, seed):
    check(design("chain", seed, f"+plant.settings.states={states}")[2])


@SEEDS
@pytest.mark.parametrize("plant", ["case=motor", str(ROOT / "scoreboard/plants/lander.py")])
def test_a_design_that_is_stopped_after_a_minute_leaves_a_policy_with_a_true_verdict(plant, seed):
    quiet = "workers=1", "tracking.enabled=false", "baseline=none", "evaluation.stress=false"
    own = f"seed={seed}", "hydra.run.dir=run", "refinement.target_gap=0"  # or it may have ended
    empty = os.environ | {"DCVFRAME_CACHE": str(Path("cache").resolve())}
    with subprocess.Popen([COMMAND, plant, *own, *quiet], env=empty) as job:
        time.sleep(60)
        job.send_signal(signal.SIGINT)
    stated = json.loads(Path("run/metrics.json").read_text())
    assert stated["validation"]["ended_because"] == "it was interrupted"
    assert stated["verification"]["runs"] > 500
    stored = evaluate_accurately(dcv.load_policy("run/policy"), open_trial(Path("run/policy")))
    assert 100 * stored.gap == pytest.approx(stated["policy"]["gap_percent"], rel=0.01)
    others = {"seed": seed + 100, "evaluation": {"stress": False}, "report": False}
    again = dcv.evaluate("run/policy", workers=1, tracking=False, **others).metrics
    print(stated["verdict"], again["verdict"], stated["policy"], again["policy"])
    assert stated["verdict"] == "NOT FIT TO USE" or again["policy"]["worst_violation"] <= 1e-6
