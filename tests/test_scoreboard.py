"""The scoreboard on a toy plant, and its stored files."""

import json
from dataclasses import replace

import numpy as np
import pytest

import dcvframe as dcv
from scoreboard import optima
from scoreboard.board import Board
from scoreboard.command import main
from scoreboard.finding import store_optima
from scoreboard.internals import evaluate_accurately, setup_of
from scoreboard.measuring import figures
from scoreboard.rows import ROOT, ROWS, Row
from scoreboard.tables import verdict
from scoreboard.verdicts import missed, worse
from support import QUICK

TOY = """import dcvframe as dcv

plant = dcv.Plant(
    "toy",
    states=[dcv.State("x", initial=(-1, 1))],
    inputs=[dcv.Input("u", bounds=(-2, 2))],
    horizon=dcv.Horizon("infinite", steps=8, dt=0.25),
    ode=lambda v: {"x": v.u},
    running_cost=lambda v: v.x**2 + v.u**2,
)
"""


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    """A board whose row `toy` has its optima and a result."""
    folder = tmp_path_factory.mktemp("board")
    (folder / "toy.py").write_text(TOY)
    toy = Row("toy", 0, str(folder / "toy.py"), tuple(QUICK), gap=1)
    rows = {"toy": toy, "other": replace(toy, name="other")}
    board = Board(rows, folder / "stored", folder / "work", folder / "results.md")
    board.page.write_text(Board().page.read_text("utf-8"), "utf-8")
    assert main(["optima", "toy"], board) == 0
    assert main(["toy", "--store"], board) == 0
    return board


def test_a_subset_runs_resumes_and_marks_what_got_worse(board, capsys):
    result = board.result("toy")
    assert 0 <= result["gap"] < 1
    assert result["seconds"] > 0
    assert not (board.work / "other").exists()
    assert board.last_stored()["toy"]["gap"] == result["gap"]
    assert "| gap ≤ 1 % | met |" in board.page.read_text("utf-8")

    (marker := board.work / "toy/marker").touch()  # which a new run would remove
    assert main(["t*"], board) == 0
    assert "WORSE" not in capsys.readouterr().out
    file = board.work / "toy/result.json"
    file.write_text(json.dumps(result | {"gap": 1.5}))
    assert main(["toy"], board) == 1
    printed = capsys.readouterr().out
    assert "1.5 WORSE" in printed
    assert "MISSED: gap ≤ 1 %" in printed

    file.write_text(json.dumps(result | {"key": "that of an older source"}))
    assert main(["show", "toy"], board) == 1
    assert main(["toy", "--keep"], board) == 0
    assert marker.exists()
    assert main(["other"], board) == 1
    assert "Run `python -m scoreboard optima other`" in capsys.readouterr().out


def test_a_design_is_stopped_at_its_time_limit(board, tmp_path, capsys):
    hasty = replace(board, rows={"toy": replace(board.rows["toy"], minutes=1e-4)}, work=tmp_path)
    assert main([], hasty) == 1
    assert "MISSED: no design within" in capsys.readouterr().out


def test_stored_optima_give_the_gap_of_a_whole_run_and_a_beaten_one_is_flagged(board):
    row, file = board.rows["toy"], board.optima_file("toy")
    whole, setup = dcv.run(row.case, [*row.overrides, "baseline=none"]), setup_of(row)
    reference = optima.load(file, setup.plant, setup.ocp_solver, row.seed)
    tested = evaluate_accurately(whole.policy, reference)
    found = figures(row, tested, optima.notes(file), 0)
    assert found["gap"] == pytest.approx(whole.metrics["policy"]["gap_percent"], abs=1e-5)
    assert not found["beaten"]

    first, *others = reference.best
    wrong = replace(reference, best=(replace(first, costs=1.5 * first.costs), *others))
    flagged = figures(row, replace(tested, reference=wrong), optima.notes(file), 0)
    assert "BEATS 1 of the stored optima" in verdict(row, flagged)
    assert flagged["gap"] == pytest.approx(found["gap"], abs=1e-5)


@pytest.mark.parametrize(
    ("old", "new"), [("+ v.u**2", "+ 1.001 * v.u**2"), ("(-1, 1)", "(-1, 1.1)"), ("-2, 2", "-2, 3")]
)
def test_a_changed_plant_is_noticed(board, tmp_path, old, new):
    (tmp_path / "toy.py").write_text(TOY.replace(old, new))
    setup = setup_of(replace(board.rows["toy"], source=str(tmp_path / "toy.py")))
    with pytest.raises(optima.StaleError, match="has changed"):
        optima.load(board.optima_file("toy"), setup.plant, setup.ocp_solver, 0)


def test_optima_that_a_second_method_contradicts_are_not_stored(board, tmp_path):
    row = replace(board.rows["toy"], exact=lambda scenario: 2 * scenario.x0[0] ** 2)
    with pytest.raises(dcv.DCVError, match="formula disagree"):
        store_optima(row, tmp_path / "toy.npz", tmp_path / "no policy", 1)
    assert not (tmp_path / "toy.npz").exists()


@pytest.mark.parametrize(
    ("change", "misses", "is_worse"),
    [
        ({}, 0, []),
        ({"gap": 0.6}, 0, ["gap"]),
        ({"seconds": 30}, 0, ["seconds"]),
        ({"violation": 1e-5}, 1, ["violation"]),
        ({"gap": None, "above_mpc": None, "failed_runs": 1}, 3, ["gap"]),
        ({"above_mpc": 0.6}, 1, []),
        ({"failed_solves": 1}, 1, []),
    ],
)
def test_each_target_can_be_missed(change, misses, is_worse):
    good = {"gap": 0.5, "above_mpc": 0.1, "violation": 0, "seconds": 10}
    result = good | {"failed_runs": 0, "failed_solves": 0} | change
    assert len(missed(Row("any", 0, gap=1, above_mpc=0.5, all_solved=True), result)) == misses
    assert worse(result, good) == is_worse


def test_the_results_page_shows_the_stored_rows():
    fix = "Run `python -m scoreboard show --store`."
    assert Board().page.read_text("utf-8") == Board().page_text(), fix


def test_every_plant_has_a_row():
    cases = {file.stem for file in ROOT.glob("conf/case/*.yaml")} - {"table"}  # it has no model
    files = {*ROOT.glob("examples/*.py"), *ROOT.glob("scoreboard/plants/*.py")}
    assert cases | set(map(str, files)) <= {row.case for row in ROWS.values()}


@pytest.mark.parametrize("name", ["batch_reactor", "load_step", "toy_multivalued"])
def test_stored_optima_still_fit_their_plants(name):
    setup = setup_of(row := ROWS[name])
    reference = optima.load(Board().optima_file(name), setup.plant, setup.ocp_solver, row.seed)
    scenario, best = reference.scenarios[0], reference.trajectories[0]
    run, _ = dcv.simulate(setup.plant, scenario, lambda k, x: best.u[min(k, best.steps - 1)])
    assert run.cost == pytest.approx(best.cost, rel=1e-4, abs=1e-9)
    assert np.abs(run.x[:-1] - best.x[: run.steps]).max() < 1e-2 * np.abs(best.x).max()
