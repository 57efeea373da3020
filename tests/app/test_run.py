import json
import re
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dcvframe as dcv
from dcvframe.app.mlflow_access import tracking_uri
from dcvframe.app.pipeline import Pipeline
from dcvframe.learning import trainer
from dcvframe_plugins.models.levenberg_marquardt import LevenbergMarquardt
from support import QUICK, integrator_plant, linear_quadratic, mlflow_client, riccati, setup

TRACKED = QUICK[:-1]


@pytest.mark.parametrize("form", ["window.forecast=0", "window.forecast=2"])
def test_the_learned_policy_matches_the_riccati_gain(form):
    result = dcv.run(linear_quadratic(), [*QUICK, form, "model.samples=1000"])
    policy = dcv.load_policy(result.folder / "policy")
    x = np.random.default_rng(0).uniform(-0.7, 0.7, (30, 2))
    u = []
    for each in x:
        policy.reset()
        u.append(policy.step(each).u)
    np.testing.assert_allclose(-np.linalg.lstsq(x, u)[0].T, riccati()[1], rtol=1e-3)
    assert abs(result.metrics["policy"]["gap_percent"]) < 1e-3
    assert result.metrics["indices"]["ell"] == 0
    assert result.metrics["indices"]["gamma"] == pytest.approx(1, abs=0.01)


def test_pi_control_of_a_linear_variable_has_index_one():
    result = dcv.run(
        integrator_plant(), [*(each for each in QUICK if "model." not in each), "model=linear"]
    )
    assert result.metrics["indices"]["ell"] == 1
    assert result.metrics["indices"]["gamma"] == pytest.approx(1)
    assert result.metrics["policy"]["failed_runs"] == 0
    # Integral action brings c to zero against an input that arrives 0.1 too high.
    policy, x = dcv.load_policy(result.folder / "policy"), 0.5
    for _ in range(400):
        x += 0.25 * (policy.step([x]).u[0] + 0.1)
    assert x == pytest.approx(0, abs=0.02)


def test_two_inputs_with_a_measured_target_on_a_fixed_horizon():
    plant = integrator_plant(
        inputs=[dcv.Input("u", bounds=(-2, 2)), dcv.Input("heat", bounds=(-500, 0))],
        disturbances=[dcv.Disturbance("target", values=(-1, 1), measured=True)],
        horizon=dcv.Horizon("fixed", steps=6, dt=0.25),
        ode=lambda v: {"x": v.u + v.heat / 500},
        running_cost=lambda v: (v.x - v.target) ** 2 + v.u**2 + (v.heat / 500) ** 2,
    )
    metrics = dcv.run(plant, [*QUICK, "model.hidden=[12]", "model.epochs=30"]).metrics
    assert 0 <= metrics["policy"]["gap_percent"] < 0.1
    assert metrics["policy"]["steps"]["saturated"] > 0


def test_mlflow_holds_the_config_curves_metrics_and_files(tmp_path):
    result = dcv.run(integrator_plant(), [*TRACKED, "seed=4", "report=true"])
    mlflow = mlflow_client(tmp_path)
    run = mlflow.get_run(result.run_id)
    assert (run.info.status, run.info.run_name) == ("FINISHED", "mlp grid seed=4")
    assert mlflow.get_experiment(run.info.experiment_id).name == "integrator"
    assert (run.data.params["seed"], run.data.params["model.hidden"]) == ("4", "[6]")
    assert {"version.dcvframe", "version.casadi", "version.torch"} <= set(run.data.tags)
    assert run.data.metrics["policy.gap_percent"] == result.metrics["policy"]["gap_percent"]
    curve = mlflow.get_metric_history(result.run_id, "policy.h_training_loss")
    assert curve[-1].value < curve[0].value
    copy = Path(mlflow.download_artifacts(result.run_id, ""))
    assert (copy / "figures/h_map.png").read_bytes().startswith(b"\x89PNG")
    assert dcv.load_policy(copy / "policy").step([0.5]).u == result.policy.step([0.5]).u


