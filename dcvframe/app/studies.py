"""The folder and the record in MLflow of a fit, an identification, a choice of sensors or a log."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..report.model_report import as_text
from ..report.page import Section, fragment
from .arguments import Location
from .config import compose, quoted
from .run_folder import claimed
from .tracking import Tracker, TrackingSettings, tracked

_FILES = ("metrics.json", "figures", "report.html", "model")


class Shown(ABC):
    """A result that shows its report's tables, printed or in a notebook."""

    @abstractmethod
    def _shown(self) -> tuple[Path, Sequence[Section]]:
        """Its folder, and those sections."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} in '{self._shown()[0]}'>"

    def __str__(self) -> str:
        return as_text(self._shown()[1])

    def _repr_html_(self) -> str:
        return fragment(self._shown()[1])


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
