"""The time that a run may take: counted work by default, and the clock's with a `budget`."""

import math
import time

from .decisions import decided
from .work import Meter

# The share of a budget by which each part should have ended.
_ENDS = {"design": 0.62, "baseline": 0.72, "test": 0.87, "verification": 0.93}
_FOR_A_SECOND, _LEAST, _MOST = 380.0, 150.0, 1000.0  # a design, where a solve takes one; its limits
_GENEROUS = 1.35  # times that


class OutOfTimeError(Exception):
    """The clock has passed the end of the design's share of a budget."""


class Budget:
    """Says which optional work still fits. All figures are seconds of counted work.

    Attributes:
        meter: The work so far.
        solve_seconds: The work of one solve, which is the one measure of a problem's size.
        cuts: What was left out or made smaller for the sake of `minutes`.
        extension: A factor on the least default work of a design.
        for_the_network: The least that descent needs for the law's weights.
        is_generous: Whether there is more, for a descent on the real loop that needs it.
        reserved: The share of the design's `minutes` that is kept for a later part of it.
        interrupted: Whether the user has asked for an end, after which nothing is optional.
    """

    def __init__(self, minutes: float | None = None) -> None:
        self.minutes, self._started = minutes, time.monotonic()
        self.meter, self.solve_seconds = Meter(), 0.0
        self.cuts: list[str] = []
        self.interrupted, self.extension, self.is_generous = False, 1.0, False
        self.reserved, self._spent, self.for_the_network = 0.0, 0.0, 0.0

    def start_again(self) -> None:
        """A second part of the design gets what was reserved, or as much work as the first."""
        self.reserved, self._spent = 0.0, self.meter.seconds

    @property
    def seconds(self) -> float:
        return math.inf if self.minutes is None else 60 * self.minutes

    @property
    def design_seconds(self) -> float:
        """For all up to the last improvement of the policy."""
        if self.minutes:
            return _ENDS["design"] * self.seconds
        usual = max(self.extension * _LEAST, _FOR_A_SECOND * math.sqrt(self.solve_seconds))
        return min(max(usual, self.for_the_network), _MOST)

    @property
    def pace(self) -> float:
        """The work that this machine does in a second. The first seconds go into compiling."""
        return (self.meter.seconds + 20) / (time.monotonic() - self._started + 20)

    def measure_solves(self) -> None:
        """Take their size from the work so far, which must all have gone into solving."""
        self.solve_seconds = self.meter.seconds / max(self.meter.solves, 1)

    def left(self, part: str) -> float:
        """Until that part should end. Without `minutes`, only the design has an end."""
        if self.minutes:
            end = _ENDS[part] * self.seconds * (1 - self.reserved * (part == "design"))
            return self.pace * (end - (time.monotonic() - self._started))
        left = self._spent + _GENEROUS**self.is_generous * self.design_seconds - self.meter.seconds
        return left if part == "design" else math.inf

    def check(self) -> None:
        """For work that may have been planned too hopefully."""
        if self.minutes and self.left("baseline") < 0:
            raise OutOfTimeError

    def allows(self, what: str, part: str, *, seconds: float = 0, solves: float = 0) -> bool:
        """Whether work of about that size fits in. If not, it is noted as cut."""
        fits = seconds + solves * self.solve_seconds <= self.left(part) and not self.interrupted
        if not fits:
            self.cut(what)
        return fits

    def count(self, what: str, wanted: int, least: int, seconds: float, solves: float) -> int:
        """How many scenarios of so many `solves` fit in those seconds."""
        if wanted <= least or wanted * solves * self.solve_seconds <= seconds:
            return wanted
        count = max(least, int(max(seconds, 0) / (solves * self.solve_seconds)))
        self.cut(f"{wanted - count} {what}")
        decided(what, str(count), f"a solve takes about {self.solve_seconds:.2g} s")
        return count

    def cut(self, what: str) -> None:
        if self.minutes and what not in self.cuts:
            self.cuts.append(what)
