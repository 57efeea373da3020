"""Where MLflow's runs are kept, and the settings under which it is called."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

SQLITE = "sqlite:///"
# By default MLflow tries a dead server for four minutes.
_PATIENCE = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}


def tracking_uri(chosen: str | None) -> str:
    """With an absolute path for SQLite, since MLflow keeps one connection for each URI."""
    uri = chosen or os.environ.get("MLFLOW_TRACKING_URI") or f"{SQLITE}mlflow.db"
    file = database_file(uri)
    return sqlite_uri(file) + "".join(uri.partition("?")[1:]) if file else uri


def database_file(uri: str) -> Path | None:
    """The file that a SQLite URI names. A folder that exists as it is typed is not decoded."""
    from sqlalchemy import make_url

    if not uri.startswith(SQLITE):
        return None
    typed = Path(uri[len(SQLITE) :].partition("?")[0])
    decoded = Path(make_url(uri).database or "")
    return (
        typed if typed.parent.is_dir() and typed.parent != decoded.parent else decoded
    ).resolve()


def sqlite_uri(file: Path) -> str:
    """SQLAlchemy decodes `%20` in a path from version 2.1 on, and not before."""
    from sqlalchemy import make_url

    plain = f"{SQLITE}{file}"
    return plain if make_url(plain).database == str(file) else SQLITE + quote(str(file), "/\\: ")


@contextlib.contextmanager
def calling_mlflow(timeout: int = 60) -> Iterator[None]:
    """Quiet, quick to give up and without telemetry, wherever the user has not set otherwise."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)  # its import sets its own loggers' levels
    try:
        with (
            by_default(**_PATIENCE, MLFLOW_HTTP_REQUEST_TIMEOUT=str(timeout)),
            warnings.catch_warnings(record=True),  # MLflow overrides filters
        ):
            yield
    finally:
        logging.disable(disabled)


@contextlib.contextmanager
def by_default(**variables: str) -> Iterator[None]:
    """With those of the environment's variables that the user has not set."""
    added = {name: value for name, value in variables.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]
