import pytest


@pytest.fixture(autouse=True, scope="session")
def _private_tracking():
    """No test reports to MLflow's makers, or writes to the developer's own tracking server."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        yield


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
