"""Recording runs in MLflow."""

import contextlib
import importlib.metadata
import logging
import os
import platform
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from ..errors import DCVError
from .settings import TrackingSettings

if TYPE_CHECKING:
    from mlflow import MlflowClient

_SQLITE = "sqlite:///"
_PACKAGES = ("dcvframe", "casadi", "numpy", "scipy", "torch", "pytorch-lightning", "mlflow")


class Tracker:
    """One MLflow run. It goes through a client, so the caller's own active run is untouched."""

    def __init__(self, client: "MlflowClient", run_id: str) -> None:
        self._client, self.run_id = client, run_id

    def log_config(self, config: Mapping[str, Any]) -> None:
        from mlflow.entities import Param

        params = [Param(key, str(value)) for key, value in _flat(config).items()]
        self._client.log_batch(self.run_id, params=params)

    def log_metrics(
        self, metrics: Mapping[str, Any], curves: Mapping[str, Sequence[tuple[int, float]]]
    ) -> None:
        """The numbers among `metrics`, and the curves by step."""
        from mlflow.entities import Metric

        numbers = {k: v for k, v in _flat(metrics).items() if type(v) in (int, float)}
        series = {**curves, **{key: [(0, value)] for key, value in numbers.items()}}
        now = int(1000 * time.time())
        points = [Metric(k, value, now, step) for k, each in series.items() for step, value in each]
        self._client.log_batch(self.run_id, metrics=points)

    def log_files(self, folder: Path, names: Sequence[str]) -> None:
        for name in names:
            if (folder / name).is_dir():
                self._client.log_artifacts(self.run_id, str(folder / name), name)
            else:
                self._client.log_artifact(self.run_id, str(folder / name))


@contextlib.contextmanager
def tracked(
    settings: TrackingSettings, experiment: str, name: str, parent: Tracker | None = None
) -> Iterator[Tracker | None]:
    """A run that ends as finished, or as failed with its error; None if tracking is off."""
    if not settings.enabled:
        yield None
        return
    tags = {f"version.{package}": importlib.metadata.version(package) for package in _PACKAGES}
    tags["version.python"] = platform.python_version()
    if parent:
        tags["mlflow.parentRunId"] = parent.run_id
    client, experiment_id = _connect(tracking_uri(settings), experiment)
    run_id = client.create_run(experiment_id, tags=tags, run_name=name).info.run_id
    try:
        yield Tracker(client, run_id)
    except BaseException as error:
        with contextlib.suppress(Exception):  # the first error is the one to report
            client.set_tag(run_id, "error", f"{type(error).__name__}: {error}"[:4000])
            client.set_terminated(run_id, "FAILED" if isinstance(error, Exception) else "KILLED")
        raise
    client.set_terminated(run_id)


def tracking_uri(settings: TrackingSettings) -> str:
    """With an absolute path for SQLite, since MLflow keeps one connection for each URI."""
    uri = settings.uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlflow.db"
    return _SQLITE + str(Path(uri[len(_SQLITE) :]).resolve()) if uri.startswith(_SQLITE) else uri


def _connect(uri: str, experiment: str) -> tuple["MlflowClient", str]:
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    from mlflow import MlflowClient

    for name in ("mlflow.store.db.utils", "alembic"):
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        with contextlib.ExitStack() as stack:
            artifacts = None
            if uri.startswith(_SQLITE):
                database = Path(uri[len(_SQLITE) :])
                artifacts = (database.parent / "mlflow-artifacts").as_uri()
                # Jobs that start together would each try to create the tables.
                stack.enter_context(FileLock(f"{database}.lock"))
            client = MlflowClient(uri)
            found = client.get_experiment_by_name(experiment)
            if found is None:
                return client, client.create_experiment(experiment, artifacts)
            if found.lifecycle_stage == "deleted":
                client.restore_experiment(found.experiment_id)
            return client, found.experiment_id
    except Exception as error:
        raise DCVError(
            f"Cannot record the run in MLflow: {str(error).strip()[:300]}\nSet tracking.uri to a "
            "server or a database, such as sqlite:///mlflow.db, or set tracking.enabled=false."
        ) from error


def _flat(data: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Dotted keys, in the characters that MLflow allows, since some hold users' names."""
    flat: dict[str, Any] = {}
    for key, value in data.items():
        name = prefix + "".join(c if c.isalnum() or c in "_- " else "_" for c in str(key))[:100]
        while name in flat:
            name += "_"
        flat |= _flat(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat
