"""The reported gap against the loss that algebra gives."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg

import dcvframe as dcv
from dcvframe import Horizon, Input, State
from dcvframe.evaluation.end_state import continued
from dcvframe.evaluation.outcome import assess
from dcvframe.evaluation.performance import BROKEN, evaluate
from dcvframe.evaluation.reference import solve_reference
from dcvframe.execution.workers import Workers
from dcvframe.report.findings import fitness
from dcvframe.report.grades import Fitness
from dcvframe.report.verdict import notes, verdict
from support import (
    integrator_plant,
    linear_dcv,
    own_plant,
    policy_of,
    scenario_from,
    setup,
    unscaled_features,
)

LIMIT = 40.0


def reference_of(plant, count=3, solver=None, starts=1):
    scenarios = dcv.draw_scenarios(plant, count, "random", 0, "test")
    solver = solver or setup().ocp_solver
    return solve_reference(plant, solver, scenarios, training=(), starts=starts, workers=Workers())


def affine_policy(plant, gain, offset):
    """u = gain @ x + offset."""
    centre, radius = plant.input_bounds.mean(), np.ptp(plant.input_bounds) / 2
    blank = [0] * (dcv.Window.of(plant).max_age > 0)
    h = linear_dcv([1, *(-np.ravel(gain) / radius), *blank], (centre - offset) / radius)
    features = unscaled_features(plant)
    wide = dataclasses.replace(features.window_scaling, radius=1e3 * features.window_scaling.radius)
    return policy_of(plant, h, dataclasses.replace(features, coverage=wide))


def metrics_of(plant, policy, *overrides, **options):
    settings = setup("evaluation.stress=false", *overrides).evaluation
    return assess(
        {"policy": policy}, reference_of(plant, **options), plant, settings, Workers()
    ).metrics


@pytest.mark.parametrize("economic", [False, True])
@pytest.mark.parametrize("kind", ["fixed", "infinite"])
@pytest.mark.parametrize("seed", range(6))
def test_random_linear_quadratic_plants_with_policies_that_are_off(seed, kind, economic):
    """With z = (x, 1), each step loses H (u - K z)², where K and H are the Riccati recursion's."""
    rng, n, steps = np.random.default_rng(seed), 1 + seed % 3, 24
    a, b = rng.normal(size=(n, n)), rng.normal(size=(n, 1))
    a *= rng.uniform(0.5, 0.8 if n > 1 else 1.2) / np.abs(np.linalg.eigvals(a)).max()
    b /= np.linalg.norm(b)
    weights, prices = rng.uniform(0.5, 2, n + 1), economic * rng.normal(size=n + 1)
    names = "abc"[:n]

    def column(v):
        return np.array([v[name] for name in (*names, "u")])

    plant = dcv.Plant(
        "random",
        states=[State(name, initial=(-1, 1)) for name in names],
        inputs=[Input("u", bounds=(-LIMIT, LIMIT))],
        horizon=Horizon(kind, steps=steps),
        next_state=lambda v: dict(zip(names, np.hstack([a, b]) @ column(v), strict=True)),
        running_cost=lambda v: weights @ column(v) ** 2 + prices @ column(v),
    )
    a_z, b_z = scipy.linalg.block_diag(a, 1), np.vstack([b, [0]])
    q = np.diag([*weights[:n], 0.0])
    q[n, :n] = q[:n, n] = prices[:n] / 2
    cross, value, laws = np.eye(1, n + 1, n) * prices[n] / 2, np.zeros((n + 1, n + 1)), []
    for _ in range(steps if kind == "fixed" else 1000):
        curvature = (weights[n] + b_z.T @ value @ b_z).item()
        gain = -(b_z.T @ value @ a_z + cross) / curvature
        value = q + a_z.T @ value @ a_z - curvature * gain.T @ gain
        laws.insert(0, (gain[0], curvature))
    wrong = laws[0][0] + rng.uniform(-0.1, 0.1, n + 1)

    reference = reference_of(plant)
    losses, sizes = [], []
    for scenario in reference.scenarios:
        z = best = np.append(scenario.x0, 1)
        for gain, curvature in laws[:steps]:
            losses.append(curvature * ((wrong - gain) @ z) ** 2)
            point = np.append(best[:n], gain @ best)
            sizes.append(abs(weights @ point**2 + prices @ point))
            z, best = (a_z + b_z * wrong) @ z, (a_z + b_z * gain) @ best
    found = evaluate(affine_policy(plant, wrong[:n], wrong[n]), reference, Workers())
    assert found.gap == pytest.approx(sum(losses) / sum(sizes), rel=2e-3)


