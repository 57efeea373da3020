"""The loop of moves: what it keeps, when it ends, and what it says of that."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.evaluation.performance import Performance
from dcvframe.execution.budget import Budget
from dcvframe.learning import structure
from dcvframe.learning.descent import Descent
from dcvframe.learning.improvement import rehearsal_pays
from dcvframe.learning.more_solves import MoreSolves
from dcvframe.learning.regret import Costs, rare_loss
from dcvframe.learning.validation import Rank, Validation
from dcvframe.report.verdict import notes, verdict
from support import QUICK, ROOT, integrator_plant, linear_quadratic, riccati


def test_more_solves_mend_a_policy_from_too_little_data():
    thin = ["dataset.scenarios=2", "dataset.perturbations=0", "model.epochs=6", "dataset.tail=0.5"]
    result = dcv.run(
        linear_quadratic(), [*QUICK, *thin, "refinement.rounds=3", "refinement.target_gap=0.05"]
    )
    validation, samples = result.metrics["validation"], result.dataset.samples
    assert validation["score_by_round"]["0"] > 0.05 >= validation["score"]
    assert result.metrics["policy"]["gap_percent"] < 0.1
    assert max(len(each.u) for each in result.dataset.recordings if not each.optimal_from) == 30
    np.testing.assert_allclose(samples.u, -samples.windows @ riccati()[1].T, atol=0.02)


@pytest.mark.parametrize("estimator", ["auto", "none"])
def test_no_rounds_are_spent_on_a_gap_that_no_controller_can_close(estimator):
    plant = integrator_plant(
        disturbances=[dcv.Disturbance("d", values=(-1, 1), varying=True)],
        horizon=dcv.Horizon("infinite", steps=12, dt=0.5),
        ode=lambda v: {"x": v.u + v.d},
    )
    more = "refinement.rounds=10", "evaluation.mpc=true", "model.epochs=10", "baseline=none"
    metrics = dcv.run(plant, [*QUICK, *more, f"estimator={estimator}"]).metrics
    validation, lines = metrics["validation"], verdict(metrics)
    assert metrics["mpc"]["gap_percent"] > 10
    if estimator == "auto":
        assert (validation["reached"], validation["rounds"]) == (True, 0)
        assert lines[0].startswith("USE WITH CARE")
        assert "where MPC with the same estimator loses" in " ".join(lines)
    else:
        assert not validation["reached"]
        assert validation["rounds"] < 10
        [missed] = (line for line in lines if "was missed" in line)
        assert "cannot measure" in missed


def test_a_loss_in_scenarios_that_mpc_has_not_run_is_not_called_attainable(monkeypatch):
    found = []

    def compared(validation, policy, trial):
        runs = list(trial.performance.runs)
        validation._mpc = Performance(validation.reference.first(2), tuple(runs[:2]))
        whole = runs[-1].whole
        runs[-1] = replace(runs[-1], continued=replace(whole, costs=whole.costs + 1e4))
        ruined = replace(trial, performance=replace(trial.performance, runs=tuple(runs)))
        for each in ruined, trial:
            validation.adjust_attainable(each)
            found.append(validation.rank(each).excess)

    monkeypatch.setattr(Validation, "compare_with_mpc", compared)
    plant = integrator_plant(measurements=[dcv.Measurement("x", noise=0.2)])
    dcv.run(plant, [*QUICK, "refinement.target_gap=0", "refinement.rounds=0", "baseline=none"])
    assert found[0] > 1e4 > 100 > found[1]


POOR = "model.epochs=1", "refinement.rounds=3", "refinement.target_gap=0", "evaluation.stress=true"


def test_ctrl_c_ends_with_the_best_policy_so_far_and_its_test(monkeypatch, tmp_path):
    make, on_disk = MoreSolves.make, []

    def interrupted(move):
        on_disk.append(dcv.load_policy(tmp_path / "out/policy").step([0.5]).u)
        if len(on_disk) == 2:
            raise KeyboardInterrupt
        return make(move)

    monkeypatch.setattr(MoreSolves, "make", interrupted)
    result = dcv.run(integrator_plant(), [*QUICK, *POOR, "hydra.run.dir=out"])
    metrics = result.metrics
    assert [each["kept"] for each in metrics["validation"]["moves"]] == [True, True]
    assert on_disk[0] != on_disk[1]
    assert dcv.load_policy(result.folder / "policy").step([0.5]).u == on_disk[1]
    assert (metrics["interrupted"], metrics["stress"], result.baseline) == (True, None, None)
    assert metrics["test"]["solved"] == 6
    assert "since it was interrupted" in " ".join(verdict(metrics))
    assert "the validation gap is" in (result.folder / "progress.log").read_text()


def test_one_seed_gives_one_design_and_one_count_of_work_from_any_workers_or_the_cache():
    first, *others = (
        dcv.run(integrator_plant(), [*QUICK, *POOR[:3], "baseline=none", *each]).metrics
        for each in (["cache=false"], ["workers=2"], [])
    )
    assert len(first["validation"]["moves"]) > 1
    assert all(each["validation"] == first["validation"] for each in others)


def test_a_filter_that_only_just_misses_its_limit_backs_off_further(monkeypatch):
    designed = structure.design_guard

    def short(*arguments):
        guard = designed(*arguments)
        return replace(guard, margins=guard.margins - 1e-3)

    monkeypatch.setattr(structure, "design_guard", short)
    plant = integrator_plant(
        running_cost=lambda v: (v.x - 3) ** 2 + v.u**2, constraints=lambda v: {"top": v.x <= 1}
    )
    metrics = dcv.run(plant, [*QUICK, "refinement.target_gap=1"]).metrics
    first, *_, last = metrics["validation"]["moves"]
    assert first["scaled_violation"] > 0
    assert (last["move"], last["kept"]) == ("more back-off", True)
    assert metrics["policy"]["worst_violation"] == metrics["baseline"]["worst_violation"] == 0


def test_of_two_optima_that_tie_one_is_learned_in_closed_form():
    """Either well is as good, from the hump between them."""
    plant = integrator_plant(
        states=[dcv.State("x", initial=0), dcv.State("other", initial=(0, 1))],
        ode=lambda v: {"x": v.u, "other": -v.other},
        running_cost=lambda v: (v.x**2 - 1) ** 2 + 0.1 * v.u**2 + v.other**2,
    )
    result = dcv.run(plant, [*QUICK, "dataset.starts=4", "baseline=none"])
    assert result.dataset.samples.mode.any()
    assert Descent.takes(result.policy)
    assert result.metrics["policy"]["gap_percent"] < 1


def test_every_automatic_decision_is_on_its_page():
    source = "".join(
        f.read_text() for d in ("dcvframe", "plugins") for f in (ROOT / d).rglob("*.py")
    )
    topics = set(re.findall(r'(?:decided|budget\.count|best\("\w+",)[( ]\s*f?"([^"]+)"', source))
    listed = set(re.findall(r"^\| `(.+?)`", (ROOT / "docs/decisions.md").read_text(), re.MULTILINE))
    assert {re.sub(r"{.*}", "NAME", each) for each in topics} == listed


def test_a_budget_fits_counts_to_the_time_left():
    budget = Budget(10)
    budget.solve_seconds = 2
    assert budget.count("scenarios", 100, 8, 60, 3) == 10
    assert budget.count("others", 100, 8, 1, 3) == 8
    assert budget.allows("a round", "design", solves=100)
    assert not budget.allows("MPC", "test", solves=300)
    assert budget.cuts == ["90 scenarios", "92 others", "MPC"]
    assert Budget().allows("anything", "test", seconds=1e9)


def test_a_run_without_time_still_ends_with_a_tested_policy_and_says_what_it_left_out():
    more = (
        "budget=1e-6",
        "evaluation.scenarios=64",
        "dataset.scenarios=null",
        "refinement.tuning=true",
    )
    metrics = dcv.run(integrator_plant(), [*QUICK, *POOR, *more]).metrics
    assert (metrics["dataset"]["solved"], metrics["test"]["solved"]) == (12, 8)
    assert np.isfinite(metrics["policy"]["gap_percent"])
    assert "training scenarios, more solves, tuning, the baseline" in " ".join(notes(metrics))


@pytest.mark.parametrize(("dearest", "points"), [(20, 0), (43, 10)])
def test_only_an_unsolved_run_far_beyond_every_optimum_adds_to_the_gap(dearest, points):
    solved = SimpleNamespace(optimal_costs=np.array([1.0, 3.0]), typical_cost=2.0)
    costs = Costs(solved.optimal_costs, np.append(np.full(99, 2.0), dearest))
    assert rare_loss(costs, costs, solved) == pytest.approx(points)


def test_many_runs_rank_two_laws_rightly_where_the_few_solved_ones_mislead():
    """One law takes a wrong branch in 1 % of the runs; the other in 5 %, but in no solved one."""
    solved = SimpleNamespace(optimal_costs=np.ones(10), typical_cost=1.0)
    good, poor = (Costs(np.ones(10), np.ones(1000)) for _ in range(2))
    good.solved[0] = good.others[:10] = poor.others[10:60] = 2.1
    good.others[-1] = np.nan  # a run that breaks a limit may be cheap, and shows nothing
    least = good.least(poor)
    assert rare_loss(good, least, solved) == pytest.approx(1 - 10)
    assert rare_loss(poor, least, solved) == pytest.approx(5)


@pytest.mark.parametrize(
    ("attainable", "violation", "excess", "pays"),
    [
        (1, 0, 8, True),
        (1, 0, 0.5, False),
        (None, 0, 20, False),
        (1, 1, 8, False),
        (None, 1, 20, True),
    ],
)
def test_descent_with_the_state_measured_goes_on_only_while_the_law_is_known_to_be_at_fault(
    attainable, violation, excess, pays
):
    validation = SimpleNamespace(attainable=attainable, room=0)
    assert rehearsal_pays(Rank(0, 0, 50), Rank(0, violation, excess), validation) == pays
    assert not rehearsal_pays(Rank(0, 0, 1.1 * excess), Rank(0, violation, excess), validation)
