"""Opening a stored policy, from a folder or from MLflow."""

import contextlib
import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

from ..base.errors import DCVError
from ..policy.engines import Runtime
from ..policy.policy import Policy, memory_of
from ..policy.storage import POLICY, StoredPolicy, read_policy
from .mlflow_access import by_default, calling_mlflow, database_file, tracking_uri

SOURCES: weakref.WeakKeyDictionary[Policy, str] = weakref.WeakKeyDictionary()  # of those loaded
_URIS = "runs:/", "models:/"


def load_policy(source: str | os.PathLike[str], runtime: Runtime = "auto") -> Policy:
    """Open a policy, ready for its first step.

    Args:
        source: A run's `policy` folder, or a `runs:/` or `models:/` URI in MLflow.
        runtime: "auto" compiles the policy if it can, and otherwise says why it runs in NumPy.
            "compiled" raises instead, and "numpy" never compiles.

    Raises:
        DCVError: If the policy is missing, damaged or from a newer release.
    """
    policy = Policy(open_policy(source).law, runtime)
    SOURCES[policy] = str(
        source if str(source).startswith(_URIS) else Path(source).expanduser().resolve()
    )
    memory_of(policy)  # which compiles it now, and not in its first step
    return policy


def open_policy(source: str | os.PathLike[str]) -> StoredPolicy:
    with policy_folder(source) as folder:
        return read_policy(folder)


@contextlib.contextmanager
def policy_folder(source: str | os.PathLike[str]) -> Iterator[Path]:
    """The folder itself, or for a URI a copy that lasts for the context."""
    if not str(source).startswith(_URIS):
        yield Path(source).expanduser()
        return
    uri = str(source).rstrip("/")
    if uri.startswith("runs:/") and uri.count("/") == 1:
        uri += "/policy"
    with tempfile.TemporaryDirectory() as scratch:
        copy = _download(uri, scratch)
        in_model = copy / "artifacts/policy"
        yield in_model if POLICY.holds(in_model) else copy


def _download(uri: str, folder: str) -> Path:
    with calling_mlflow():
        import mlflow

        store = tracking_uri(mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None)
        try:
            if file := database_file(store):
                file.stat()  # MLflow would create an empty database
            # The registry does not follow the argument, and would take any `mlruns` folder.
            with by_default(MLFLOW_TRACKING_URI=store):
                return Path(
                    mlflow.artifacts.download_artifacts(uri, dst_path=folder, tracking_uri=store)
                )
        except Exception as error:
            raise DCVError(
                f"Cannot fetch '{uri}' from MLflow: {str(error).strip()[:300]}\nCheck the name, "
                "and set MLFLOW_TRACKING_URI or work in the folder that holds mlflow.db."
            ) from error