def stock(**changes):
    """At rest it earns u - u², so u = 0.5 is best, and any other u loses (u - 0.5)²."""
    parts = {
        "states": [State("x", initial=0.5)],
        "inputs": [Input("u", bounds=(0, 1))],
        "horizon": Horizon("infinite", steps=24, dt=0.5),
        "ode": lambda v: {"x": v.u - v.x},
        "running_cost": lambda v: v.u**2 - v.x,
    }
    return integrator_plant(**parts | changes)


@pytest.mark.parametrize("u", [0.3, 0.5, 0.6])
@pytest.mark.parametrize("extra", ["", "totaliser", "terminal cost"])
def test_stock_that_is_used_up_or_left_over_has_its_price(u, extra):
    changes = {
        "totaliser": {
            "states": [State("x", initial=0.5), State("total", initial=0)],
            "ode": lambda v: {"x": v.u - v.x, "total": v.x},
        },
        "terminal cost": {"terminal_cost": lambda v: 3 + v.x},
    }
    plant = stock(**changes.get(extra, {}))
    policy = affine_policy(plant, np.zeros(len(plant.states)), u)
    gap = evaluate(policy, reference_of(plant, 1), Workers()).gap
    assert gap == pytest.approx((u - 0.5) ** 2 / 0.25, abs=1e-5)


def test_a_pendulum_that_ends_upright_a_turn_from_the_optimum_is_priced_as_by_lqr():
    plant = integrator_plant(
        states=[State("x", initial=3), State("v", initial=0)],
        inputs=[Input("u", bounds=(-1, 1))],
        horizon=Horizon("infinite", steps=24, dt=0.25),
        ode=lambda v: {"x": v.v, "v": v.u + 4 * np.sin(v.x)},
        running_cost=lambda v: 1 - np.cos(v.x) + 0.05 * v.u**2,
    )
    run, optimum = (
        dcv.Trajectory(np.arange(n + 1) / 4, np.tile([x, 0], (n + 1, 1)), np.zeros((n, 1)), costs)
        for x, n, costs in [(2 * np.pi + 0.01, 24, np.zeros(24)), (0.0, 48, np.eye(48)[0])]
    )
    whole = continued(plant, setup().ocp_solver, scenario_from(plant, 3, 0), run, optimum)
    value = scipy.linalg.solve_continuous_are([[0, 1], [4, 0]], [[0], [1]], np.diag([0.5, 0]), 0.05)
    assert whole.cost == pytest.approx(value[0, 0] * 0.01**2, rel=0.1)


def test_a_run_that_ends_where_a_violation_must_follow_is_charged_with_it():
    plant = integrator_plant(
        states=[State("x", initial=0, bounds=(-9, 1.9)), State("speed", initial=0)],
        inputs=[Input("u", bounds=(-0.2, 0.2))],
        horizon=Horizon("infinite", steps=6),
        ode=lambda v: {"x": v.speed, "speed": v.u},
        running_cost=lambda v: (v.x - 1) ** 2,
    )
    [run] = evaluate(affine_policy(plant, [0, 0], 0.1), reference_of(plant, 1), Workers()).runs
    assert run.trajectory.x[-1, 0] == pytest.approx(1.8)
    assert run.violation > 0.5


def test_an_input_that_the_plant_cannot_take_is_clipped_and_named():
    def plant(top):
        return stock(
            inputs=[Input("u", bounds=(0, top))],
            horizon=Horizon("fixed", steps=6),
            running_cost=lambda v: (v.x - 1) ** 2,
        )

    metrics = metrics_of(plant(0.6), affine_policy(plant(2), [0], 1), count=1)
    assert metrics["policy"]["gap_percent"] == pytest.approx(0, abs=1e-3)
    assert metrics["policy"]["clipped_steps"] == 6
    assert "outside the plant's bounds" in " ".join(verdict(metrics))


def test_bounds_far_too_wide_hide_no_gap_and_are_named():
    narrow, wide = (integrator_plant(inputs=[Input("u", bounds=(-b, b))]) for b in (9, 1e5))
    one, other = (metrics_of(each, affine_policy(each, [-1], 2)) for each in (narrow, wide))
    assert other["policy"]["gap_percent"] == pytest.approx(one["policy"]["gap_percent"], rel=1e-3)
    assert other["optimum"]["mean_cost"] == pytest.approx(one["optimum"]["mean_cost"])
    assert verdict(other)[0].startswith("NOT FIT TO USE")
    assert ["bounds of 'u'" in " ".join(verdict(each)) for each in (one, other)] == [False, True]


