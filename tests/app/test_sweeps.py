import csv
import json
import re

import pytest

from support import QUICK, command, mlflow_client, write_plant

TINY = [each for each in QUICK if not each.startswith(("tracking", "model.hidden"))]
COUNTING = """
import os
from dcvframe import Component, hookimpl
from dcvframe_plugins.ocp_solvers.ipopt import Ipopt

@hookimpl
def dcvframe_components():
    return [Component("ocp_solver", "counting", "counting:Counting")]

@hookimpl
def dcvframe_stage_started(stage):
    os.environ["STAGE"] = stage

class Counting(Ipopt):
    def solve(self, plant, scenario, guess):
        # Later solves start from the job's own policy, so no other job can use them.
        with open({log!r} if os.environ["STAGE"] == "dataset" else os.devnull, "a") as log:
            print(plant.fingerprint, scenario.x0, guess.trajectory.u.sum(), file=log)
        return super().solve(plant, scenario, guess)
"""


def ranking(folder):
    with (folder / "ranking.csv").open() as file:
        return list(csv.DictReader(file))


def test_four_jobs_two_at_a_time_are_children_of_one_run_and_share_a_dataset(tmp_path, install):
    log = tmp_path / "solves.txt"
    install("counting", COUNTING.format(log=str(log)))
    common = [write_plant(), *TINY, "ocp_solver.name=counting", "baseline=none"]
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=sweep"]
    done = command(
        "-m", *common, "model.hidden=[2],[5]", "model.epochs=2,20", *launcher, check=True
    )
    assert done.stdout.count("The plant's file runs.") == 1
    solves = log.read_text().splitlines()
    assert len(solves) == len(set(solves)) > 24

    runs = mlflow_client(tmp_path).search_runs(["1"])
    [parent] = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    children = [
        run for run in runs if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id
    ]
    assert [run.info.status for run in [parent, *children]] == ["FINISHED"] * 5
    children.sort(key=lambda run: run.data.metrics["validation.score"])
    assert [row["settings"].strip() for row in ranking(tmp_path / "sweep")] == [
        run.info.run_name for run in children
    ]
    assert re.search(r"^1 +model.epochs=20 model.hidden=", done.stdout, re.MULTILINE)

    write_plant(gain=1.1)
    command(*common, "model.epochs=2", "tracking.enabled=false", check=True)
    assert len(log.read_text().splitlines()) > len(solves) + 24


@pytest.mark.acceptance
def test_optuna_minimises_the_validation_gap(tmp_path):
    sweeper = [
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=3",
        "hydra.sweeper.n_jobs=1",
        "hydra.sweep.dir=sweep",
    ]
    command(
        "-m",
        write_plant(),
        *TINY,
        "model.epochs=3",
        "model.tau=interval(0.5,2)",
        *sweeper,
        check=True,
    )
    best = json.loads(
        (tmp_path / "sweep" / ranking(tmp_path / "sweep")[0]["folder"] / "metrics.json").read_text()
    )
    value = re.search(
        r"best_value: (\S+)", (tmp_path / "sweep/optimization_results.yaml").read_text()
    )[1]
    assert float(value) == best["validation"]["gap_percent"] != best["policy"]["gap_percent"]


@pytest.mark.acceptance
def test_submitit_runs_the_jobs_and_a_failed_one_is_ranked_last(tmp_path):
    launcher = ["hydra/launcher=submitit_local", "hydra.sweep.dir=sweep"]
    done = command(
        "-m", write_plant(), *TINY, "model.epochs=3", "ocp_solver.max_iterations=1,99", *launcher
    )
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert [row["validation gap, %"] == "failed" for row in ranking(tmp_path / "sweep")] == [
        False,
        True,
    ]
    statuses = [run.info.status for run in mlflow_client(tmp_path).search_runs(["1"])]
    assert sorted(statuses) == ["FAILED", "FAILED", "FINISHED"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1", "no plant is defined"),
        ("\n1 / 0", "line 2: ZeroDivisionError"),
        ("def", "SyntaxError"),
    ],
)
def test_a_faulty_plant_file_is_named(source, message, tmp_path):
    (tmp_path / "my plant.py").write_text(source)
    done = command("my plant.py")
    assert (done.returncode, message in done.stderr, "Traceback" in done.stderr) == (2, True, False)


def test_a_job_that_breaks_a_constraint_is_ranked_below_a_larger_gap(tmp_path):
    file = tmp_path / write_plant()
    limited = "constraints=lambda v: {'effort': v.u**2 <= 0.09}, ode="
    file.write_text(file.read_text().replace("ode=", limited))
    quick = *QUICK, "model.hidden=[2]", "model.epochs=3", "baseline=none", "hydra.sweep.dir=sweep"
    command("-m", file, *quick, "safety=none,filter", check=True)
    first, last = ranking(tmp_path / "sweep")
    assert (first["settings"].strip(), first["validation"]) == ("safety=filter", "")
    assert last["validation"] == "broke a constraint"
    assert float(last["validation gap, %"]) < float(first["validation gap, %"])
