import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from filelock import FileLock

import dcvframe as dcv
from dcvframe.app.config import compose, with_plant_file
from dcvframe.app.export_command import open_trial
from dcvframe.app.job import execute
from dcvframe.app.settings import build_setup
from dcvframe.deployment import export
from dcvframe.policy.storage import read_policy
from deployed import disagreement
from scoreboard import optima
from scoreboard.board import Board
from scoreboard.internals import evaluate_accurately, setup_of
from scoreboard.measuring import figures
from scoreboard.rows import ROOT, ROWS
from scoreboard.verdicts import missed

# Each built-in case's gap in percent, or its input's error, which single precision must keep.
TARGETS = {file.stem: ROWS[file.stem].gap for file in ROOT.glob("conf/case/*") if file.stem in ROWS}
TARGETS["heat_pump"] = 1


def check_exports(case, folder, main, trial):
    """Every form of the policy agrees on its runs' readings, and single precision is as good."""
    pairs = zip(main.reference.scenarios[:4], main.runs, strict=False)
    runs = [dcv.readings(main.plant, s, run.trajectory.x[:-1]) for s, run in pairs]
    law = dcv.load_policy(folder).law
    parameters = len(law.ports.measurements) + np.arange(len(law.ports.parameters))
    apart = disagreement(law, [np.delete(each, parameters, axis=1) for each in runs])
    print("  NumPy, compiled, C and FMU differ by", apart)
    assert apart <= 1e-6
    if target := TARGETS.get(case):
        single = export.tested_c(read_policy(folder), "single", trial, single=True)
        print("  Python and single precision:", found := single.comparison.figures)
        gaps, *others = found.values()
        # A variant of the case may miss the target, and must then do as well as Python.
        assert gaps[1] <= (target if gaps[0] <= target else 1.05 * gaps[0])
        assert all(c <= 1e-6 or python > 1e-6 for python, c in others)


@pytest.fixture
def design(tmp_path):
    """Run a case, a file, or one of the scoreboard's plants on one core, since two run at a time.

    Seeds 0, 4101 and 4103 are exported too, and every form is `replayed` on their readings.
    """

    def design(case, seed, *overrides, replayed=True):
        files = (ROOT / f"{each}/plants/{case}.py" for each in ("scoreboard", "tests/acceptance"))
        case = next((str(each) for each in files if each.exists()), case)
        chosen = with_plant_file([case]) if case.endswith(".py") else [f"case={case}"]
        # These only add to the report, so after the first two seeds they are left out.
        extras = ["evaluation.stress=false", "baseline=none"][: 1 if "modes" in case else 2]
        overrides = (*extras, *overrides) if seed > 1 else overrides
        config, _ = compose(
            [*chosen, f"seed={seed}", "workers=1", "tracking.enabled=false", *overrides]
        )
        result, outcome = execute(build_setup(config), Path(tempfile.mkdtemp(dir=tmp_path)))
        metrics, policy = result.metrics, dcv.load_policy(folder := result.folder / "policy")
        assert metrics["test"]["held_out"]
        print(config["name"], seed, *overrides, metrics["validation"], metrics["seconds"])
        for role in (*outcome.performances, "dataset", "test"):
            print(" ", role, metrics[role])
        if replayed and seed in (0, 4101, 4103):
            check_exports(case, folder, outcome.main, open_trial(folder))
        return outcome, policy, result

    return design


@pytest.fixture
def whole_run(design):
    """Run the whole command on a row of the scoreboard, which must meet that row's targets.

    It must still miss those that it is known to fall `short` of, as in a strict expected failure.
    """

    def whole_run(name, seed, *overrides, short=()):
        row = ROWS[name]
        outcome, policy, result = design(row.case, seed, *row.settings, *overrides)
        metrics = result.metrics
        mpc = {"scenarios": len(outcome.main.runs), **metrics.get("mpc", {})}
        notes = {"failed": metrics["test"]["failed"], "mpc": mpc}
        found = figures(row, outcome.main, notes, metrics["dataset"]["failed"])
        assert missed(row, found) == list(short)
        return outcome, policy, result

    return whole_run


@pytest.fixture
def scored():
    """Give a row's policy from the scoreboard, which designs it if it has none from this source."""

    def scored(name):
        board, row = Board(), ROWS[name]
        board.work.mkdir(parents=True, exist_ok=True)
        with FileLock(board.work / f"{name}.lock"):
            list(board.run([name]))
        setup, folder = setup_of(row), board.work / name / "policy"
        reference = optima.load(board.optima_file(name), setup.plant, setup.ocp_solver, row.seed)
        main = evaluate_accurately(policy := dcv.load_policy(folder), reference)

        def exports():
            check_exports(row.case, folder, main, reference)

        return SimpleNamespace(main=main, policy=policy, check_exports=exports)

    return scored


@pytest.fixture
def tested(scored, whole_run):
    """Give a row's performance and policy: the scoreboard's for its seed, or else a new run's."""

    def tested(name, seed):
        if seed == ROWS[name].seed:
            found = scored(name)
            return found.main, found.policy
        outcome, policy, _ = whole_run(name, seed)
        return outcome.main, policy

    return tested
