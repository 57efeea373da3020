"""A substrate that runs out within an interval, in the steps that predict it and that descend."""

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.loop.batch import ClosedLoop
from dcvframe.plant.discretisation import discretised
from dcvframe.plant.running_out import running_out
from support import integrator_plant, linear_dcv, policy_of


def culture(use=lambda x: x / (1e-4 + x), feed=(0, 1)):
    return integrator_plant(
        states=[dcv.State("x", initial=(0.2, 1)), dcv.State("product", initial=0)],
        inputs=[dcv.Input("u", bounds=feed)],
        horizon=dcv.Horizon("fixed", steps=3, dt=1),
        ode=lambda v: {"x": v.u - 2 * use(v.x), "product": 2 * use(v.x)},
        running_cost=lambda v: 0,
        terminal_cost=lambda v: -v.product,
    )


def test_only_a_state_that_saturates_its_rate_and_cannot_be_drained_is_one():
    assert running_out(culture()) == (0,)
    assert running_out(culture(use=lambda x: x)) == ()
    assert running_out(culture(use=lambda x: ca.tanh(x / 1e-4))) == ()  # as dry friction does
    assert running_out(culture(feed=(-0.1, 1))) == ()


def test_a_prediction_uses_up_what_is_there_or_fed_and_no_more():
    rng = np.random.default_rng(0)
    z, u = rng.uniform(0, [1, 0], (32, 2)), rng.uniform(0, 0.5, (32, 1))
    after = discretised(culture(), z, u, 1e-4).after(z, u)
    assert after[:, 0].min() >= 0
    np.testing.assert_allclose(after[:, 1], z[:, 0] + u[:, 0], atol=0.04)


def test_a_loose_closed_loop_makes_no_product_from_nothing():
    plant = culture()
    policy = policy_of(plant, linear_dcv([1, 0, 0, 0], 0.5))  # u = 0.25
    scenarios = dcv.draw_scenarios(plant, 16, "random", 0, "t")
    costs = ClosedLoop(plant, policy.law, tolerance=1e-3).totals(scenarios)["cost"]
    assert -costs == pytest.approx([each.x0[0] + 0.75 for each in scenarios], abs=0.02)
