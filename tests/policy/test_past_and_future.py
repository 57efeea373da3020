"""What a policy knows without a sensor: the time, its past inputs, and previews."""

import json
from pathlib import Path

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.loop.accurate import run_closed_loop
from dcvframe.policy.policy import memory_of
from support import (
    QUICK,
    command,
    estimating,
    integrator_plant,
    linear_dcv,
    mlflow_client,
    surrounded,
    write_plant,
)

runtimes = pytest.mark.parametrize("runtime", ["numpy", "compiled"])


def moving(**settings):
    inputs = [dcv.Input("u", bounds=(-2, 2), **settings)]
    return integrator_plant(inputs=inputs, ode=lambda v: {"x": v.u + 0.01 * np.sin(v.t)})


def foreseeing(kind="infinite", **changes):
    told = dcv.Disturbance("d", values=dcv.Steps((-1, 1), (2, 5)), measured=True, preview=3)
    parts = {"horizon": dcv.Horizon(kind, steps=12, dt=0.25), "ode": lambda v: {"x": v.u + v.d}}
    return integrator_plant(disturbances=[told], **(parts | changes))


@runtimes
def test_the_first_move_counts_from_the_initial_or_the_applied_input(runtime):
    policy = estimating(moving(initial=-1, rate=0.5), linear_dcv([1, 0, 0, 0], -1), runtime=runtime)
    assert [policy.step([0]).u[0] for _ in range(2)] == pytest.approx([-0.5, 0])
    policy.reset()
    decision = policy.step([0], applied=[1])
    assert (decision.u[0], decision.estimate["u (1 step ago)"]) == pytest.approx((1.5, 1))
    free = estimating(moving(rate=0.5), linear_dcv([1, 0, 0, 0, 0], -1), runtime=runtime)
    assert free.step([0]).u[0] == 2


@runtimes
def test_the_time_and_the_inputs_on_their_way_outlast_a_restart_of_the_estimator(runtime):
    policy = estimating(moving(initial=0, delay=2), linear_dcv([1, 0, 0, 0, 0]), runtime=runtime)
    policy.step([0])
    policy.step([0], applied=[0.3])
    memory_of(policy)["estimate"][0] = 1e30
    decision = policy.step([0.1], applied=[0.7])
    assert decision.status is dcv.Status.MODEL_MISMATCH
    assert list(decision.estimate.values()) == pytest.approx([0.1, 0.5, 0.7, 0.3], abs=1e-6)


@runtimes
def test_a_preview_is_completed_by_its_last_value(runtime):
    plant = foreseeing("fixed")
    policy = surrounded(plant, linear_dcv([1, 0, 0, 0, 0, 0, 0]), runtime=runtime)

    def seen(y, **told):
        policy.step(y, **told)
        return memory_of(policy)["window"][2:5].tolist()

    assert [each.name for each in policy.ports.measurements] == ["x", "d"]
    assert seen([0, 0.5]) == [0.5] * 3
    assert seen([0, 0.5], preview={"d": [1, 2]}) == [1, 2, 2]
    assert seen({"d": 0.5, "x": 0}, preview={"d": np.arange(9)}) == [0, 1, 2]
    assert seen([0, 0.5, 4, 5, 6]) == seen({"x": 0, "d": 0, "d[+1]": 4, "d[+2]": 5, "d[+3]": 6})
    ends = [seen([0, 0.5], preview={"d": [1, 2, 3]}) for _ in range(7)]
    assert ends[-4:] == [[1, 2, 3], [1, 2, 2], [1, 1, 1], [0.5] * 3]


@pytest.mark.parametrize(
    ("preview", "words"),
    [
        ({"e": [1]}, "Unknown preview 'e'"),
        ({"d": 1}, "must list a finite number for each of the next steps"),
        ({"d": [1, np.nan]}, "must list a finite number"),
        ({"d": [np.inf]}, "finite number"),
        ([1, 2], "Pass the preview by name"),
        (np.ones(3), "Pass the preview by name"),
    ],
)
def test_a_wrong_preview_is_refused_and_changes_nothing(preview, words):
    policy = surrounded(foreseeing(), linear_dcv([1, 0, 0, 0, 0, 0]), runtime="numpy")
    with pytest.raises(dcv.DCVError, match=words):
        policy.step([0, 0], preview=preview)
    assert not memory_of(policy)["started"]
    with pytest.raises(dcv.DCVError, match="takes no preview"):
        surrounded(integrator_plant(), linear_dcv([1, 0])).step([0], preview={"d": [1]})


