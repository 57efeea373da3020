"""Vectors, algebraic states, moves, previews, soft limits, on/off inputs and do-mpc's models.

The seeds played no part in tuning.
"""

import numpy as np
import pytest

import dcvframe as dcv
from do_mpc_controllers import STARTS, closed_loop

pytestmark = pytest.mark.acceptance
seeds = pytest.mark.parametrize("seed", [4101, 4102])


def inputs(outcome):
    return np.array([run.trajectory.u[:, 0] for run in outcome.main.runs])


@seeds
def test_neutralisation(design, seed):
    outcome, *_ = design("neutralisation", seed)
    assert outcome.main.gap <= 0.01
    assert np.abs(np.diff(inputs(outcome), prepend=15.6)).max() <= 2 + 1e-12


@seeds
def test_heat_pump(design, seed):
    outcome, _, result = design("heat_pump", seed)
    assert outcome.main.costs.mean() <= 1.02 * outcome.performances["mpc"].costs.mean()
    assert result.metrics["preview"]["saving_percent"] > 0
    assert "The preview saves" in (result.folder / "report.html").read_text()


@seeds
@pytest.mark.parametrize("dwell", [1, 3])
def test_fishing(design, seed, dwell):
    outcome, *_ = design("fishing", seed, f"plant.dwell={dwell}")
    assert set(inputs(outcome).ravel()) == {0, 1}
    for run in inputs(outcome):
        assert np.diff(np.flatnonzero(np.diff(run, prepend=-1))).min() >= dwell
    assert dwell > 1 or outcome.main.gap <= 0.015


@seeds
@pytest.mark.parametrize("kind", ["matrices", "rate", "profile", "kink", "root", "table"])
def test_a_tank_as_engineers_write_it(design, seed, kind):
    rates = ["safety.rates={q:0.1}"] * (kind == "rate")
    outcome, policy, result = design("tanks", seed, f"+plant.settings.kind={kind}", *rates)
    assert result.metrics["dataset"]["failed"] == result.metrics["test"]["failed"] == 0
    assert outcome.main.violation <= 1e-6
    assert outcome.main.gap <= 0.01
    assert bool(policy.law.prediction) == (kind in ("matrices", "root", "table"))


@pytest.mark.parametrize("seed", [4103, 4104])
@pytest.mark.parametrize("make", STARTS)
def test_a_do_mpc_controller_keeps_its_cost_in_do_mpcs_own_simulator(make, seed):
    plant = dcv.Plant.from_do_mpc(make(), STARTS[make])
    settings = [f"seed={seed}", "workers=1", "tracking.enabled=false", "baseline=none"]
    result = dcv.run(plant, [*settings, "evaluation.stress=false"])
    policy, steps, costs = result.policy, plant.horizon.steps, []

    def control(x, told):
        return policy.step([*x, *told]).u

    for scenario in dcv.draw_scenarios(plant, 12, "random", seed, "against do-mpc"):
        policy.reset()
        x0 = scenario.x0[: plant.declared]
        costs.append([closed_loop(make(), x0, steps, each) for each in (control, None)])
    ours, theirs = np.mean(costs, axis=0)
    print(make.__name__, seed, "ours", ours, "do-mpc's", theirs, result.metrics["policy"])
    assert ours == pytest.approx(theirs, rel=0.01)
    assert result.metrics["policy"]["worst_violation"] <= 1e-6