def test_the_curves_reach_mlflow_while_a_network_is_being_trained(tmp_path, monkeypatch):
    seen, step = [], LevenbergMarquardt._step

    def look_and_step(*arguments):
        [run] = mlflow_client(tmp_path).search_runs(["1"])
        seen.append(history(run.info.run_id))
        step(*arguments)

    def history(run_id):
        points = mlflow_client(tmp_path).get_metric_history(run_id, "policy.h_training_loss")
        return [each.step for each in points]

    monkeypatch.setattr(LevenbergMarquardt, "_step", look_and_step)
    monkeypatch.setattr(trainer, "_PUBLISHING_SECONDS", -1)
    brief = "model.epochs=3", "model.tolerance=0", "refinement.rounds=0", "baseline=none"
    brief += ("refinement.tuning=false",)
    result = dcv.run(integrator_plant(), [*TRACKED, *brief, "cache=false"])
    assert [*seen, history(result.run_id)] == [[], [0], [0, 1], [0, 1, 2]]


def test_a_failed_run_is_marked_with_its_error(tmp_path):
    with pytest.raises(dcv.DCVError, match="none of the 16 scenarios"):
        dcv.run(integrator_plant(), [*TRACKED, "ocp_solver.max_iterations=1"])
    [run] = mlflow_client(tmp_path).search_runs(["1"])
    assert run.info.status == "FAILED"
    assert "Maximum_Iterations_Exceeded" in run.data.tags["error"]


def test_the_tracking_uri_comes_from_the_config_or_the_environment_or_the_folder(
    monkeypatch, tmp_path
):
    assert tracking_uri(None) == f"sqlite:///{tmp_path}/mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:////env.db")
    assert tracking_uri(None) == "sqlite:////env.db"
    assert tracking_uri("sqlite:////own.db") == "sqlite:////own.db"


def test_an_unusable_tracking_uri_stops_the_run_at_once(tmp_path):
    with pytest.raises(dcv.DCVError, match=r"tracking\.enabled=false"):
        dcv.run(integrator_plant(), ["tracking.uri='nonsense://x'"])
    assert not list(tmp_path.iterdir())


def test_a_second_run_in_the_same_folder_keeps_the_first(tmp_path):
    for seed in (0, 1):
        dcv.run(integrator_plant(), [*QUICK, f"seed={seed}", "hydra.run.dir=out"])
    for folder, seed in (("out/earlier-1", 0), ("out", 1)):
        assert json.loads((tmp_path / folder / "metrics.json").read_text())["seed"] == seed
        assert dcv.load_policy(f"{folder}/policy").ports.plant == "integrator"


def test_the_report_is_one_file_in_which_names_stay_text():
    name = "<script>$x_^$ ${seed} ../"
    plant = integrator_plant(
        name=name,
        states=[dcv.State(name, initial=(-1, 1), bounds=(-3, 3), unit="<b>")],
        ode=lambda v: {name: v.u},
        running_cost=lambda v: v[name] ** 2 + v.u**2,
    )
    page = (dcv.run(plant, [*TRACKED, "report=true"]).folder / "report.html").read_text()
    assert "<script" not in page
    assert "worst violation: &lt;script&gt;$x_^$ ${seed} ../ bounds" in page
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 4


def test_a_plant_object_runs_with_parallel_workers():
    metrics = dcv.run(integrator_plant(), [*QUICK, "workers=2", "cache=false"]).metrics
    assert 0 <= metrics["policy"]["gap_percent"] < 0.01


def test_a_slow_mpc_runs_on_the_first_scenarios_with_the_policys_gap_on_those(monkeypatch):
    monkeypatch.setattr("dcvframe.evaluation.outcome.seconds_for_a_run", lambda *_: 15)
    plant = integrator_plant(measurements=[dcv.Measurement("x", noise=0.05)])
    fewer, whole = (
        dcv.run(plant, [*QUICK, f"evaluation.scenarios={count}"]).metrics for count in (6, 2)
    )
    assert (fewer["mpc"]["scenarios"], "scenarios" in whole["mpc"]) == (2, False)
    assert fewer["mpc"]["gap_percent"] == pytest.approx(whole["mpc"]["gap_percent"])
    assert fewer["mpc"]["policy_gap_percent"] == pytest.approx(whole["policy"]["gap_percent"])


def test_a_stage_keeps_the_linear_algebra_to_one_thread_and_then_lets_go(tmp_path):
    def threads():
        return {each["num_threads"] for each in threadpool_info()}

    with threadpool_limits(2):
        before = threads()
        with Pipeline(setup(), tmp_path).stage("report"):
            assert threads() == {1}
        assert threads() == before
