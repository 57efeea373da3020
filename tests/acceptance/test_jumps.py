"""Laws that jump, with default settings, on seeds that played no part in tuning."""

import numpy as np
import pytest

import dcvframe as dcv
from dynamic_programming import Grid

pytestmark = [pytest.mark.acceptance, pytest.mark.parametrize("seed", [4101, 4102])]
COMPARED = "baseline=explicit"


def check(outcome, bounds, *, beats_the_baseline=True):
    """`bounds` are the costs of the first test scenarios by a second method."""
    main = outcome.main
    ratios = main.optimal_costs[: len(bounds)] / bounds
    print("  optimum over the second method's: mean", ratios.mean(), "most", ratios.max())
    assert ratios.max() <= 1.01
    assert main.gap <= 0.01
    assert main.violation <= 1e-6
    assert not beats_the_baseline or main.gap < outcome.performances["baseline"].gap / 3


def on_a_grid(outcome, *spans, angle=False):
    starts = [each.x0 for each in outcome.main.reference.scenarios]
    return Grid(outcome.main.plant, spans, angle).costs(starts)


def test_the_pendulum_swings_up(design, seed):
    outcome, *_ = design("pendulum", seed, COMPARED)
    check(outcome, on_a_grid(outcome, (0, 2 * np.pi), (-10, 10), angle=True))
    assert all(np.cos(run.trajectory.x[-1, 0]) > np.cos(0.05) for run in outcome.main.runs)


def test_four_states_and_a_limit(design, seed):
    outcome, *_ = design("reaction_wheel", seed, COMPARED)
    plant, solver = outcome.main.plant, outcome.main.reference.solver
    found = [
        dcv.find_optima(plant, solver, each, range(32)).modes[0].trajectory.cost
        for each in outcome.main.reference.scenarios[:6]
    ]
    check(outcome, found, beats_the_baseline=False)


def test_two_inputs(design, seed):
    outcome, *_ = design("gyres", seed, COMPARED)
    check(outcome, on_a_grid(outcome, (-0.7, 2.7), (-0.7, 2.7)))


def test_least_time(design, seed):
    outcome, *_ = design("buckled_beam", seed, COMPARED)
    check(outcome, on_a_grid(outcome, (-1.8, 1), (-1.2, 1.2)))
