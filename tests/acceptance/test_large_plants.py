"""Large and stiff plants, with default settings. The seeds played no part in tuning.

`cascade` and `penicillin` were written after the defaults were set.
"""

import runpy
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import scipy.linalg

import dcvframe as dcv
from dcvframe.evaluation.performance import evaluate
from dcvframe.execution.workers import Workers
from support import optimum

pytestmark = pytest.mark.acceptance
seeds = pytest.mark.parametrize("seed", [4101, 4102])


@seeds
@pytest.mark.parametrize("case", ["column", "fed_batch", "cascade"])
def test_no_solve_fails_and_the_gap_is_under_half_a_percent(design, case, seed):
    outcome, _, result = design(case, seed)
    assert result.metrics["dataset"]["failed"] == result.metrics["test"]["failed"] == 0
    assert outcome.main.violation <= 1e-6
    assert outcome.main.gap <= 0.005


@pytest.mark.xfail(reason="the solver's steps cannot follow sugar that runs out", strict=True)
def test_a_substrate_that_runs_out_within_an_interval():
    plant = runpy.run_path(Path(__file__).parent / "plants/penicillin.py")["plant"]
    assert optimum(plant, starts=range(4), solver="riccati").cost < 0


class ClippedLQR:
    """For a linear plant with a quadratic cost."""

    def __init__(self, plant):
        x, u, d = plant.dynamics.sx_in()
        (end, cost), z, n = plant.step(x, u, d, substeps=8), ca.vertcat(x, u), x.shape[0]
        step, weights = (
            ca.evalf(each).full() for each in (ca.jacobian(end, z), ca.hessian(cost, z)[0])
        )
        value = scipy.linalg.solve_discrete_are(
            step[:, :n], step[:, n:], weights[:n, :n], weights[n:, n:], s=weights[:n, n:]
        )
        q = weights + step.T @ value @ step
        self.gain, self.bounds = -np.linalg.solve(q[n:, n:], q[n:, :n]), plant.input_bounds
        self.window = dcv.Window.of(plant)

    def reset(self):
        pass

    def step(self, y):
        return dcv.Decision(
            (self.gain @ y).clip(*self.bounds), dcv.Status.ROOT, 0.0, filtered=False
        )


@seeds
def test_a_chain_of_100_states_beats_lqr_with_clipping(design, seed):
    main = design("chain", seed)[0].main
    saturated = np.mean([np.abs(each.u) > 0.2499 for each in main.reference.trajectories])
    lqr = evaluate(ClippedLQR(main.plant), main.reference, Workers())
    print("  share of saturated inputs", saturated, "gap of LQR with clipping", lqr.gap)
    assert saturated > 0.25
    assert main.gap <= 0.01 < lqr.gap
