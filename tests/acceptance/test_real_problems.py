"""Vectors, algebraic states, moves, previews, soft limits, on/off inputs and do-mpc's models.

The seeds played no part in tuning.
"""

import numpy as np
import pytest

import dcvframe as dcv
from do_mpc_controllers import STARTS, closed_loop

pytestmark = pytest.mark.acceptance
seeds = pytest.mark.parametrize("seed", [4101, 4102])


def inputs(main):
    return np.array([run.trajectory.u[:, 0] for run in main.runs])


@seeds
def test_neutralisation(tested, seed):
    main, _ = tested("neutralisation", seed)
    assert np.abs(np.diff(inputs(main), prepend=15.6)).max() <= 2 + 1e-12


@seeds
def test_heat_pump(whole_run, seed):
    *_, result = whole_run("heat_pump", seed)
    assert result.metrics["preview"]["saving_percent"] > 0
    assert "The preview saves" in (result.folder / "report.html").read_text()


@seeds
@pytest.mark.parametrize(("name", "dwell"), [("fishing", 1), ("fishing_dwell", 3)])
def test_fishing(tested, seed, name, dwell):
    main, _ = tested(name, seed)
    assert set(inputs(main).ravel()) == {0, 1}
    for run in inputs(main):
        assert np.diff(np.flatnonzero(np.diff(run, prepend=-1))).min() >= dwell


@seeds
@pytest.mark.parametrize("kind", ["matrices", "rate", "profile", "kink", "root", "table"])
def test_a_tank_as_engineers_write_it(tested, seed, kind):
    _, policy = tested(f"tank_{kind}", seed)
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
