"""Poles and margins of linear loops, against their formulas."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import dcvframe as dcv
from dcvframe.evaluation.margins import loop_figures
from support import DRIFTING, drifting_load, estimating, integrator_plant, linear_dcv, policy_of


def first_order(pole, gain):
    plant = integrator_plant(
        horizon=dcv.Horizon("infinite", steps=30),
        ode=None,
        next_state=lambda v: {"x": pole * v.x + v.u},
    )
    return loop_figures(plant, policy_of(plant, linear_dcv([1, gain / 2])))


def test_an_unstable_plant_has_a_least_gain_too():
    a, k = 1.2, 0.8
    [found] = first_order(a, k).values()
    crossover = np.arccos((1 + a**2 - k**2) / (2 * a))
    assert found["poles"][0] == pytest.approx([a - k, 0])
    assert found["margins"]["u"] == pytest.approx(
        {
            "least_gain": (a - 1) / k,
            "most_gain": (a + 1) / k,
            "delay_steps": (np.pi - np.angle(np.exp(1j * crossover) - a)) / crossover,
        },
        rel=1e-3,
    )


def test_a_weak_loop_takes_any_delay():
    assert first_order(0.5, 0.2)["settled"]["margins"]["u"] == pytest.approx(
        {"least_gain": 0, "most_gain": 1.5 / 0.2, "delay_steps": np.inf}
    )


def test_with_an_estimator_they_are_those_of_lqg():
    (a, b, c, drift, noise), k, plant = DRIFTING, np.array([0.9, 1.2, 0.5]), drifting_load()
    spread = scipy.linalg.solve_discrete_are(a.T, c[:, None], drift, noise)
    gain = spread @ c / (c @ spread @ c + noise)
    corrected, regulated = np.eye(3) - np.outer(gain, c), a - np.outer(b, k)
    poles = [*np.linalg.eigvals(corrected @ a), *np.linalg.eigvals(regulated[:2, :2])]

    def loop(angle):
        z = np.exp(1j * angle)
        controller = k @ np.linalg.solve(z * np.eye(3) - corrected @ regulated, z * gain)
        return controller * (c @ np.linalg.solve(z * np.eye(3) - a, b))

    crossover = scipy.optimize.brentq(lambda angle: abs(loop(angle)) - 1, 0.01, 1.5)
    opposed = scipy.optimize.brentq(lambda angle: loop(angle).imag, crossover, 2.5)
    found = loop_figures(plant, estimating(plant, linear_dcv([1, *k / 3])))["settled"]
    expected = sorted(([p.real, p.imag] for p in poles if p.imag >= 0), key=lambda p: -np.hypot(*p))
    np.testing.assert_allclose(found["poles"][: len(expected)], expected, atol=2e-3)
    assert found["margins"]["u"] == pytest.approx(
        {
            "least_gain": 0,
            "most_gain": -1 / loop(opposed).real,
            "delay_steps": np.angle(-loop(crossover)) / crossover,
        },
        rel=5e-3,
    )