def test_vectors_may_be_passed_whole():
    plant = integrator_plant(
        states=[dcv.State("x", size=2, initial=(-1, 1))],
        disturbances=[
            dcv.Disturbance("d", size=2, values=dcv.Steps((0, 1), 2), measured=True, preview=2)
        ],
        ode=lambda v: v.u + v.d,
        running_cost=lambda v: v.x[0] ** 2,
    )
    policy = surrounded(plant, linear_dcv([1] + [0] * 8), runtime="numpy")
    policy.step({"x": [1, 2], "d[0]": 3, "d[1]": 4}, preview={"d": [[5, 7], [6, 8]]})
    assert memory_of(policy)["window"].tolist() == [1, 2, 3, 4, 5, 6, 7, 8]
    with pytest.raises(dcv.DCVError, match="'x' has 2 entries"):
        policy.step({"x": [1], "d": [3, 4]})


@runtimes
def test_the_filter_plans_with_the_preview(runtime):
    """The input can only slow the rise that the load will cause, so it must make room before."""
    inputs = [dcv.Input("u", bounds=(-0.6, 0.6))]
    plant = foreseeing(inputs=inputs, constraints=lambda v: {"wall": v.x <= 1})
    policy = estimating(plant, linear_dcv([1, 0, 0, 0, 0, 0], -1), runtime=runtime)
    d = np.array([[0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0.0]]).T
    run = run_closed_loop(plant, policy, dcv.Scenario(np.array([0.9]), d, np.zeros((12, 2))))
    assert run.violation == 0
    assert run.trajectory.x[[7, -1], 0] == pytest.approx([1, 1], abs=0.01)


def test_safety_rates_are_known_to_the_design_and_to_a_later_test():
    plant = write_plant()
    more = "safety.rates={u:0.03}", "model.hidden=[12]", "baseline=none", "hydra.run.dir=run"
    command(plant, *QUICK, *more, check=True)
    quick = [each for each in QUICK if each.startswith(("evaluation", "workers", "tracking"))]
    command("evaluate", "run/policy", plant, *quick, "--out", "again", check=True)
    for folder in ("run", "again"):
        figures = json.loads(Path(folder, "metrics.json").read_text())["policy"]
        assert figures["violations"]["u moves"] < 1e-12
        assert -1e-3 < figures["gap_percent"] < 3  # 20 % if the optimum knew no limit


@pytest.mark.parametrize(
    ("plant", "override", "words"),
    [
        (moving(rate=1), "estimator=none", "kept by the estimator, and estimator=none is set"),
        (moving(rate=1), "ocp_solver=acados", "acados takes no ODE"),
        (foreseeing(), "window.delay=1", "A preview cannot be late"),
        (foreseeing(), "sensors.use=[x]", "its present value must be read"),
    ],
)
def test_settings_that_do_not_go_with_the_plant(plant, override, words, acados):
    with pytest.raises(dcv.DCVError, match=words):
        dcv.run(plant, [*QUICK, override])


def test_the_logged_model_reads_the_sensors_and_any_previews():
    import mlflow
    import pandas as pd

    plant = foreseeing(
        measurements=[dcv.Measurement("y", value=lambda v: 2 * v.x), dcv.Measurement("d")]
    )
    result = dcv.run(
        plant, [*QUICK, "tracking.enabled=true", "baseline=none", "evaluation.mpc=true"]
    )
    metrics = result.metrics
    assert 0 < metrics["mpc"]["gap_percent"] < metrics["policy_no_preview"]["gap_percent"]
    assert metrics["preview"]["saving_percent"] > 0
    folder = mlflow_client(Path.cwd()).download_artifacts(result.run_id, "model")
    model, row = mlflow.pyfunc.load_model(folder), {"y": 0.4, "d": 0.1}
    for told in ({}, {"d[+1]": 0.9}):
        result.policy.reset()
        u = result.policy.step([0.4, 0.1], preview={"d": list(told.values())}).u
        assert model.predict(pd.DataFrame([row | told])).to_numpy()[0] == pytest.approx(u)
