"""Where a design solves again."""

from types import SimpleNamespace

import numpy as np

import dcvframe as dcv
from dcvframe.execution.workers import Workers
from dcvframe.learning import weak_spots
from dcvframe.loop.runs import run_all
from support import integrator_plant, linear_dcv, policy_of


def test_they_lead_up_to_a_loss_and_do_not_follow_the_run_that_is_lost(monkeypatch):
    """Under no input x drifts past 5 after step 39, and each step costs much from then on."""
    plant = integrator_plant(
        states=[dcv.State("x", initial=0)],
        horizon=dcv.Horizon("infinite", steps=64),
        ode=None,
        next_state=lambda v: {"x": v.x + v.u + 0.125},
        running_cost=lambda v: v.u**2 + 1e-6 + (v.x / 5) ** 400 / (1 + (v.x / 5) ** 400),
    )
    policy, drawn = (
        policy_of(plant, linear_dcv([1, 0])),
        dcv.draw_scenarios(plant, 20, "random", 0, "t"),
    )
    runs = list(zip(drawn, run_all(plant, policy, drawn, Workers()), strict=True))
    monkeypatch.setattr(weak_spots, "_predictor", lambda *_: lambda w: np.zeros(len(w)))
    rng = np.random.default_rng(0)
    spots = weak_spots.weak_spots(plant, policy.law, runs, SimpleNamespace(), 20, 1e-6, rng)
    later = [each.step for each in spots if each.step]
    assert len(spots) - len(later) == 20
    assert 35 <= min(later) < 39 < max(later) <= 44
