import dataclasses

import numpy as np
import pytest
from scipy.stats import binom

import dcvframe as dcv
from dcvframe.evaluation.confidence import confidence_bound, least_share
from dcvframe.evaluation.performance import Performance, run_all
from dcvframe.evaluation.reference import Reference
from dcvframe.execution.workers import Workers
from support import integrator_plant, linear_dcv, policy_of, setup


@pytest.mark.parametrize("rate", [0.3, 0.9, 0.99])
def test_the_bound_is_exact(rate):
    bounds = np.array([least_share(k, 64, 0.99) for k in range(65)])
    assert binom.pmf(np.arange(65), 64, rate)[bounds <= rate].sum() >= 0.99
    np.testing.assert_allclose(binom.sf(np.arange(64), 64, bounds[1:]), 0.01)


def test_coverage_on_a_plant_with_a_known_failure_rate():
    """The optimum is u = min(x, 0.8), and the policy gives u = max(x, -0.8) for x in (-1, 1).

    It breaks the limit above 0.8, and loses (x + 0.8)² > 1 % below -0.9: 85 % go well.
    """
    plant = integrator_plant(
        horizon=dcv.Horizon("fixed", steps=1),
        ode=None,
        next_state=lambda v: {"x": v.x},
        running_cost=lambda v: 1 + (v.u - v.x) ** 2,
        constraints=lambda v: {"limit": v.u <= 0.8},
    )
    network = dcv.Network(
        (np.array([[0, 1.0]]), np.array([[-0.5]])),
        (np.array([0.8]), np.array([0.4])),
        np.eye(1, 2),
        "relu",
    )
    policy = policy_of(plant, dataclasses.replace(linear_dcv([1, 0]), h=network))
    settings, bounds = setup("evaluation.confidence=0.8").evaluation, []
    for seed in range(200):
        scenarios = dcv.draw_scenarios(plant, 40, "random", seed, "test")
        best = [dcv.simulate(plant, s, lambda step, x: np.minimum(x, 0.8))[0] for s in scenarios]
        optima = [
            dcv.Optima(dcv.SolveStatus.SOLVED, (dcv.Mode(b, frozenset(), True),)) for b in best
        ]
        runs = run_all(plant, policy, scenarios, Workers())
        performance = Performance(Reference.of(plant, None, scenarios, optima, Workers()), runs)
        bounds.append(confidence_bound(performance, settings))
    assert np.mean([each["successes"] for each in bounds]) / 40 == pytest.approx(0.85, abs=0.012)
    assert 0.8 <= np.mean([each["least_share_percent"] <= 85 for each in bounds]) < 0.97
    assert np.mean([each["kept"] for each in bounds]) / 40 == pytest.approx(0.9, abs=0.012)
    assert 0.8 <= np.mean([each["least_kept_percent"] <= 90 for each in bounds]) < 0.97
    assert confidence_bound(performance, dataclasses.replace(settings, sampling="grid")) is None
