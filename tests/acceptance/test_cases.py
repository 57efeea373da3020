"""The built-in cases at full size, beyond the scoreboard. Each test prints what it measured."""

import numpy as np
import pytest

from dcvframe.evaluation.performance import evaluate
from dcvframe.evaluation.reference import solve_reference
from dcvframe.execution.workers import Workers
from dcvframe.loop.accurate import run_closed_loop
from dcvframe.policy.policy import changed
from support import build_dataset, reference_table, scenario_from, setup

pytestmark = pytest.mark.acceptance
seeds = pytest.mark.parametrize("seed", [0, 1, 2])


@seeds
def test_williams_otto_has_a_negative_cost(tested, seed):
    assert tested("williams_otto", seed)[0].optimal_costs.max() < 0


@seeds
def test_the_batch_reactor_with_the_filter_and_in_both_forms_without(design, tested, seed):
    tested("batch_reactor", seed)
    implicit, *_ = design("batch_reactor", seed, "safety=none")
    explicit, *_ = design(
        "batch_reactor", seed, "safety=none", "window.forecast=1", "baseline=none"
    )
    k = [scenario.d[0, 0] for scenario in implicit.main.reference.scenarios]
    np.testing.assert_allclose(k, 0.0482 * np.linspace(0.8, 1.2, 10))
    for outcome in (implicit, explicit):
        metrics = outcome.main.metrics()
        assert metrics["mean_cost"] <= 20.25
        assert metrics["violations"]["T_cf"] <= 0.05
        assert metrics["violations"]["final V"] <= 0.005


@seeds
def test_the_obstacle_is_passed_also_from_dead_centre(tested, seed):
    main, policy = tested("obstacle", seed)
    plant, solver = main.plant, setup().ocp_solver
    starts = [scenario_from(plant, p1, 0) for p1 in np.linspace(-2.5, -1.5, 11)]
    reference = solve_reference(plant, solver, starts, training=(), starts=4, workers=Workers())
    centred = evaluate(policy, reference, Workers())
    print("  from p2 = 0:", centred.metrics())
    assert abs(centred.gap) <= 0.005
    assert centred.violation <= 1e-6
    assert {np.sign(run.trajectory.x[20, 1]) for run in main.runs} == {-1, 1}


@pytest.mark.usefixtures("acados")
def test_cstr_with_acados(design):
    assert (
        abs(
            design("cstr", 0, "ocp_solver=acados", "baseline=none", "evaluation.stress=false")[
                0
            ].main.gap
        )
        <= 1e-4
    )


@seeds
def test_a_longer_window_makes_up_for_one_noisy_sensor(design, seed):
    sensors = "sensors.use=[x2]", "sensors.noise={x2:0.002}", "baseline=none", "estimator=none"
    short, long = (design("cstr", seed, *sensors, f"window.length={m}")[0] for m in (1, 3))
    assert long.main.gap < short.main.gap


@seeds
@pytest.mark.parametrize("case", ["cstr", "luus"])
def test_the_gap_on_the_reactors_with_either_online_solver(tested, case, seed):
    main, policy = tested(case, seed)
    newton, plant = setup("online_solver=newton", "workers=1"), main.plant
    policy = changed(policy, solver=newton.online_solver)
    with_newton = evaluate(policy, main.reference, newton.workers)
    table = reference_table(case)[::4]
    costs = [run_closed_loop(plant, policy, scenario_from(plant, *x[:2])).cost for x in table]
    gaps = [main.gap, with_newton.gap, np.mean(costs) / table[:, 2].mean() - 1]
    print("gap in % with grid, with newton, and on the paper's states:", 100 * np.array(gaps))
    assert np.abs(gaps).max() <= 1e-4


def test_the_full_dataset_is_the_same_with_one_or_two_workers():
    one, two = (build_dataset(setup().plant, workers=count) for count in (1, 2))
    assert one.samples.digest == two.samples.digest


@seeds
def test_both_branches_of_the_multivalued_toy(tested, seed):
    _, policy = tested("toy_multivalued", seed)
    xs = np.concatenate([np.linspace(1.1, 10, 1000), np.linspace(-10, -1.1, 1000)])
    roots = [policy.roots([x])[:, 0] for x in xs]
    assert {len(each) for each in roots} == {2}
    error = np.abs(roots - np.sqrt(xs**2 - 1)[:, None] * [-1, 1]).max()
    print("worst error:", error)
    assert error <= 0.05


@seeds
def test_the_jump_of_the_discontinuous_toy(tested, seed):
    _, policy = tested("toy_discontinuous", seed)
    xs = np.sort(np.concatenate([np.linspace(-10, 10, 2001), np.linspace(-0.1, 0.1, 2001)]))
    upwards, downwards = ([policy.step([x]).u[0] for x in order] for order in (xs, xs[::-1]))
    offsets = np.array([upwards, downwards[::-1]]) - 3 * xs
    far = np.abs(offsets - 10 * np.sign(xs))[:, np.abs(xs) >= 0.1].max()
    near = np.abs(np.abs(offsets) - 10).max()
    print("worst error away from the jump, and from either branch:", far, near)
    assert far <= 0.1
    assert near <= 0.3


@seeds
@pytest.mark.parametrize("share", [0.3125, 0.6])
def test_the_global_mode_is_taken_whatever_the_data_favours(design, seed, share):
    outcome, _, result = design("luus_two_modes", seed, f"dataset.local_share={share}")
    samples = result.dataset.samples
    local = len(np.unique(samples.scenario[samples.mode > 0])) / result.dataset.counts.solved
    assert local == pytest.approx(share, abs=0.02)
    assert abs(outcome.main.gap) <= 1e-3
    assert outcome.main.gaps.max() <= 1e-2
    assert outcome.performances["baseline"].gap > 10 * outcome.main.gap
