"""Linear DCVs whose indices are derived by hand. Inputs lie in [-1, 1], so scaling drops out."""

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.evaluation.indices import indices
from support import linear_dcv, policy_of


def chain(noise=0.0):
    """p⁺ = p + 0.5 q and q⁺ = q + 0.2 u: u reaches q in one step and p in two."""
    return dcv.Plant(
        "chain",
        states=[dcv.State("p", initial=0), dcv.State("q", initial=1)],
        inputs=[dcv.Input("u", bounds=(-1, 1))],
        measurements=[dcv.Measurement("p", noise=noise), dcv.Measurement("q", noise=2 * noise)],
        horizon=dcv.Horizon("infinite", steps=5),
        next_state=lambda v: {"p": v.p + 0.5 * v.q, "q": v.q + 0.2 * v.u},
    )


def measure(plant, matrix, runs=1):
    """The indices along runs with every input at -0.5."""
    scenarios, u = dcv.draw_scenarios(plant, runs, "random", 0, "test"), -0.5 * np.ones(len(matrix))
    paths = [dcv.simulate(plant, scenario, lambda step, x: u)[0] for scenario in scenarios]
    return indices(plant, policy_of(plant, linear_dcv(matrix)), scenarios, paths)


@pytest.mark.parametrize(
    ("row", "alpha", "ell", "gamma"),
    [
        # q is 1, 0.9, 0.8, 0.7, 0.6, and p is 0, 0.5, 0.95, 1.35, 1.7.
        ([2, 0, 1], (0 + 0.1 + 0.2 + 0.3 + 0.4) / 5, 0, 2),
        ([0, 0, 3], 3 * 0.8, 1, 3 * 0.2),
        ([0, 4, 0], 4 * 0.9, 2, 4 * 0.5 * 0.2),
        ([0, 0, 0], 0, None, 0),
    ],
)
def test_alpha_ell_and_gamma(row, alpha, ell, gamma):
    found = measure(chain(), [row])
    assert (found.alpha, found.gamma) == pytest.approx((alpha, gamma))
    assert (found.ell, found.beta) == (ell, 0)


def test_beta_is_the_variance_that_noise_adds():
    found = measure(chain(noise=0.1), [[1, 3, 2]], runs=2000)
    assert found.beta == pytest.approx(3**2 * 0.1**2 + 2**2 * 0.2**2, rel=0.04)
    assert found.alpha == pytest.approx(-0.5 + 3 * 0.9 + 2 * 0.8)


@pytest.mark.parametrize(
    ("matrix", "ell", "gamma"),
    [
        ([[2, 0, 0], [0, 0, 3]], 1, 3 * 0.5),  # b reaches the second entry through the plant
        ([[2, 0, 0], [0, 4, 0]], 0, 2),
        ([[2, 0, 0], [3, 0, 0]], None, 0),  # b reaches nothing
    ],
)
def test_both_ranks_count_with_two_inputs(matrix, ell, gamma):
    plant = dcv.Plant(
        "pair",
        states=[dcv.State("x", initial=1)],
        inputs=[dcv.Input("a", bounds=(-1, 1)), dcv.Input("b", bounds=(-1, 1))],
        horizon=dcv.Horizon("infinite", steps=5),
        next_state=lambda v: {"x": v.x + 0.5 * v.b},
    )
    found = measure(plant, matrix)
    assert (found.ell, found.gamma) == (ell, pytest.approx(gamma))
