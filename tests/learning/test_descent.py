"""Descending the closed-loop cost."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.execution.workers import Workers
from dcvframe.learning import validation
from dcvframe.learning.descent import Descent
from dcvframe.learning.feasibility import hopeless
from dcvframe.learning.prices import GUARDED, Prices
from dcvframe.loop.step import Penalty
from dcvframe.report.verdict import notes
from dcvframe.safety.constraint_rows import steep_soft_rows
from dcvframe_plugins.models.settings import _with_more_units
from support import QUICK, integrator_plant, linear_quadratic, scenario_from, setup


def test_it_mends_a_badly_fitted_policy_and_its_baseline_with_no_further_solve():
    poor = ["model.epochs=1", "refinement.tuning=true", "refinement.target_gap=0.5"]
    metrics = dcv.run(linear_quadratic(), [*QUICK, *poor]).metrics
    found = metrics["validation"]
    assert min(found["score_by_round"].values()) > 2 * found["score"]
    assert found["tuning_steps"] > 0
    assert metrics["policy"]["gap_percent"] < 1
    assert 0 <= metrics["test"]["simulation_error_percent"] < 1e-6
    apart = metrics | {"test": metrics["test"] | {"simulation_error_percent": 2.0}}
    assert ["differs by 2.00 %" in " ".join(notes(m)) for m in (metrics, apart)] == [False, True]
    assert metrics["baseline"]["gap_percent"] == pytest.approx(metrics["policy"]["gap_percent"])


def test_a_terminal_limit_that_no_filter_guards_is_kept_and_is_ranked_alike_in_any_unit():
    """The least effort to end above 1 is (1 − x)², at a constant input."""

    def designed(unit, *more):
        plant = integrator_plant(
            states=[dcv.State("x", initial=(-0.5, 0.5))],
            horizon=dcv.Horizon("fixed", steps=5, dt=0.2),
            running_cost=lambda v: v.u**2,
            terminal_constraints=lambda v: {"far": unit * v.x >= unit},
        )
        more += "model.epochs=5", "refinement.target_gap=1", "evaluation.scenarios=64"
        return dcv.run(plant, [*QUICK, *more, "baseline=none"]).metrics

    small, large = designed(2**-7), designed(2**7, "refinement.tuning=true")
    first = [each["validation"]["moves"][0]["scaled_violation"] for each in (small, large)]
    assert first[0] > 0
    assert first[0] == pytest.approx(first[1], rel=1e-2)
    assert large["policy"]["worst_violation"] == 0
    assert 0 < large["policy"]["gap_percent"] < 1


@pytest.mark.parametrize(("broken", "price"), [(12, 4), (24, 200)])
def test_a_price_passes_its_ceiling_only_while_most_runs_break_the_limit(broken, price):
    z = ca.SX.sym("z")
    penalty = Penalty(ca.Function("rows", [z], [z]), ca.Function("final", [z], [ca.SX(0, 1)]))
    prices = Prices(integrator_plant(), penalty, 1.0, GUARDED, 0)
    totals = np.zeros(32, [("highest", float, 2), ("steepness", float)])
    totals["highest"][:broken] = 0.01
    for _ in range(500):
        prices.adapt(totals, 1)
    assert prices.factors == [price]


def test_a_network_with_more_units_is_the_same_function():
    rng = np.random.default_rng(0)
    shapes = (4, 3), (5, 4), (2, 5)
    weights, biases = zip(
        *((rng.normal(size=e), rng.normal(size=e[0])) for e in shapes), strict=True
    )
    narrow = dcv.Network(weights, biases, rng.normal(size=(2, 3)), "tanh")
    wide, z = _with_more_units(narrow, 9, rng), rng.normal(size=(6, 3))
    assert [each.shape for each in wide.weights] == [(9, 3), (9, 9), (2, 9)]
    assert wide.output(z) == pytest.approx(narrow.output(z))


def test_starts_that_no_input_can_save_are_found_by_their_depth():
    """In one second the state falls by at most 2, so a start above 3 ends above 1."""
    plant = integrator_plant(
        horizon=dcv.Horizon("fixed", steps=4, dt=0.25),
        terminal_constraints=lambda v: {"low": v.x <= 1},
    )
    starts = np.random.default_rng(0).uniform(0, 4, 40)
    scenarios, depths = [scenario_from(plant, x) for x in starts], (starts - 1).clip(0)
    found = hopeless(plant, setup().ocp_solver, scenarios, depths, Workers())
    np.testing.assert_array_equal(found, starts > 3)


def test_a_limit_that_is_broken_only_in_a_corner_is_found_before_the_design_ends(monkeypatch):
    """Only one start in 800 needs any input, and no solved one is there."""
    plant = integrator_plant(
        states=[dcv.State(name, initial=(-1, 1)) for name in "xw"],
        horizon=dcv.Horizon("fixed", steps=2, dt=0.5),
        ode=lambda v: {"x": v.u, "w": 0},
        running_cost=lambda v: 1 + v.u**2,
        terminal_constraints=lambda v: {"above": v.x + v.w >= -1.9},
    )
    monkeypatch.setattr(validation, "_MORE_RUNS", 1)
    more = "refinement.tuning=true", "refinement.target_gap=1", "baseline=none", "safety=none"
    result = dcv.run(plant, [*QUICK, *more, "dataset.perturbations=0"])
    first, further, *_, last = result.metrics["validation"]["moves"]
    assert (first["scaled_violation"], last["scaled_violation"]) == (0, 0)
    assert further["move"] == "further runs"
    assert further["scaled_violation"] > 0
    x = -1
    for _ in range(2):
        x += 0.5 * result.policy.step([x, -1]).u[0]
    assert x >= -0.9


def test_a_descent_on_whole_runs_that_ruins_a_fair_law_is_followed_by_short_runs(monkeypatch):
    astray = []

    def ruined_once(descent, policy, prices, stage, trainer):
        astray.append(stage.is_astray)
        if len(astray) > 1:
            raise KeyboardInterrupt
        law = policy.law
        return dcv.Policy(law.with_weights({n: 0 * w for n, w in law.weights.items()})), prices

    monkeypatch.setattr(Descent, "descended", ruined_once)
    more = "model.epochs=3", "refinement.tuning=true", "refinement.target_gap=0.02", "baseline=none"
    metrics = dcv.run(integrator_plant(), [*QUICK, *more]).metrics
    assert astray == [False, True]
    assert [each["kept"] for each in metrics["validation"]["moves"]] == [True, False]


def test_whole_runs_start_afresh_once_short_ones_gain_no_more(monkeypatch):
    stages, descended = [], Descent.descended

    def scripted(descent, policy, prices, stage, trainer):
        """Whole runs ruin the law, and short ones gain only the first time."""
        stages.append((stage.is_astray, stage.iterations))
        if len(stages) == 2:
            return descended(descent, policy, prices, replace(stage, is_astray=False), trainer)
        if len(stages) == 4:
            raise KeyboardInterrupt
        weights = {name: stage.is_astray * each for name, each in policy.law.weights.items()}
        return dcv.Policy(policy.law.with_weights(weights)), prices

    monkeypatch.setattr(Descent, "descended", scripted)
    more = "model.epochs=3", "refinement.tuning=true", "refinement.target_gap=0", "baseline=none"
    dcv.run(integrator_plant(), [*QUICK, *more])
    assert stages == [(False, 400), (True, 400), (True, 1200), (False, 400)]


@pytest.mark.parametrize(("weight", "top", "steep"), [(1e3, 1, 1), (0.1, 1, 0), (1e3, 0.5, 0)])
def test_a_soft_limit_acts_as_a_hard_one_if_it_is_dear_and_the_optima_keep_it(weight, top, steep):
    plant = integrator_plant(constraints=lambda v: {"top": dcv.Soft(v.x <= top, weight=weight)})
    z = np.linspace(-1, 1, 9)[:, None]
    rows = steep_soft_rows(plant, z, 0 * z, cost=1.0)
    assert rows(0, 0, 1.5).full().ravel().tolist() == [0.25] * steep
