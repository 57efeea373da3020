import numpy as np
import pytest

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


@pytest.mark.parametrize("estimator", ["auto", "none"])
def test_no_rounds_are_spent_on_a_gap_that_no_controller_can_close(estimator):
    plant = integrator_plant(
        disturbances=[dcv.Disturbance("d", values=(-1, 1), varying=True)],
        horizon=dcv.Horizon("infinite", steps=12, dt=0.5),
        ode=lambda v: {"x": v.u + v.d},
    )
    more = "refinement.rounds=10", "evaluation.mpc=true", "model.epochs=10", "baseline=none"
    metrics = dcv.run(plant, [*QUICK, *more, f"estimator={estimator}"]).metrics
    validation, lines = metrics["validation"], verdict(metrics)
    assert metrics["mpc"]["gap_percent"] > 10
    if estimator == "auto":
        assert (validation["reached"], validation["rounds"]) == (True, 0)
        assert lines[0].startswith("USE WITH CARE")
        assert "where MPC with the same estimator loses" in " ".join(lines)
    else:
        assert not validation["reached"]
        assert validation["rounds"] < 10
        [missed] = (line for line in lines if "was missed" in line)
        assert "cannot measure" in missed
