"""Large and stiff plants, with default settings. The seeds played no part in tuning.

`cascade` and `coupling` were written after the defaults were set.
"""

import runpy
from pathlib import Path

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.evaluation.performance import evaluate
from dcvframe.execution.workers import Workers
from support import optimum

pytestmark = pytest.mark.acceptance
seeds = pytest.mark.parametrize("seed", [4101, 4102])


@seeds
@pytest.mark.parametrize("case", ["column", "fed_batch", "cascade", "coupling"])
def test_no_solve_fails_and_the_gap_is_under_half_a_percent(design, case, seed):
    outcome, _, result = design(case, seed)
    assert result.metrics["dataset"]["failed"] == result.metrics["test"]["failed"] == 0
    assert outcome.main.violation <= 1e-6
    assert outcome.main.gap <= 0.005


def test_the_coupling_has_a_singular_arc_by_two_methods():
    plant = runpy.run_path(Path(__file__).parent / "plants/coupling.py")["plant"]
    ours, other = (optimum(plant, solver=each) for each in ("riccati", "ipopt"))
    assert ours.cost == pytest.approx(other.cost, rel=1e-5)
    assert np.count_nonzero((ours.u > 1e-5) & (ours.u < 3.9e-3)) > 15


short = pytest.mark.xfail(reason="see the results' emulsion", raises=AssertionError, strict=True)


@pytest.mark.parametrize("seed", [4103, pytest.param(4105, marks=short)])
def test_a_stiff_batch_with_unknown_kinetics_keeps_its_band(design, seed):
    """Without its plant this policy is unstable, so NumPy is told the inputs that the C gave."""
    outcome, policy, result = design("emulsion", seed, replayed=False)
    run, twin = outcome.main.runs[0].trajectory, dcv.Policy(policy.law, "numpy")
    read = dcv.readings(outcome.main.plant, outcome.main.reference.scenarios[0], run.x[:-1])
    for y, last, u in zip(read, [None, *run.u], run.u, strict=False):
        apart = np.abs(twin.step(y, applied=last).u - u)
        assert (apart <= 1e-6 * np.ptp(outcome.main.plant.input_bounds, axis=0)).all()
    assert outcome.main.violation <= 1e-6
    assert max(each.x[:, 3].max() for each in outcome.main.reference.trajectories) > 91.999
    mpc = result.metrics["mpc"]
    assert mpc["policy_gap_percent"] <= mpc["gap_percent"] + 2


@seeds
def test_a_chain_of_100_states_beats_lqr_with_clipping(design, seed):
    main = design("chain", seed)[0].main
    saturated = np.mean([np.abs(each.u) > 0.2499 for each in main.reference.trajectories])
    rival = runpy.run_path(Path(__file__).parent / "plants/chain.py")["ClippedLQR"]
    lqr = evaluate(rival(main.plant), main.reference, Workers())
    print("  share of saturated inputs", saturated, "gap of LQR with clipping", lqr.gap)
    assert saturated > 0.25
    assert main.gap <= 0.01 < lqr.gap
