import contextlib
import json
import shutil
import sqlite3
import sys
from pathlib import Path

import pytest

import dcvframe as dcv
from dcvframe.app.mlflow_access import tracking_uri
from dcvframe.app.tracking import TrackingSettings, tracked
from support import QUICK, command, integrator_plant

SETTINGS = TrackingSettings(enabled=True, uri=None, sweep=None)
KILLED_IN_THE_MIDDLE = """
import os, sys, mlflow, sqlalchemy
from dcvframe.app.tracking import TrackingSettings, tracked

@sqlalchemy.event.listens_for(sqlalchemy.Engine, "after_cursor_execute")
def kill(connection, cursor, statement, *_):
    if "CREATE TABLE _alembic_tmp_" in statement:
        os._exit(9)

if sys.argv[1] == "mlflow":
    mlflow.MlflowClient("sqlite:///mlflow.db")
with tracked(TrackingSettings(True, None, None), "case", "run"):
    pass
"""


def record(name="run"):
    with tracked(SETTINGS, "case", name) as tracker:
        tracker.log_metrics({"gap": 1.5}, {})
    return tracker.run_id


def stored(query):
    with contextlib.closing(sqlite3.connect("mlflow.db")) as database, database:
        return database.execute(query).fetchall()


@pytest.mark.parametrize("maker", ["mlflow", "dcvframe"])
def test_a_kill_while_the_tables_are_made_stops_no_later_run(maker):
    assert command("-c", KILLED_IN_THE_MIDDLE, maker, program=sys.executable).returncode == 9
    assert Path("mlflow.db").exists() == (maker == "mlflow")
    assert [(record(), "FINISHED")] == stored("SELECT run_uuid, status FROM runs")


def test_a_half_made_file_is_rebuilt_with_its_runs(tmp_path, monkeypatch):
    first = record()
    stored("CREATE TABLE _alembic_tmp_experiments (experiment_id INTEGER)")
    stored("DROP TABLE trace_tags")
    stored("UPDATE alembic_version SET version_num = '451aebb31d03'")
    (tmp_path / "copy").mkdir()  # since MLflow keeps the first file open
    monkeypatch.chdir(Path(shutil.copy("mlflow.db", tmp_path / "copy")).parent)
    second = record()
    assert set(stored("SELECT run_uuid, value FROM metrics")) == {(first, 1.5), (second, 1.5)}
    assert Path("mlflow.db.damaged-1").exists()


def test_a_file_that_is_no_database_costs_only_the_record(caplog):
    Path("mlflow.db").write_text("notes " * 100)
    result = dcv.run(integrator_plant(), [*QUICK, "tracking.enabled=true", "model.epochs=3"])
    assert (result.run_id, result.metrics["policy"]["failed_runs"]) == (None, 0)
    assert "goes on without a record" in caplog.text
    assert Path("mlflow.db").read_text() == "notes " * 100


def test_a_folder_whose_name_looks_like_part_of_a_uri(tmp_path, monkeypatch):
    folder = tmp_path / "parent/my%20work #1"
    folder.mkdir(parents=True)
    monkeypatch.chdir(folder)
    result = dcv.run(integrator_plant(), [*QUICK, "tracking.enabled=true", "model.epochs=3"])
    assert list(folder.parent.iterdir()) == [folder]
    assert stored("SELECT run_uuid FROM runs") == [(result.run_id,)]
    assert dcv.load_policy(f"runs:/{result.run_id}").step([0.5]).u == result.policy.step([0.5]).u
    assert tracking_uri(f"sqlite:///{folder}/mlflow.db") == tracking_uri(None)
    assert tracking_uri(tracking_uri(None)) == tracking_uri(None)


def test_a_registered_model_is_found_beside_an_old_mlruns_folder_and_bridges_a_lost_reading():
    import mlflow
    from mlflow.pyfunc.scoring_server import invocations

    result = dcv.run(integrator_plant(), [*QUICK, "tracking.enabled=true", "model.epochs=3"])
    client = mlflow.MlflowClient(uri := tracking_uri(None), uri)
    client.create_registered_model("level")
    client.create_model_version("level", f"runs:/{result.run_id}/model", result.run_id)
    Path("mlruns/0").mkdir(parents=True, exist_ok=True)
    Path("mlruns/0/meta.yaml").write_text("experiment_id: '0'\nname: Default\n")
    script = "import dcvframe; print(dcvframe.load_policy('models:/level/1').step([0.5]).u[0])"
    expected = [result.policy.step(y).u[0] for y in ([0.5], {}, [0.3])]
    assert float(command("-c", script, program=sys.executable, check=True).stdout) == expected[0]

    model = mlflow.pyfunc.load_model(client.download_artifacts(result.run_id, "model"))
    for lost in ({"x": None}, {}):
        request = json.dumps({"dataframe_records": [{"x": 0.5}, lost, {"x": 0.3}]})
        reply = invocations(request, "application/json", model, model.metadata.get_input_schema())
        served = [row["u"] for row in json.loads(reply.response)["predictions"]]
        assert served == pytest.approx(expected)
