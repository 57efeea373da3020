"""Descending the closed-loop cost, and keeping to a budget."""

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.execution.budget import Budget
from dcvframe.report.verdict import notes
from support import QUICK, integrator_plant, linear_quadratic


def test_tuning_mends_a_badly_fitted_policy_and_its_baseline():
    poor = ["model.epochs=1", "refinement.rounds=1", "refinement.target_gap=0.5"]
    metrics = dcv.run(linear_quadratic(), [*QUICK, *poor]).metrics
    validation = metrics["validation"]
    assert min(validation["score_by_round"].values()) > 2 * validation["score"]
    assert validation["tuning_steps"] > 0
    assert metrics["policy"]["gap_percent"] < 1
    assert 0 <= metrics["test"]["simulation_error_percent"] < 1e-6
    apart = metrics | {"test": metrics["test"] | {"simulation_error_percent": 2.0}}
    assert ["differs by 2.00 %" in " ".join(notes(m)) for m in (metrics, apart)] == [False, True]
    assert metrics["baseline"]["gap_percent"] == pytest.approx(metrics["policy"]["gap_percent"])


def test_a_budget_fits_counts_to_the_time_left():
    budget = Budget(10)
    budget.solve_seconds = 2
    assert budget.count("scenarios", 100, 8, 60, 3) == 10
    assert budget.count("others", 100, 8, 1, 3) == 8
    assert budget.allows("a round", "design", solves=100)
    assert not budget.allows("MPC", "test", solves=300)
    assert budget.cuts == ["90 scenarios", "92 others", "MPC"]
    assert Budget().allows("anything", "design", seconds=1e9)


def test_a_run_without_time_still_ends_with_a_tested_policy_and_says_what_it_left_out():
    more = "budget=1e-6", "evaluation.scenarios=64", "evaluation.stress=true", "refinement.rounds=3"
    metrics = dcv.run(integrator_plant(), [*QUICK, *more]).metrics
    assert (metrics["dataset"]["solved"], metrics["test"]["solved"]) == (16, 8)
    assert np.isfinite(metrics["policy"]["gap_percent"])
    assert "8 training scenarios, rounds of refinement, tuning, the baseline" in " ".join(
        notes(metrics)
    )
