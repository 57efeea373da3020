"""Large and stiff plants, with default settings. The seeds played no part in tuning.

`cascade` and `coupling` were written after the defaults were set.
"""

import runpy

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.evaluation.performance import evaluate
from dcvframe.execution.workers import Workers
from support import ROOT, SHORT, optimum

pytestmark = pytest.mark.acceptance
seeds = pytest.mark.parametrize("seed", [4101, 4102])


def test_the_coupling_has_a_singular_arc_by_two_methods():
    plant = runpy.run_path(ROOT / "scoreboard/plants/coupling.py")["plant"]
    ours, other = (optimum(plant, solver=each) for each in ("riccati", "ipopt"))
    assert ours.cost == pytest.approx(other.cost, rel=1e-5)
    assert np.count_nonzero((ours.u > 1e-5) & (ours.u < 3.9e-3)) > 15


def check_the_emulsion(main, policy):
    """Without its plant this policy is unstable, so NumPy is told the inputs that the C gave."""
    run, twin = main.runs[0].trajectory, dcv.Policy(policy.law, "numpy")
    read = dcv.readings(main.plant, main.reference.scenarios[0], run.x[:-1])
    for y, last, u in zip(read, [None, *run.u], run.u, strict=False):
        apart = np.abs(twin.step(y, applied=last).u - u)
        assert (apart <= 1e-6 * np.ptp(main.plant.input_bounds, axis=0)).all()
    assert max(each.x[:, 3].max() for each in main.reference.trajectories) > 91.999


def test_the_emulsion_runs_alike_in_numpy_and_has_an_active_band(tested):
    check_the_emulsion(*tested("emulsion", 4103))


@SHORT
def test_the_emulsion_keeps_its_band_with_another_seed(tested):
    check_the_emulsion(*tested("emulsion", 4105))


@seeds
def test_a_chain_of_100_states_beats_lqr_with_clipping(tested, seed):
    main, _ = tested("chain", seed)
    saturated = np.mean([np.abs(each.u) > 0.2499 for each in main.reference.trajectories])
    rival = runpy.run_path(ROOT / "scoreboard/plants/chain.py")["ClippedLQR"]
    lqr = evaluate(rival(main.plant), main.reference, Workers())
    print("  share of saturated inputs", saturated, "gap of LQR with clipping", lqr.gap)
    assert saturated > 0.25
    assert lqr.gap > 0.01
