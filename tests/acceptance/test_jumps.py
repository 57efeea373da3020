"""Laws that jump, with default settings, on seeds that played no part in tuning."""

import numpy as np
import pytest

import dcvframe as dcv
from dynamic_programming import Grid

pytestmark = [pytest.mark.acceptance, pytest.mark.parametrize("seed", [4101, 4102])]
COMPARED = "baseline=explicit"


def check(outcome, bounds):
    """Says whether the gap is under a third of the baseline's.

    `bounds` are the costs of the first test scenarios by a second method.
    """
    main = outcome.main
    ratios = main.optimal_costs[: len(bounds)] / bounds
    print("  optimum over the second method's: mean", ratios.mean(), "most", ratios.max())
    assert ratios.max() <= 1.01
    assert main.gap <= 0.01
    assert main.violation <= 1e-6
    return main.gap < outcome.performances["baseline"].gap / 3


def on_a_grid(outcome, *spans, angle=False):
    starts = [each.x0 for each in outcome.main.reference.scenarios]
    return Grid(outcome.main.plant, spans, angle).costs(starts)


def test_the_pendulum_swings_up(design, seed):
    """On more scenarios than usual, since two or three of 64 would decide the comparison."""
    outcome, *_ = design("pendulum", seed, COMPARED, "evaluation.scenarios=256")
    assert check(outcome, on_a_grid(outcome, (0, 2 * np.pi), (-10, 10), angle=True))
    assert all(np.cos(run.trajectory.x[-1, 0]) > np.cos(0.05) for run in outcome.main.runs)


def from_many_starts(outcome):
    plant, reference = outcome.main.plant, outcome.main.reference
    return [
        dcv.find_optima(plant, reference.solver, each, range(32)).modes[0].trajectory.cost
        for each in reference.scenarios[:6]
    ]


def test_three_more_plants_of_which_two_defeat_the_baseline(design, seed):
    """Four states and a limit; two inputs; least time."""
    second_methods = {
        "reaction_wheel": from_many_starts,
        "gyres": lambda outcome: on_a_grid(outcome, (-0.7, 2.7), (-0.7, 2.7)),
        "buckled_beam": lambda outcome: on_a_grid(outcome, (-1.8, 1), (-1.2, 1.2)),
    }
    far_better = 0
    for case, bounds in second_methods.items():
        outcome, *_ = design(case, seed, COMPARED)
        far_better += check(outcome, bounds(outcome))
    assert far_better >= 2
