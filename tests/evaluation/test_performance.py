import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.evaluation.performance import evaluate
from dcvframe.evaluation.reference import solve_reference
from dcvframe.execution.workers import Workers
from support import integrator_plant, linear_dcv, policy_of, setup

ONE_STEP = dcv.Horizon("fixed", steps=1)


def reference(plant, training=()):
    scenarios = dcv.draw_scenarios(plant, 3, "grid", 0, "test")
    solver = setup().ocp_solver
    return solve_reference(
        plant, solver, scenarios, training=training, starts=1, workers=Workers(1)
    )


def metrics(plant, h):
    return evaluate(policy_of(plant, h), reference(plant), Workers(1)).metrics()


@pytest.mark.parametrize("base", [2, -2])
def test_the_gap_is_the_mean_loss_over_the_size_of_the_optimal_cost(base):
    """With u = 0, the starts -1, 0 and 1 lose 1, 0 and 1."""
    plant = integrator_plant(
        horizon=ONE_STEP,
        ode=None,
        next_state=lambda v: {"x": v.x + v.u},
        running_cost=lambda v: base + (v.u - v.x) ** 2,
        constraints=lambda v: {"effort": v.u**2 >= v.x**2 - 1.5},
    )
    found = metrics(plant, linear_dcv([1, 0]))
    assert found["gap_percent"] == pytest.approx(100 / 3)
    assert found["worst_gap_percent"] == pytest.approx(50)
    assert found["first_input_error_percent"] == pytest.approx(100 / 6)
    assert found["steps"]["root"] == sum(found["steps"].values()) == 3


def test_a_run_that_never_ends_is_a_failure_and_leaves_no_gap():
    """u = x + 0.5 drives the start at -1 away from the goal."""
    plant = integrator_plant(
        horizon=dcv.Horizon("free", steps=30, dt=0.25),
        running_cost=lambda v: 1,
        constraints=lambda v: {"speed": v.u <= 1.5},
        stop=lambda v: v.x >= 2,
    )
    found = metrics(plant, linear_dcv([1, -0.5], offset=-0.25))
    assert found["failed_runs"] == 1
    assert found["gap_percent"] == found["mean_cost"] == np.inf
    assert found["violations"] == {"speed": 0.5}


def test_training_scenarios_are_kept_out_of_the_test():
    plant = integrator_plant(horizon=ONE_STEP)
    ends = reference(plant, dcv.draw_scenarios(plant, 4, "grid", 0, "training"))
    assert ([s.x0[0] for s in ends.scenarios], ends.held_out) == ([0], True)
    assert not reference(plant, dcv.draw_scenarios(plant, 5, "grid", 0, "training")).held_out


def test_a_broken_constraint_ranks_below_any_gap():
    plant = integrator_plant(constraints=lambda v: {"effort": v.u >= -0.8})
    good, poor, worse = (
        evaluate(policy_of(plant, linear_dcv([1, gain])), reference(plant), Workers(1))
        for gain in (0.44, 0.05, 0.6)
    )
    assert good.gap < worse.gap < 0.1 < poor.gap
    assert poor.score(1e-6) == 100 * poor.gap
    assert poor.score(1e-6) < good.score(1e-6) < worse.score(1e-6)
    assert good.score(tolerance=0.1) < poor.score(tolerance=0.1)