def two_valleys(**changes):
    """Start 0 leads to the valley near u = -1, and the lower one is near u = 1."""
    return integrator_plant(
        horizon=Horizon("fixed", steps=2),
        ode=None,
        next_state=lambda v: {"x": v.x},
        running_cost=lambda v: 2 + 9 * (v.u**2 - 1) ** 2 - v.u / 9,
        **changes,
    )


def test_a_run_that_beats_the_optimum_corrects_it():
    plant = two_valleys()
    metrics = metrics_of(plant, affine_policy(plant, [0], 1.02))
    least = min(2 + 9 * (u**2 - 1) ** 2 - u / 9 for u in np.linspace(1, 1.01, 1001))
    assert metrics["optimum"]["mean_cost"] == pytest.approx(2 * least)
    assert metrics["policy"]["gap_percent"] > 0.5
    assert "In 3 test scenarios a controller did better" in " ".join(notes(metrics))


def test_a_run_that_gains_by_breaking_a_constraint_corrects_nothing():
    plant = two_valleys(constraints=lambda v: {"top": v.u <= 0})
    metrics = metrics_of(plant, affine_policy(plant, [0], 1))
    assert metrics["test"]["corrected"] == 0
    assert metrics["policy"]["gap_percent"] < -5
    finding = "it BROKE 'top' by up to 1.00 in test scenario 0"
    assert verdict(metrics)[0] == f"NOT FIT TO USE. The worst finding: {finding}."


class GivesUp(dcv.OCPSolver):
    def solve(self, plant, scenario, guess):
        if scenario.x0[0] < 0 and not guess.close:
            return dcv.Solution(dcv.SolveStatus.FAILED, message="no")
        return setup().ocp_solver.solve(plant, scenario, guess)


def test_a_scenario_that_the_solver_dropped_counts_if_the_policy_shows_it_feasible():
    plant = integrator_plant()
    assert reference_of(plant, 6, GivesUp()).counts.failed > 0
    dropped, whole = (
        metrics_of(plant, affine_policy(plant, [-0.5], 0), count=6, solver=each)
        for each in (GivesUp(), None)
    )
    assert (dropped["test"]["solved"], dropped["test"]["failed"]) == (6, 0)
    assert dropped["policy"]["gap_percent"] == pytest.approx(whole["policy"]["gap_percent"])


def test_an_input_that_chatters_shows_in_the_verdict():
    plant = integrator_plant(states=[State("x", initial=0.25)], running_cost=lambda v: v.x**2)
    metrics = metrics_of(plant, affine_policy(plant, [-8], 0), count=1)  # u = ∓2 for ever
    assert metrics["policy"]["input_travel"]["u"] == pytest.approx(29, rel=1e-3)
    assert "moves 'u' far more than the optimum" in " ".join(verdict(metrics))
    assert "'u' travels 29.0 times its range" in " ".join(verdict(metrics))


def test_the_verdict_opens_with_the_worst_stress_result():
    plant = integrator_plant(states=[State("x", initial=(-0.1, 0.1))])
    metrics = metrics_of(plant, affine_policy(plant, [-0.887], 0), "evaluation.stress=true")
    worst = max(each["gap_percent"] for each in metrics["stress"].values())
    assert metrics["policy"]["gap_percent"] < 0.01
    assert verdict(metrics)[0].startswith(
        f"USE WITH CARE. The worst finding: it loses {worst:.0f} % when inputs have an offset of +2"
    )
    assert "Choosing and troubleshooting" in verdict(metrics)[-1]
    metrics["stress"]["none"]["gap_percent"] = 14.5
    assert verdict(metrics)[0].endswith("(14.5 % as designed, on the same scenarios).")
    metrics["stress"]["faster"] |= {"failed_runs": 2, "gap_percent": None}
    assert verdict(metrics)[0].startswith(
        "NOT FIT TO USE. The worst finding: it FAILED in 2 stress"
    )
    assert verdict(metrics | {"stress": None})[0].startswith("FIT TO USE")


def test_an_optimum_that_never_rests_gets_its_second_horizon_with_no_policy_to_guess_it():
    plant = own_plant("race_car")
    assert [each.steps for each in reference_of(plant).best] == [2 * plant.horizon.steps] * 3


@pytest.mark.parametrize(("score", "is_fit"), [(0.5, True), (2 * BROKEN, False), (None, False)])
def test_a_design_that_is_interrupted_before_its_limits_hold_is_not_fit(score, is_fit):
    plant = two_valleys()
    metrics = metrics_of(plant, affine_policy(plant, [0], 1))
    metrics = {**metrics, "validation": {"moves": [{}], "score": score}}
    assert fitness(metrics) is not Fitness.UNFIT
    assert (fitness({**metrics, "interrupted": True}) is not Fitness.UNFIT) == is_fit
