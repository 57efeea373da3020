import json
import shutil

import pytest

import dcvframe as dcv
from dcvframe.app.config import with_plant_file
from dcvframe.app.evaluate_command import evaluate
from support import QUICK, STORED, command, write_plant

FEW = ["evaluation.scenarios=6", "tracking.enabled=false", "workers=1", "report=false"]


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
    source = str(dcv.run(write_plant(), QUICK).folder / "policy")

    def tested(*overrides):
        return evaluate(source, with_plant_file(["my_plant.py", *FEW, *overrides]), None)[0]

    plain = tested()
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
    quick = "evaluation.stress=false"
    assert tested(quick, "plant.settings={gain:3}")["policy"]["gap_percent"] > 0.5
    assert tested(quick, "sensors.noise={x:0.1}")["policy"]["gap_percent"] > 0.5
    assert tested(quick, "ranges={x:[2,3]}")["policy"]["steps"]["outside_data"] > 0
    for overrides, message in [
        ([], "Name them after the policy"),
        (["case=luus"], "but the plant has measurements"),
        (["window.length=2"], "part of the saved policy"),
    ]:
        with pytest.raises(dcv.DCVError, match=message):
            evaluate(source, overrides, None)


def test_a_design_run_is_not_written_over(tmp_path):
    shutil.copytree(STORED / "policy", tmp_path / "run/policy")
    with pytest.raises(dcv.DCVError, match="Choose another folder"):
        evaluate("run/policy", FEW, tmp_path / "run")
