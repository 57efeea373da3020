"""Real runs, stopped the hard way."""

import contextlib
import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import dcvframe as dcv
from dcvframe.app.run_folder import claimed
from support import COMMAND, QUICK, command, integrator_plant, mlflow_client, write_plant

FRAGILE = """
import os, signal, time
from pathlib import Path
from dcvframe import Component, hookimpl
from dcvframe_plugins.ocp_solvers.ipopt import Ipopt

@hookimpl
def dcvframe_components():
    return [Component("ocp_solver", "fragile", "fragile:Fragile")]

def count(name):
    with open(name, "a") as log:
        log.write(".")
    if os.environ.get("STOP_AT") == f"{name} {Path(name).stat().st_size}":
        if name == "epochs":
            return time.sleep(2.1)  # so that a checkpoint is due
        os.kill(int(os.environ["MAIN"]), int(os.environ["SIGNAL"]))
        time.sleep(1)
    if os.environ.get("STOP_AT") == f"{name} {Path(name).stat().st_size - 1}" and name == "epochs":
        os.kill(os.getpid(), int(os.environ["SIGNAL"]))

class Fragile(Ipopt):
    def solve(self, *problem):
        count("solves")
        return super().solve(*problem)

@hookimpl
def dcvframe_stage_started(stage):
    os.environ["MAIN"] = str(os.getpid())
    if stage == "training":
        from dcvframe_plugins.models.levenberg_marquardt import LevenbergMarquardt as Optimizer

        step = Optimizer._step
        Optimizer._step = lambda *arguments: (count("epochs"), step(*arguments))
"""


def kill_group(leader):
    """The workers that a killed run leaves behind."""
    with contextlib.suppress(ProcessLookupError):
        os.killpg(leader, signal.SIGKILL)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.acceptance
def test_runs_killed_while_solving_and_while_training_resume(tmp_path, install, monkeypatch):
    install("fragile", FRAGILE)
    arguments = [
        write_plant(),
        *QUICK,
        "ocp_solver.name=fragile",
        "baseline=none",
        "model.epochs=20",
        "model.tolerance=0",
    ]

    def counts():
        return [len((tmp_path / name).read_text()) for name in ("solves", "epochs")]

    command(*arguments, "cache=false", "hydra.run.dir=whole", check=True)
    solves, epochs = counts()
    for stop, number, code in [
        (f"solves {solves + 40}", signal.SIGKILL, -9),
        (f"solves {solves + 100}", signal.SIGINT, 130),
        (f"epochs {epochs + 12}", signal.SIGKILL, -9),
    ]:
        monkeypatch.setenv("STOP_AT", stop)
        monkeypatch.setenv("SIGNAL", str(int(number)))
        with (tmp_path / "errors").open("w") as errors:
            run = psutil.Popen(
                [COMMAND, *arguments, "hydra.run.dir=resumed"],
                stderr=errors,
                start_new_session=True,
            )
            assert run.wait() == code
        kill_group(run.pid)
        assert "Traceback" not in (tmp_path / "errors").read_text()
    monkeypatch.delenv("STOP_AT")
    command(*arguments, "hydra.run.dir=resumed", check=True)

    whole, resumed = metrics(tmp_path / "whole"), metrics(tmp_path / "resumed")
    assert resumed["dataset"] == whole["dataset"]
    assert max(whole["policy"]["gap_percent"], resumed["policy"]["gap_percent"]) < 0.01
    # Only what was under way is done again: two scenarios with up to four starts, and one epoch.
    assert counts()[0] - 2 * solves <= 8
    assert counts()[1] - 2 * epochs == 1


@pytest.mark.acceptance
def test_two_runs_share_a_cache_at_the_same_time(tmp_path):
    arguments = [COMMAND, write_plant(gain=0.9), *QUICK]
    runs = [subprocess.Popen([*arguments, f"hydra.run.dir={name}"]) for name in "ab"]
    assert [run.wait() for run in runs] == [0, 0]
    assert metrics(tmp_path / "a")["dataset"] == metrics(tmp_path / "b")["dataset"]


def test_a_folder_in_use_is_refused(tmp_path):
    with claimed(tmp_path / "out"), pytest.raises(dcv.DCVError, match="Another run is writing"):
        dcv.run(integrator_plant(), [*QUICK, "hydra.run.dir=out"])


@pytest.mark.acceptance
@pytest.mark.parametrize("part", range(4))
def test_a_run_killed_at_random_moments_finishes_when_it_is_repeated(part, tmp_path, monkeypatch):
    """Twenty in all, each from nothing. Each part's first is while the database is made."""
    arguments = [str(tmp_path / write_plant()), *QUICK, "hydra.run.dir=out", "workers=2"]
    arguments += ["tracking.enabled=true", "report=true", "model.epochs=20"]

    def start(name):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        monkeypatch.setenv("DCVFRAME_CACHE", str(tmp_path / name / "cache"))
        return subprocess.Popen([COMMAND, *arguments], start_new_session=True), time.monotonic()

    run, started = start("whole")
    assert run.wait() == 0
    seconds, rng, killed = time.monotonic() - started, np.random.default_rng(part), 0
    while killed < 5:
        run, _ = start(f"try {rng.integers(10**9)}")
        while not killed and not Path("mlflow.db.lock").exists():
            time.sleep(0.01)
        time.sleep(moment := rng.uniform(0, seconds) if killed else rng.uniform(0.1, 0.8))
        assert killed or not Path("mlflow.db").exists()
        kill_group(run.pid)
        killed += run.wait() == -signal.SIGKILL
        print(f"killed at {moment:.1f} of {seconds:.1f} s:", *sorted(os.listdir()))  # noqa: PTH208
        command(*arguments, check=True)
        again = metrics(Path("out"))
        assert again["dataset"] == metrics(tmp_path / "whole/out")["dataset"]
        assert again["policy"]["gap_percent"] < 0.1
        assert mlflow_client(Path.cwd()).get_run(again["run_id"]).info.status == "FINISHED"
