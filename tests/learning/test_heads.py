"""Laws with several heads: where a design adds them, and on small plants of every kind."""

from types import SimpleNamespace

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.learning.candidates import Fit
from dcvframe.learning.standing import Standing
from support import QUICK, integrator_plant

SMALL = [
    *(
        "dataset.scenarios=32",
        "model.hidden=[12,12]",
        "model.epochs=16",
        "model.learning_rate=0.02",
    ),
    *("refinement.scenarios=2", "refinement.target_gap=0", "model.branches=3", "baseline=none"),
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
def test_it_gives_a_good_policy(kind):
    window = "window.length=2" if "hidden" in kind else "window.length=1"
    more = "refinement.rounds=1", window
    result = dcv.run(integrator_plant(**KINDS[kind]), [*QUICK, *SMALL, *more])
    assert isinstance(result.policy.law.dcv, dcv.BranchDCV)
    assert result.metrics["validation"]["rounds"] == 1
    assert result.metrics["dataset"]["solved"] >= 32
    assert -1e-3 < result.metrics["policy"]["gap_percent"] < 5
    assert result.metrics["policy"]["worst_violation"] < 1e-6
    assert (
        dcv.load_dataset(result.folder / "dataset").samples.digest == result.dataset.samples.digest
    )


def test_heads_are_added_where_one_head_misses_the_better_well_and_descend_with_fixed_gates():
    """Two wells at ±1: the law jumps at 0, and an average of the branches stays on the ridge."""
    plant = integrator_plant(
        states=[dcv.State("x", initial=(-0.1, 0.1))],
        horizon=dcv.Horizon("fixed", steps=4, dt=0.5),
        running_cost=lambda v: (v.x**2 - 1) ** 2 + 0.1 * v.u**2,
    )
    more = "model.hidden=[8]", "model.epochs=12", "dataset.starts=3", "evaluation.starts=3"
    aims = "refinement.rounds=2", "refinement.scenarios=8", "refinement.target_gap=0"
    result = dcv.run(plant, [*QUICK, *more, *aims, "evaluation.scenarios=32"])
    metrics, law = result.metrics, result.policy.law
    assert "heads" in [each["topic"] for each in metrics["decisions"]]
    assert law.dcv.count == 4
    [added] = (each["move"] for each in metrics["validation"]["moves"] if "heads" in each["move"])
    assert int(added.split()[0]) > 64 * 8  # the further starts, beside the weak spots of 64 runs
    assert metrics["policy"]["gap_percent"] < metrics["baseline"]["gap_percent"] / 3

    moved = law.arithmetic.with_weights({n: 2 * each for n, each in law.arithmetic.weights.items()})
    restored, seen = dcv.BranchDCV.restore(moved.describe()), np.array([0.3, -1.0])
    (u, gates), (u_after, gates_after) = (
        own.candidates(own.weights, seen)
        for own in (law.arithmetic, restored.arithmetic(law.features))
    )
    np.testing.assert_allclose(gates_after, gates)
    assert np.abs(u_after - u).max() > 0.1


@pytest.mark.parametrize(
    ("fits", "tried", "points"), [(0, False, 2), (0, True, 0), (1, True, 2), (3, True, 0.5)]
)
def test_validation_may_hide_a_wrong_branch_until_heads_are_tried_or_refitted(fits, tried, points):
    best = SimpleNamespace(steps=[Fit(None), *[Fit(None, heads=True)] * fits])
    standing = SimpleNamespace(best=best, one_miss=2, heads_tried=tried)
    assert Standing.unseen.fget(standing) == points
