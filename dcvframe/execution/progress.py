"""Showing that work goes on: bars on a terminal, and lines of text anywhere else."""

import contextlib
import contextvars
import io
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

HEARTBEAT_SECONDS = 15.0
_BARS: list[weakref.ref[Any]] = []
_WHOLE: contextvars.ContextVar[tuple[int, int] | None] = contextvars.ContextVar(
    "whole", default=None
)


def progress(label: str, total: int, items: Iterable[Any] | None = None) -> Any:
    """A tqdm bar. It shows on a terminal, and otherwise a run logs its count from time to time."""
    total, done = _WHOLE.get() or (total, 0)
    place = None if sys.stderr and sys.stderr.isatty() else _Nowhere()
    bar = tqdm(items, desc=label, total=total, initial=done, leave=False, file=place)
    _BARS[:] = [*(each for each in _BARS if each()), weakref.ref(bar)]
    return bar


@contextlib.contextmanager
def part_of(total: int, *, done: int) -> Iterator[None]:
    """Bars within count on from `done` towards `total`, so that they foresee the later parts."""
    token = _WHOLE.set((total, done))
    try:
        yield
    finally:
        _WHOLE.reset(token)


@contextlib.contextmanager
def logged(
    stage: str, file: Path, left: Callable[[], float] = lambda: 0.0
) -> Iterator[Callable[[str], None]]:
    """Log a stage's start, its loops' counts and its end; gives a function for further lines.

    `left` gives the seconds that the whole run may still take, or 0 if that is not known.
    """
    # The stream is taken now, since the integrator redirects it while another thread may log.
    started, ended, errors = time.monotonic(), threading.Event(), sys.stderr

    def log(text: str) -> None:
        line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {stage}: {text}"
        with contextlib.suppress(OSError), file.open("a", encoding="utf-8") as stream:
            print(line, file=stream)
        with contextlib.suppress(OSError, ValueError):  # as when its reader has gone
            if errors and not errors.isatty():
                print(line, file=errors, flush=True)

    def beat() -> None:
        while not ended.wait(HEARTBEAT_SECONDS):
            bars = [bar for each in _BARS if (bar := each()) is not None and not bar.disable]
            state = f"at work for {duration(time.monotonic() - started)}"
            if bars:
                state = f"{bars[-1].desc}, {bars[-1].n} of {bars[-1].total}"
            log(state + time_left(left()))

    log("started")
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield log
    finally:
        ended.set()
    log(f"done in {duration(time.monotonic() - started)}")


def time_left(seconds: float) -> str:
    return f"; the run has up to about {duration(seconds)} left" if seconds > 0 else ""


def duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


class _Nowhere(io.TextIOBase):
    def write(self, text: str) -> int:
        return len(text)
