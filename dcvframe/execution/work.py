"""A clock that runs by counted operations, so that a plan made by it is the same on any machine."""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass

_TICK = 1e-6  # seconds; whole ticks add up to the same in any order


@dataclass
class Meter:
    """The work that has been counted within one `metered` block, and the solves among it."""

    ticks: int = 0
    solves: int = 0

    @property
    def seconds(self) -> float:
        return self.ticks * _TICK


_METER: contextvars.ContextVar[Meter | None] = contextvars.ContextVar("meter", default=None)


def count_work(seconds: float) -> None:
    """Tell the design what some work takes on a typical core, by a count and never by a clock.

    The design plans with these figures. A solver or a model that gives none is taken to be quick.
    """
    add_work(Meter(round(seconds / _TICK)))


def add_work(more: Meter) -> None:
    if meter := _METER.get():
        meter.ticks += more.ticks
        meter.solves += more.solves


@contextlib.contextmanager
def metered(meter: Meter | None = None) -> Iterator[Meter]:
    """What is counted within goes to this meter or a new one, and to no other."""
    token = _METER.set(meter := meter or Meter())
    try:
        yield meter
    finally:
        _METER.reset(token)


@contextlib.contextmanager
def measured() -> Iterator[Meter]:
    """Like `metered`, but the work also counts where it would have."""
    try:
        with metered() as meter:
            yield meter
    finally:
        add_work(meter)
