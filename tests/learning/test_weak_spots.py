"""Where a design solves again."""

from types import SimpleNamespace

import numpy as np

import dcvframe as dcv
from dcvframe.data.dataset import Dataset
from dcvframe.execution.workers import Workers
from dcvframe.learning import weak_spots
from dcvframe.learning.corrections import Corrector
from dcvframe.loop.runs import run_all
from dcvframe.signals.ports import Ports
from dcvframe.solving.counts import counted
from support import (
    integrator_plant,
    linear_dcv,
    linear_quadratic,
    optimum,
    policy_of,
    riccati,
    setup,
)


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


def test_a_spot_within_a_run_gives_samples_of_its_optimum_and_none_of_the_run_before_it():
    plant = linear_quadratic()
    [scenario] = dcv.draw_scenarios(plant, 1, "random", 0, "t")
    first = dcv.Recording.of(plant, scenario, optimum(plant, scenario), (0, 0), tail=0.5)
    dataset = Dataset(Ports.of(plant), dcv.Window.of(plant), (first,), (scenario,), counted([]))
    idle, _ = dcv.simulate(plant, scenario, lambda step, x: np.zeros(1))
    corrector = Corrector(plant, setup().ocp_solver, 1, 0.5, Workers())
    more = corrector.corrected(dataset, [weak_spots.Spot(scenario, idle, 3)])
    assert [each.optimal_from for each in more.recordings] == [0, 3]
    assert len(more.scenarios) == 1
    samples = more.samples
    np.testing.assert_allclose(samples.u, -samples.windows @ riccati()[1].T, atol=0.02)
    assert np.abs(samples.windows - idle.x[3]).sum(axis=1).min() < 1e-9
