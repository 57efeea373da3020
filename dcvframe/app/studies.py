"""The folder and the record in MLflow of a fit, an identification, a choice of sensors or a log."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from .arguments import Location
from .config import compose, quoted
from .run_folder import claimed
from .tracking import Tracker, TrackingSettings, tracked

_FILES = ("metrics.json", "figures", "report.html", "model")


@contextlib.contextmanager
def study(
    folder: Location | None, name: str, kind: str, *, tracking: bool | TrackingSettings
) -> Iterator[tuple[Path, Tracker]]:
    """By default, the folder is where a design's would be."""
    place = Path(folder or compose([f"name={quoted(name)}"])[1]).expanduser().resolve()
    settings = (
        tracking
        if isinstance(tracking, TrackingSettings)
        else TrackingSettings(tracking, None, None)
    )
    with tracked(settings, name, kind) as tracker, claimed(place, _FILES):
        yield place, tracker
        tracker.log_files(place, _FILES)
