"""Faults that 64 short runs do not show, planted in the optimal policies of random plants."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import dcvframe as dcv
from dcvframe.report.findings import findings
from support import policy_of

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.acceptance) for seed in range(1, 6))]
FEW = {"scenarios": 6, "starts": 1, "stress": False}
QUIET = {"workers": 1, "report": False, "tracking": False}


@functools.cache
def mixer(seed):
    """A quick flow that feeds a slowly unstable store, and shakes a pipe once in each interval.

    Also gives the optimal gains on the flow and the store, and a start that is picked at random.
    """
    rng = np.random.default_rng(seed)
    decay, growth, coupling, weight = rng.uniform([0.5, 0.002, 0.05, 0.1], [1, 0.004, 0.1, 0.3])
    plant = dcv.Plant(
        "mixer",
        states=[
            dcv.State("flow", initial=(0.5, 1), unit="kg/s"),
            dcv.State("store", initial=(0.005, 0.01)),
            dcv.State("pipe", initial=1, unit="mm"),
            dcv.State("swing", initial=1),
        ],
        inputs=[dcv.Input("u", bounds=(-2, 2))],
        horizon=dcv.Horizon("infinite", steps=30, dt=1),
        ode=lambda v: {
            "flow": v.u - decay * v.flow,
            "store": growth * v.store + coupling * v.flow,
            "pipe": 2 * np.pi * (v.swing - 1),
            "swing": 2 * np.pi * (v.u + 1 - v.pipe),
        },
        step_cost=lambda v: v.flow**2 + weight * v.u**2 + 1e-5 * v.store**2,
        constraints=lambda v: {"overflow": v.flow <= 1.2, "shaking": v.pipe <= 1.004},
    )
    matrices = (
        np.array([[-decay, 0], [coupling, growth]]),
        np.eye(2, 1),
        np.eye(2),
        np.zeros((2, 1)),
    )
    a, b, *_ = scipy.signal.cont2discrete(matrices, 1)
    cost = scipy.linalg.solve_discrete_are(a, b, np.diag([1, 1e-5]), weight)
    [gains] = np.linalg.solve(weight + b.T @ cost @ b, b.T @ cost @ a)
    return plant, gains, rng.uniform(0.6, 0.9)


def planted(seed, fault):
    """u = −gains · x − heights · tanh(slopes · (flow − centres)) + offset"""
    plant, gains, start = mixer(seed)
    heights, slopes, centres, offset = np.zeros(2), np.ones(2), np.zeros(2), 0
    if fault == "unstable":
        gains = gains * [1, 0]
    elif fault == "cycle":
        heights[0], slopes[0] = 0.008, 2000
    elif fault == "rare":
        heights, slopes, centres = np.array([-2, 2]), np.full(2, 1e8), start + np.array([0, 1e-4])
    elif fault == "between":
        gains, offset = gains * [1, 0], 0.012
    weights = np.outer(slopes, np.eye(5)[1]), heights[None] / 2
    biases = -slopes * centres, np.array([-offset / 2])
    network = dcv.Network(weights, biases, np.array([[1, *gains / 2, 0, 0]]), "tanh")
    return plant, policy_of(plant, dcv.NetworkDCV(network, positive_gain=True))


def judged(seed, fault, runs):
    plant, policy = planted(seed, fault)
    return dcv.evaluate(policy, plant, runs=runs, evaluation=FEW, **QUIET)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("fault", "runs", "words"),
    [
        ("unstable", 64, "after 1,500 steps 'store' still drifts"),
        ("cycle", 64, "still cycles"),
        ("rare", 20_000, "'overflow' by up to"),
        ("between", 64, "'shaking' by"),
    ],
)
def test_a_fault_that_the_solved_scenarios_miss_is_found(seed, fault, runs, words):
    result = judged(seed, fault, runs)
    assert result.verdict != "FIT TO USE"
    assert any(words in each.text for each in findings(result.metrics)), str(result)
    assert result.metrics["policy"]["gap_percent"] < 1
    assert result.metrics["policy"]["worst_violation"] == 0
    if fault == "rare":
        replayed = result.simulate(**result.worst_case)
        worst = result.metrics["verification"]["worst_found"]
        assert replayed.violations["overflow"] == pytest.approx(worst["amount"])
        assert " kg/s in run " in str(result)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_same_policy_without_a_fault_is_fit(seed):
    result = judged(seed, None, 20_000)
    assert result.verdict == "FIT TO USE", str(result)
    # Clopper and Pearson's bound with no failure.
    bound = 100 * 0.01 ** (1 / 20_000)
    assert result.metrics["confidence"]["least_kept_percent"] == pytest.approx(bound)


@pytest.mark.parametrize(("fault", "precision"), [(None, "single"), ("unstable", "double")])
def test_the_exported_c_makes_a_million_steps_or_fails_on_the_way(fault, precision):
    plant, policy = planted(0, fault)
    result = dcv.verify(policy, plant, runs=64, precision=precision, evaluation=FEW, **QUIET)
    run = result.metrics["verification"]["endurance"]
    assert (run["precision"], run["failed"], run["steps"] >= 10**6) == (
        precision,
        bool(fault),
        not fault,
    )
    assert result.verdict == ("NOT FIT TO USE" if fault else "FIT TO USE")
