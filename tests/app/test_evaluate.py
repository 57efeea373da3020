import json
import shutil
from pathlib import Path

import pytest

import dcvframe as dcv
from support import QUICK, STORED, command, integrator_plant, write_plant

FEW = ["evaluation.scenarios=6", "tracking.enabled=false", "workers=1", "report=false"]
PLAIN = {"tracking": False, "workers": 1, "report": False}
SHORT = PLAIN | {"evaluation": {"scenarios": 6, "stress": False}}


def test_the_command_knows_the_plant_of_a_stored_policy(tmp_path):
    done = command(
        "evaluate",
        STORED / "policy",
        *FEW,
        "plant.k=330",
        "report=true",
        "evaluation.stress=false",
        "--out",
        "out",
        check=True,
    )
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    assert "With 99 % confidence" in done.stdout
    assert metrics["policy"]["failed_runs"] == 0
    assert "k: 330" in (tmp_path / "out/report.html").read_text()


def test_mismatch_noise_and_wider_ranges_show(tmp_path):
    source = dcv.run(write_plant(), QUICK).folder / "policy"

    def tested(**settings):
        return dcv.evaluate(source, "my_plant.py", **(SHORT | settings)).metrics

    plain = tested(evaluation={"scenarios": 6})
    assert plain["policy"]["gap_percent"] < 0.01
    assert plain["confidence"]["least_share_percent"] == pytest.approx(100 * 0.01 ** (1 / 6))
    assert (
        min(
            each["gap_percent"]
            for name, each in plain["stress"].items()
            if name not in ("none", "faster")
        )
        > 0.01
    )
    assert plain["stress"]["faster"]["gap_percent"] > 10 * plain["stress"]["none"]["gap_percent"]
    assert tested(plant_settings={"gain": 3})["policy"]["gap_percent"] > 0.5
    assert tested(sensors={"noise": {"x": 0.1}})["policy"]["gap_percent"] > 0.5
    assert tested(ranges={"x": (2, 3)})["policy"]["steps"]["outside_data"] > 0
    for plant, settings, message in [
        (None, {"plant_settings": {"gain": 3}}, "for a case or a file"),
        ("luus", {}, "but the plant has measurements"),
        (None, {"window": {"length": 2}}, "part of the saved policy"),
        ("my_plant.py", {"model": "linear"}, "part of the saved policy"),
    ]:
        with pytest.raises(dcv.DCVError, match=message):
            dcv.evaluate(source, plant, **settings)


def test_a_policy_its_folder_and_the_command_give_the_same_test():
    designed = dcv.run(write_plant(), [*QUICK, "ranges={x:[0,0.5]}"])
    policy, folder = designed.policy, designed.folder / "policy"
    undisturbed = dcv.load_policy(folder)
    assert policy.step([0.4]).u == undisturbed.step([0.4]).u
    results = [
        dcv.evaluate(policy, **SHORT),
        dcv.evaluate(undisturbed, **SHORT),
        dcv.evaluate(folder, integrator_plant(), **SHORT),
    ]
    assert policy.step([0.1]).u == undisturbed.step([0.1]).u
    assert [each.plant.states[0].initial for each in results] == [(0, 0.5)] * 3
    arguments = folder, "my_plant.py", *FEW, "evaluation.stress=false", "--out", "out"
    assert results[0].verdict in command("evaluate", *arguments, check=True).stdout
    cost = json.loads(Path("out/metrics.json").read_text())["policy"]["mean_cost"]
    assert [each.metrics["policy"]["mean_cost"] for each in results] == pytest.approx([cost] * 3)
    with pytest.raises(dcv.DCVError, match="as a Plant"):
        dcv.evaluate(dcv.Policy(policy.law))
    with pytest.raises(dcv.DCVError, match="Policy or its folder"):
        dcv.evaluate(designed, designed.plant)


def test_a_design_run_is_not_written_over(tmp_path):
    shutil.copytree(STORED / "policy", tmp_path / "run/policy")
    with pytest.raises(dcv.DCVError, match="Choose another folder"):
        dcv.evaluate("run/policy", folder="run", **PLAIN)
