import json
import os
import re
from pathlib import Path

import pytest

import dcvframe as dcv
from support import QUICK, command, write_plant

SMALL = [
    "dataset.scenarios=32",
    "refinement.scenarios=8",
    "evaluation.scenarios=12",
    "model.samples=1000",
]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Choose a case, as in case=NAME. Valid choices: batch_reactor, column, cstr"),
        (["case=nope"], "Unknown case 'nope'"),
        (["case=cstr", "model.epochs=-1"], "model.epochs=-1"),
        (["case=cstr", "seed=0,1"], "--multirun"),
        (["-m", "case=cstr", "model.epochs=5,-1"], "model.epochs=-1"),
        (["hydra.mode=MULTIRUN", "case=cstr", "seed=0,-1"], "seed=-1"),
        (["case=cstr", "nope=1", "--cfg", "job"], "Unknown key 'nope'"),
        (["plugin"], "Unknown command 'plugin'. Did you mean 'plugins'?"),
    ],
)
def test_bad_input_exits_with_a_message_and_no_traceback(arguments, message, tmp_path):
    done = command(*arguments)
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_help_lists_the_choices():
    assert re.search(
        r"case: .*cstr, evaporator, fishing, grade_transition", command("--help", check=True).stdout
    )


@pytest.mark.usefixtures("acados")
def test_plugins_lists_each_component_with_its_package():
    listing = command("plugins", check=True).stdout
    for kind, name in [("plant", "cstr"), ("ocp_solver", "ipopt"), ("online_solver", "grid")]:
        assert re.search(rf"^{kind} +{name} +dcvframe ", listing, re.MULTILINE)
    assert "UNAVAILABLE" not in listing


def test_one_command_gives_a_near_optimal_policy_for_luus(tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)  # with the optimisation that a user gets
    done = command("case=luus", *SMALL, "hydra.run.dir=out", "hydra.job.chdir=true", check=True)
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    assert -1e-3 < metrics["policy"]["gap_percent"] < 0.01
    assert metrics["test"]["held_out"]
    assert metrics["dataset"]["solved"] >= 32
    stages = re.findall(r"(?m)^\S+ \S+ (\w+): .*$", done.stderr)
    assert len(stages) == len(done.stderr.splitlines()), done.stderr
    assert set(stages) == {*metrics["seconds"], "report"}
    assert re.search(r"USE WITH CARE. The worst finding: it loses \S+ % when inputs", done.stdout)
    assert len(done.stdout.splitlines()) < 25
    assert f"Report: {tmp_path / 'out/report.html'}" in done.stdout
    decision = dcv.load_policy("out/policy").step([0, 0])
    assert decision.u == pytest.approx([0], abs=0.01)
    assert (tmp_path / "mlflow.db").is_file()


@pytest.mark.acceptance
def test_a_console_that_lacks_a_character_still_gets_the_summary():
    file = Path(write_plant())
    limited = "constraints=lambda v: {'µ': v.x <= 3}, ode="
    file.write_text(file.read_text().replace("ode=", limited), encoding="utf-8")
    gbk = os.environ | {"PYTHONIOENCODING": "gbk"}
    done = command(file, *QUICK, "model.epochs=2", "baseline=none", env=gbk, check=True)
    assert r"worst violation: \xb5" in done.stdout
