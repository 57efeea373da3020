"""Descent where the gradient of a whole run explodes."""

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.learning.short_runs import EXPLODES, along_the_optima, growth
from dcvframe.loop.batch import ClosedLoop
from dcvframe.loop.step import Objective
from support import integrator_plant, linear_dcv, policy_of, scenario_from

STEPS = 20


def logistic(**changes):
    return integrator_plant(
        states=[dcv.State("x", initial=(0.1, 0.9))],
        inputs=[dcv.Input("u", bounds=(-1, 1))],
        horizon=dcv.Horizon("infinite", steps=STEPS),
        ode=None,
        next_state=lambda v: {"x": (3 + v.u) * v.x * (1 - v.x)},
        running_cost=lambda v: v.x,
        **changes,
    )


def held_at(u):
    """The map is stable for −0.5, and chaotic for 0.95."""
    law = policy_of(plant := logistic(), linear_dcv([1, 0], -u)).law
    return plant, ClosedLoop(plant, law), dict(law.weights)


def test_chaos_is_told_from_a_loop_that_settles():
    found = []
    for u in (-0.5, 0.95):
        plant, loop, weights = held_at(u)
        found.append(growth(plant, loop, weights, dcv.draw_scenarios(plant, 32, "sobol", 0, "t")))
    assert found[0] < EXPLODES / 2
    assert found[1] > 2 * EXPLODES


@pytest.mark.parametrize("damping", [0, 0.4])
def test_damping_bounds_the_sensitivity_that_each_step_passes_back(damping):
    plant, loop, weights = held_at(0.95)
    path, none = [0.3], np.zeros(0)
    for _ in range(STEPS - 1):
        path.append(3.95 * path[-1] * (1 - path[-1]))
    by_x = by_u = 0.0
    for x in path[::-1]:
        by_u, by_x = by_u + by_x * x * (1 - x), 1 + by_x * 3.95 * (1 - 2 * x)
        by_x /= max(1, abs(damping * by_x))
    objective = Objective(none, none, none, damping=damping)
    gradient = loop.gradient(weights, [scenario_from(plant, 0.3)], objective)[1]
    assert -gradient["layer0"][-1, 0] == pytest.approx(by_u, rel=1e-6)


def test_short_runs_start_among_the_samples_that_move_and_keep_a_disturbances_course():
    drifting = dcv.Disturbance("load", values=dcv.Drift((0, 1), 0.1))
    plant = logistic(disturbances=[dcv.Disturbance("k", values=(5, 6)), drifting])
    x = np.append(np.linspace(3, 2, 10), np.full(30, 2))
    z, runs = (
        np.c_[x, np.full(40, 5.5), np.zeros(40)],
        dcv.draw_scenarios(plant, 200, "random", 0, "t"),
    )
    short = along_the_optima(plant, runs, z, np.random.default_rng(0))
    starts = np.array([each.x0[0] for each in short])
    assert 2 <= starts.min() <= starts.max() <= 3
    assert np.mean(starts > 2.05) > 0.7
    np.testing.assert_array_equal(short[0].d, np.c_[np.full(6, 5.5), runs[0].d[:6, 1]])
