"""Inputs with a few allowed values."""

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.loop.accurate import run_closed_loop
from dcvframe.plant.trajectory import switching_violations
from deployed import in_every_form
from support import QUICK, integrator_plant, linear_dcv, scenario_from, surrounded

STAGES = [-0.7, -0.1, 0.3, 1.1]


def staged(constraints=lambda v: {}, **settings):
    inputs = [dcv.Input("u", values=STAGES, **settings)]
    return integrator_plant(inputs=inputs, constraints=constraints)


def following(plant, **options):
    """Its root is the state, in scaled inputs."""
    return surrounded(plant, linear_dcv([1, -1]), **options)


@pytest.mark.parametrize("runtime", ["numpy", "compiled"])
def test_without_a_forecast_the_nearest_value_is_taken_and_held(runtime):
    policy = following(staged(dwell=3), runtime=runtime)
    inputs = [policy.step([y]).u[0] for y in (0.1, 1, 1, 1, -1, -1, -0.4, -1, -1, -1)]
    assert inputs == [0.3] * 3 + [1.1] * 3 + [-0.1] * 3 + [-0.7]
    # A switch by hand starts the dwell too.
    inputs = [policy.step([1], applied=[0.3]).u[0], policy.step([1]).u[0], policy.step([1]).u[0]]
    assert inputs == [0.3, 0.3, 1.1]


def test_the_check_of_a_run_sees_a_wrong_value_and_an_early_switch():
    found = switching_violations(staged(dwell=3), np.array([[0.3, 0.3, 0.3, 1.1, 0.4]]).T)
    assert found == pytest.approx({"u values": 0.1, "u dwell": 2})


@pytest.mark.parametrize("dwell", [1, 4])
def test_the_filter_takes_another_value_in_time_for_the_whole_dwell(dwell):
    plant = staged(lambda v: {"wall": v.x <= 1}, dwell=dwell)
    policy = surrounded(plant, linear_dcv([1, 0], offset=-1))
    run = run_closed_loop(plant, policy, scenario_from(plant, -0.5))
    assert (run.violation, run.trajectory.u[0, 0]) == (0, 1.1)
    assert run.trajectory.x.max() > 0.85
    assert dcv.Status.NO_SAFE_INPUT not in run.statuses


def test_a_design_with_every_feature_is_the_same_in_every_form():
    plant = dcv.Plant(
        "boiler",
        states=[dcv.State("T", size=2, initial=(0, 1), bounds=(-np.inf, [2.5, np.inf]))],
        algebraics=[dcv.Algebraic("loss")],
        inputs=[
            dcv.Input("burner", values=[0, 0.7, 1.4], dwell=2, initial=0, rate=0.7),
            dcv.Input("valve", bounds=(0, 1), rate=0.3, move_cost=0.1, delay=1),
        ],
        disturbances=[
            dcv.Disturbance("load", values=dcv.Steps((0.3, 1.1), 4), measured=True, preview=3)
        ],
        horizon=dcv.Horizon("fixed", steps=10, dt=0.5),
        ode=lambda v: [
            v.burner - v.loss - v.valve * (v.T[0] - v.T[1]),
            v.valve * (v.T[0] - v.T[1]) - v.load,
        ],
        residuals=lambda v: 5 * v.loss - v.T[0] - 0.1 * np.sin(v.t),
        running_cost=lambda v: 0.1 * v.burner + (v.T[1] - 0.4) ** 2,
        constraints=lambda v: {"cold": dcv.Soft(v.T[1] >= 0.3, weight=3)},
    )
    result = dcv.run(plant, [*QUICK, "baseline=none", "evaluation.mpc=false", "report=true"])
    law = dcv.load_policy(result.folder / "policy").law
    assert result.metrics["policy"]["worst_violation"] < 1e-9
    assert result.metrics["optimum"]["relaxed"] == ["burner"]
    page = (result.folder / "report.html").read_text()
    assert "lower bound" in page
    assert "told only the present values" in page

    runs = []
    for scenario in dcv.draw_scenarios(plant, 4, "random", 0, "forms"):
        run = run_closed_loop(plant, result.policy, scenario).trajectory
        runs.append(dcv.readings(plant, scenario, run.x[:-1]))
    runs[0][4, 0] = runs[1][:, -2:] = np.nan  # a lost reading, and a short preview
    forms = in_every_form(law, runs)
    assert set(forms["numpy"][:, 1]) == {0, 0.7, 1.4}
    for rows in forms.values():
        np.testing.assert_allclose(rows, forms["numpy"], atol=1e-6)
