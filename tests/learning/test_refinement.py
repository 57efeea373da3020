import numpy as np

import dcvframe as dcv
from dcvframe.report.verdict import verdict
from support import QUICK, integrator_plant, linear_quadratic, riccati


def test_refinement_mends_a_policy_from_too_little_data():
    thin = ["dataset.scenarios=2", "dataset.perturbations=0", "model.epochs=6", "dataset.tail=0.5"]
    result = dcv.run(
        linear_quadratic(), [*QUICK, *thin, "refinement.rounds=3", "refinement.target_gap=0.05"]
    )
    validation, samples = result.metrics["validation"], result.dataset.samples
    assert validation["score_by_round"]["0"] > 0.05 >= validation["score"]
    assert result.metrics["policy"]["gap_percent"] < 0.1
    assert any(each.optimal_from for each in result.dataset.recordings)
    assert max(len(each.u) for each in result.dataset.recordings if not each.optimal_from) == 30
    np.testing.assert_allclose(samples.u, -samples.windows @ riccati()[1].T, atol=0.02)


def test_a_target_beyond_any_controller_is_reported_as_missed_and_mpc_misses_it_too():
    plant = integrator_plant(
        disturbances=[dcv.Disturbance("d", values=(-1, 1), varying=True)],
        horizon=dcv.Horizon("infinite", steps=12, dt=0.5),
        ode=lambda v: {"x": v.u + v.d},
    )
    metrics = dcv.run(
        plant, [*QUICK, "refinement.rounds=10", "evaluation.mpc=true", "model.epochs=10"]
    ).metrics
    assert not metrics["validation"]["reached"]
    assert metrics["validation"]["rounds"] < 10
    assert "was missed" in verdict(metrics)[-1]
    assert "cannot measure" in verdict(metrics)[-1]
    assert metrics["mpc"]["gap_percent"] > 5
