"""Descending the closed-loop cost, and keeping to a budget."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.execution.budget import Budget
from dcvframe.learning.loop_gradients import Loop
from dcvframe.report.verdict import notes
from support import QUICK, integrator_plant, linear_quadratic


def test_the_loops_cost_is_the_simulated_one_and_its_gradient_that_of_differences():
    plant = dcv.Plant(
        "swing",
        states=[dcv.State("angle", initial=(-3, 3)), dcv.State("speed", initial=(-1, 1))],
        inputs=[dcv.Input("u", bounds=(-1, 2))],
        disturbances=[dcv.Disturbance("d", values=(-0.2, 0.2), measured=True)],
        horizon=dcv.Horizon("fixed", steps=6, dt=0.1),
        ode=lambda v: {"angle": v.speed, "speed": v.u + v.d - ca.sin(v.angle)},
        running_cost=lambda v: v.u**2 - ca.cos(v.angle),
        terminal_cost=lambda v: v.speed**2,
        constraints=lambda v: {"speed": v.speed <= 0.3},
    )
    rng, window = np.random.default_rng(0), dcv.Window.of(plant)
    windows, u = rng.uniform(-9, 9, (20, window.size)), rng.uniform(-1, 2, (20, 1))
    features, scenarios = (
        dcv.Features.fit(plant, window, u, windows),
        dcv.draw_scenarios(plant, 8, "random", 0, "test"),
    )
    weights = rng.normal(size=(4, 5)), rng.normal(size=(1, 4)) / 2
    law = dcv.Network(weights, (rng.normal(size=4), np.zeros(1)), np.zeros((1, 5)))
    free, loop = (Loop(plant, features, windows[:, :3], u, penalty, 0.1, {}) for penalty in (0, 5))
    table = loop.table(scenarios)

    def simulated(scenario):
        def control(step, x):
            seen = features.context(np.array([*x, *scenario.d[step], step]))
            return features.input_scaling.unscale(law.output(seen).clip(-1, 1))

        return dcv.simulate(plant, scenario, control)[0].cost

    assert free.costs(law, *table) == pytest.approx(list(map(simulated, scenarios)), abs=1e-4)
    assert loop.costs(law, *table).sum() > free.costs(law, *table).sum()
    narrow, wide = (
        Loop(plant, features, windows[:, :3], u, 5, 1, {0: back_off}).costs(law, *table).sum()
        for back_off in (0.01, 5)
    )
    assert narrow > wide == pytest.approx(loop.costs(law, *table).sum())  # only it gets room
    change = rng.normal(size=(4, 6))
    above, below = (
        replace(
            law,
            weights=(weights[0] + e * change[:, :5], weights[1]),
            biases=(law.biases[0] + e * change[:, 5], law.biases[1]),
        )
        for e in (1e-6, -1e-6)
    )
    slope = (loop.costs(above, *table) - loop.costs(below, *table)).mean() / 2e-6
    assert np.sum(loop.gradient(law, *table)[0] * change) == pytest.approx(slope, rel=1e-5)


def test_tuning_mends_a_badly_fitted_policy_and_its_baseline():
    poor = ["model.epochs=1", "refinement.rounds=1", "refinement.target_gap=0.5"]
    metrics = dcv.run(linear_quadratic(), [*QUICK, *poor]).metrics
    validation = metrics["validation"]
    assert min(validation["score_by_round"].values()) > 2 * validation["score"]
    assert validation["tuning_steps"] > 0
    assert metrics["policy"]["gap_percent"] < 1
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
