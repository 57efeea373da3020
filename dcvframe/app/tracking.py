"""Recording runs in MLflow."""

import contextlib
import importlib.metadata
import importlib.resources
import logging
import platform
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from filelock import FileLock
from pydantic import Field

from ..base.errors import DCVError
from ..policy.law import Law
from .mlflow_access import calling_mlflow, database_file, tracking_uri
from .mlflow_database import ensure_database
from .mlflow_model import save_model

SWEEP_TAG = "dcvframe.sweep"
_PACKAGES = ("dcvframe", "casadi", "numpy", "scipy", "torch", "pytorch-lightning", "mlflow")
_CONNECTION_SECONDS = 5
_LOG = logging.getLogger("dcvframe")


@dataclass(frozen=True)
class TrackingSettings:
    """The record in MLflow."""

    enabled: Annotated[bool, "Record the run"]
    uri: Annotated[str | None, "Null takes `MLFLOW_TRACKING_URI`, or else `./mlflow.db`"]
    sweep: Annotated[Annotated[str, Field(pattern=r"^\w+$")] | None, "Set by `-m`, for its jobs"]


class Tracker:
    """One MLflow run; with no client it does nothing. The caller's own active run is untouched.

    Once MLflow has failed, the tracker says so and falls silent, so that the run goes on.
    """

    def __init__(self, client: Any = None, run_id: str | None = None) -> None:
        self._client, self.run_id = client, run_id
        self._sent: dict[str, int] = {}  # how many points of each curve

    def log_config(self, config: Mapping[str, Any]) -> None:
        def log(client: Any) -> None:
            from mlflow.entities import Param

            params = [Param(key, str(value)[:5000]) for key, value in _flat(config).items()]
            client.log_batch(self.run_id, params=params)

        self._call(log)

    def log_metrics(
        self, metrics: Mapping[str, Any], curves: Mapping[str, Sequence[tuple[int, float]]]
    ) -> None:
        """The numbers among `metrics`, and the points of the curves that are new."""
        figures = _flat({key: each for key, each in metrics.items() if key != "worst_case"})
        numbers = {key: each for key, each in figures.items() if type(each) in (int, float)}
        series = {name: points[self._sent.get(name, 0) :] for name, points in curves.items()}
        series |= {key: [(0, value)] for key, value in numbers.items()}
        self._sent |= {name: len(points) for name, points in curves.items()}

        def log(client: Any) -> None:
            from mlflow.entities import Metric

            now = int(1000 * time.time())
            points = [Metric(k, v, now, step) for k, each in series.items() for step, v in each]
            client.log_batch(self.run_id, metrics=points)

        self._call(log)

    def log_curves(self, curves: Mapping[str, Sequence[tuple[int, float]]]) -> None:
        """Call it as the curves grow: each point is sent once."""
        self.log_metrics({}, curves)

    def log_files(self, folder: Path, names: Sequence[str]) -> None:
        def log(client: Any) -> None:
            for name in names:
                if (folder / name).is_dir():
                    client.log_artifacts(self.run_id, str(folder / name), name)
                elif (folder / name).exists():
                    client.log_artifact(self.run_id, str(folder / name))

        self._call(log)

    def log_model(self, policy: Path, law: Law) -> None:
        """The policy as a pyfunc model, in the run's artifact `model`."""

        def log(client: Any) -> None:
            with tempfile.TemporaryDirectory() as scratch:
                model = save_model(law, policy, Path(scratch))
                client.log_artifacts(self.run_id, str(model), "model")

        self._call(log)

    def rename(self, run_id: str, name: str) -> None:
        self._call(lambda client: client.update_run(run_id, name=name[:250]))

    def end(self, error: BaseException | None = None) -> None:
        status = "FAILED" if isinstance(error, Exception) else "KILLED" if error else "FINISHED"
        if error:
            reason = f"{type(error).__name__}: {error}"[:4000]
            self._call(lambda client: client.set_tag(self.run_id, "error", reason))
        self._call(lambda client: client.set_terminated(self.run_id, status))

    def _call(self, action: Callable[[Any], object]) -> None:
        if self._client is None:
            return
        try:
            with calling_mlflow():
                action(self._client)
        except Exception as error:
            self._client = None
            message = "MLflow failed, so its record is incomplete; the run's files are whole. %s"
            _LOG.warning(message, str(error)[:300])


@contextlib.contextmanager
def tracked(
    settings: TrackingSettings,
    experiment: str,
    name: str,
    parent: Tracker | None = None,
    tags: Mapping[str, str] | None = None,
) -> Iterator[Tracker]:
    """A run that ends as finished, or as failed with its error.

    A server that cannot be used stops the run before any work. A local file costs only the record.
    """
    tracker = Tracker()
    if settings.enabled:
        labels = dict(tags or {})
        if parent and parent.run_id:
            labels["mlflow.parentRunId"] = parent.run_id
        uri = tracking_uri(settings.uri)
        try:
            with calling_mlflow(_CONNECTION_SECONDS):
                tracker = _start(uri, settings.sweep, experiment, name, labels | _versions())
        except Exception as error:
            message = (
                f"Cannot record the run in MLflow: {str(error).strip()[:300]}\nSet tracking.uri to "
                "a server or a database, such as sqlite:///mlflow.db, or tracking.enabled=false."
            )
            if not (file := database_file(uri)):
                raise DCVError(message) from error
            _LOG.warning("%s\nThe run goes on without a record in '%s'.", message, file)
    try:
        yield tracker
    except BaseException as error:
        tracker.end(error)
        raise
    tracker.end()


def _versions() -> dict[str, str]:
    versions = {"version.python": platform.python_version()}
    for each in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[f"version.{each}"] = importlib.metadata.version(each)
    return versions


def _start(
    uri: str, sweep: str | None, experiment: str, name: str, tags: dict[str, str]
) -> Tracker:
    from mlflow import MlflowClient

    artifacts = None
    with contextlib.ExitStack() as stack:
        if file := database_file(uri):
            artifacts = (file.parent / "mlflow-artifacts").as_uri()
            # Jobs that start together would each try to create the tables.
            stack.enter_context(FileLock(f"{file}.lock"))
            if kept := ensure_database(file):
                _LOG.error("'%s' was half made, and is rebuilt; the old file is '%s'.", file, kept)
        client = MlflowClient(uri)
        place = _experiment(client, experiment, artifacts)
    if sweep:
        for run in client.search_runs([place], f"tags.`{SWEEP_TAG}` = '{sweep}'"):
            tags["mlflow.parentRunId"] = run.info.run_id
    return Tracker(client, client.create_run(place, tags=tags, run_name=name[:250]).info.run_id)


def _experiment(client: Any, name: str, artifacts: str | None) -> Any:
    from mlflow.exceptions import MlflowException

    if client.get_experiment_by_name(name) is None:
        # MLflow's UI has other pages for experiments on language models.
        kind = {"mlflow.experimentKind": "custom_model_development"}
        try:
            client.create_experiment(name, artifacts, kind)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":  # as when another job was quicker
                raise
    found = client.get_experiment_by_name(name)
    if found.lifecycle_stage == "deleted":
        client.restore_experiment(found.experiment_id)
    return found.experiment_id


def _flat(data: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Dotted keys, in the characters that MLflow allows, since some hold users' names."""
    flat: dict[str, Any] = {}
    for key, value in data.items():
        name = prefix + "".join(c if c.isalnum() or c in "_- " else "_" for c in str(key))[:100]
        while name in flat:
            name += "_"
        flat |= _flat(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat
