"""The record of what a run decided by itself, and why."""

import contextlib
import contextvars
from collections.abc import Iterator

_RECORD: contextvars.ContextVar[list[dict[str, str]] | None] = contextvars.ContextVar(
    "decisions", default=None
)


def decided(topic: str, choice: str, reason: str) -> None:
    """Note an automatic decision, for the report and `metrics.json`. A repeat is noted once."""
    entry = {"topic": topic, "choice": choice, "reason": reason}
    if (record := _RECORD.get()) is not None and entry not in record:
        record.append(entry)


@contextlib.contextmanager
def recording(record: list[dict[str, str]]) -> Iterator[None]:
    token = _RECORD.set(record)
    try:
        yield
    finally:
        _RECORD.reset(token)
