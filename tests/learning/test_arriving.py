"""Descent on a free horizon whose runs may miss their stop."""

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.loop.batch import ClosedLoop, objectives
from dcvframe.loop.step import Objective, Penalty
from dcvframe.plant.variants import with_narrow_arrival
from dcvframe.safety.constraint_rows import distance_to_stop
from support import integrator_plant, linear_dcv, policy_of

PLANT = integrator_plant(
    states=[dcv.State("x", initial=(1, 2)), dcv.State("y", initial=(-1, 1))],
    inputs=[dcv.Input("u", bounds=(-1, 1))],
    horizon=dcv.Horizon("free", steps=12, dt=0.25),
    ode=lambda v: {"x": v.u, "y": -1e-9 * v.y},
    running_cost=lambda v: 1,
    terminal_constraints=lambda v: {n: dcv.Hard(v[n] == 0, tolerance=0.1) for n in "xy"},
)
PRICE, SIZE = 50, 99  # the farthest sample is 100 tolerances away


def run_from(y, plant=PLANT):
    """From x = 0.85 at a speed of 0.8, so that it is nearest after one second, at x = 0.05."""
    none = ca.Function("none", [ca.SX.sym("z")], [ca.SX(0, 1)])
    penalty = Penalty(none, none, distance_to_stop(plant, np.array([[10.0, 0]])))
    law = policy_of(plant, linear_dcv([1, 0, 0], 0.8)).law
    scenario = dcv.Scenario(np.array([0.85, y]), np.zeros((12, 0)), np.zeros((12, 2)))
    objective = Objective(np.array([PRICE]), np.array([1e-5]), np.zeros(1))
    loop = ClosedLoop(plant, law, penalty=penalty)
    return loop.gradient(dict(law.weights), [scenario], objective)


@pytest.mark.parametrize(("y", "steps"), [(0.2, 6), (3, 12)])
def test_a_miss_costs_its_distance_where_the_run_was_nearest_and_has_a_gradient(y, steps):
    totals, gradient = run_from(y)
    distance = np.hypot(0.05, y)
    assert objectives(totals) == pytest.approx([1 + PRICE * (10 * distance - 1) / SIZE])
    assert totals["done"] == [steps]
    by_speed = -PRICE * 10 * 0.05 / distance / SIZE
    assert gradient["layer0"][-1, 0] == pytest.approx(by_speed, rel=1e-5)


def test_a_run_that_arrives_costs_only_its_time_but_descent_aims_nearer():
    totals, _ = run_from(0.08)
    assert objectives(totals) == pytest.approx([(0.85 - 0.06) / 0.8])
    assert totals["highest"][0, 0] == -np.inf
    assert run_from(0.08, with_narrow_arrival(PLANT, 0.5))[0]["highest"][0, 0] > 0
