import json
import sys
from pathlib import Path

import pandas as pd
import pytest

import dcvframe as dcv
from support import QUICK, free_port, integrator_plant, mlflow_server

TRACKED = [*QUICK, "tracking.enabled=true"]
LISTENER = """
from dcvframe import hookimpl

actions = {}

@hookimpl
def dcvframe_stage_started(stage):
    actions.get(stage, lambda: None)()
"""


def test_a_server_keeps_the_policy_and_its_loss_costs_no_files(
    tmp_path, monkeypatch, install, caplog
):
    import mlflow

    with mlflow_server(Path(sys.executable).with_name("mlflow"), tmp_path, "server") as server:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", server.uri)
        result = dcv.run(integrator_plant(), TRACKED)
        client, expected = mlflow.MlflowClient(server.uri, server.uri), result.policy.step([0.5]).u
        assert client.get_run(result.run_id).info.status == "FINISHED"
        client.create_registered_model("level")
        client.create_model_version("level", f"runs:/{result.run_id}/model", result.run_id)
        for uri in (f"runs:/{result.run_id}/policy", f"runs:/{result.run_id}", "models:/level/1"):
            assert dcv.load_policy(uri).step([0.5]).u == expected
        model = mlflow.pyfunc.load_model("models:/level/1")
        assert model.predict(pd.DataFrame({"x": [0.5]}))["u"].tolist() == expected.tolist()
        with pytest.raises(dcv.DCVError, match="Cannot fetch 'models:/level/2'"):
            dcv.load_policy("models:/level/2")

        install("saboteur", LISTENER)
        sys.modules["saboteur"].actions["training"] = server.stop
        orphan = dcv.run(integrator_plant(), TRACKED)
    assert "MLflow failed" in caplog.text
    assert json.loads((orphan.folder / "metrics.json").read_text())["policy"]["gap_percent"] < 0.01
    assert dcv.load_policy(orphan.folder / "policy").step([0.5]).u == expected


def test_a_server_that_does_not_answer_stops_the_run_before_any_work(tmp_path):
    with pytest.raises(dcv.DCVError, match="Cannot record the run"):
        dcv.run(integrator_plant(), [f"tracking.uri=http://127.0.0.1:{free_port()}"])
    assert not list(tmp_path.iterdir())
