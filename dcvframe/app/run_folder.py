"""The folder that a run writes to."""

import contextlib
import itertools
import json
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from ..base.errors import DCVError
from ..report.findings import fitness

RUN_VERSION = 1  # of metrics.json and config.yaml
FILES = ("config.yaml", "policy", "dataset", "metrics.json", "figures", "report.html")


@contextlib.contextmanager
def claimed(folder: Path, names: Sequence[str] = FILES) -> Iterator[None]:
    """Keep other runs out, and move what has one of these names to a new `earlier-N` inside."""
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / ".lock", timeout=0))
            _make_room(folder, [name for name in names if (folder / name).exists()])
        except Timeout as error:
            raise DCVError(
                f"Another run is writing to '{folder}'. Choose another folder."
            ) from error
        except OSError as error:
            raise DCVError(
                f"Cannot write to '{folder}' ({error}). Choose another folder."
            ) from error
        yield


def _make_room(folder: Path, taken: Sequence[str]) -> None:
    if set(taken) - {"config.yaml"}:  # settings alone are what an interrupted run leaves
        free = (folder / f"earlier-{number}" for number in itertools.count(1))
        earlier = next(path for path in free if not path.exists())
        earlier.mkdir()
        for name in taken:
            (folder / name).rename(earlier / name)
        logging.getLogger("dcvframe").warning(
            "Moved the earlier %s to %s", ", ".join(taken), earlier
        )


def write_config(folder: Path, config: Mapping[str, Any]) -> str:
    text: str = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
    (folder / "config.yaml").write_text(text, encoding="utf-8")
    return text


def write_metrics(
    folder: Path, metrics: Mapping[str, Any], *, judged: bool = False
) -> dict[str, Any]:
    """The metrics as they are stored: with a version, any verdict, and None if not finite."""
    stored = {"format_version": RUN_VERSION, **_finite_or_none(metrics)}
    if judged:
        stored["verdict"] = fitness(stored).value
    (part := folder / ".metrics.part").write_text(json.dumps(stored, indent=1), encoding="utf-8")
    part.replace(folder / "metrics.json")
    return stored


def _finite_or_none(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite_or_none(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite_or_none(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
