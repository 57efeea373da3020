import subprocess
import sys
from pathlib import Path

import dcvframe
from dcvframe import testing


def test_each_component_keeps_its_contract():
    testing.check_plant(testing.build("plant", "room"))
    testing.check_ocp_solver(testing.build("ocp_solver", "slsqp"))
    testing.check_dataset_builder(testing.build("dataset", "plain"))
    testing.check_model(testing.build("model", "polynomial"))
    testing.check_online_solver(testing.build("online_solver", "brent"))


def test_together_they_give_a_good_policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = dcvframe.run("five_kinds", ["tracking.enabled=false", "workers=1", "report=false"])
    assert result.metrics["policy"]["gap_percent"] < 0.1
    stored = dcvframe.load_policy(result.folder / "policy")
    assert stored.step([18.0]).u == result.policy.step([18.0]).u
    assert "dataset" in (result.folder / "stages.txt").read_text()

    assert stored.runtime == "compiled"
    export = Path(sys.executable).with_name("dcvframe"), "export", result.folder / "policy"
    subprocess.run([*export, "--out=c"], check=True)
    subprocess.run(["cc", "main.c", "dcv_policy.c", "-lm"], cwd="c", check=True)
    subprocess.run("c/a.out", check=True)


def test_a_polynomial_that_misses_its_target_is_tuned_in_closed_loop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    poor = ["model.degree=1", "dataset.scenarios=1", "refinement.rounds=1"]
    quiet = ["tracking.enabled=false", "workers=1", "report=false"]
    found = dcvframe.run("five_kinds", [*poor, *quiet, "refinement.target_gap=0"]).metrics
    assert found["validation"]["tuning_steps"] > 0
    assert found["validation"]["score"] < min(found["validation"]["score_by_round"].values())
