"""The whole design for a law with many jumps, forced on small plants of every kind."""

import pytest

import dcvframe as dcv
from support import QUICK, integrator_plant

SMALL = [
    *("dataset.scenarios=4", "model.hidden=[4]", "model.epochs=3", "model.learning_rate=0.04"),
    *("refinement.rounds=1", "refinement.scenarios=1", "refinement.target_gap=0", "cache=false"),
]
KINDS = {
    "fixed, two inputs, a limit": {
        "inputs": [dcv.Input(name, bounds=(-2, 2)) for name in "uw"],
        "disturbances": [dcv.Disturbance("d", values=(0.5, 1), measured=True)],
        "horizon": dcv.Horizon("fixed", steps=6, dt=0.25),
        "ode": lambda v: {"x": v.u + v.w},
        "running_cost": lambda v: (v.x - 2 * v.d) ** 2 + v.u**2 + v.w**2,
        "constraints": lambda v: {"top": v.x <= 1},
    },
    "least time": {
        "horizon": dcv.Horizon("free", steps=20, dt=0.25),
        "running_cost": lambda v: 1 + v.u**2,
        "stop": lambda v: v.x**2 >= 2,
    },
    "infinite, a hidden load": {
        "disturbances": [dcv.Disturbance("d", values=(-0.01, 0.01))],
        "horizon": dcv.Horizon("infinite", steps=12, dt=0.5),
        "ode": lambda v: {"x": v.u + v.d},
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_gives_a_good_policy(kind, monkeypatch):
    monkeypatch.setattr(dcv.SolveCounts, "many_modes", True)
    window = "window.length=2" if "hidden" in kind else "window.length=1"
    result = dcv.run(integrator_plant(**KINDS[kind]), [*QUICK, *SMALL, window])
    assert isinstance(result.policy.law.dcv, dcv.BranchDCV)
    assert result.metrics["validation"]["rounds"] == 1
    assert result.metrics["dataset"]["solved"] >= 32
    assert -1e-3 < result.metrics["policy"]["gap_percent"] < 5
    assert result.metrics["policy"]["worst_violation"] < 1e-6
    assert (
        dcv.load_dataset(result.folder / "dataset").samples.digest == result.dataset.samples.digest
    )
