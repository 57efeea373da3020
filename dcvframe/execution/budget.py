"""The time that a run may take."""

import math
import time

# The share of the whole by which each part should have ended.
_ENDS = {"design": 0.62, "baseline": 0.72, "test": 0.9}


class Budget:
    """Says which optional work still fits. Without `minutes`, all of it does.

    Attributes:
        solve_seconds: What one solve adds to the run, once that has been measured.
        cuts: What was left out or made smaller.
    """

    def __init__(self, minutes: float | None = None) -> None:
        self.minutes, self._started = minutes, time.monotonic()
        self.solve_seconds = 0.0
        self.cuts: list[str] = []

    @property
    def seconds(self) -> float:
        return math.inf if self.minutes is None else 60 * self.minutes

    def left(self, part: str) -> float:
        """The seconds until that part should end."""
        return _ENDS[part] * self.seconds - (time.monotonic() - self._started)

    def allows(self, what: str, part: str, *, seconds: float = 0, solves: float = 0) -> bool:
        """Whether work of about that size fits in. If not, it is noted as cut."""
        if not (fits := seconds + solves * self.solve_seconds <= self.left(part)):
            self.cuts += [what] * (what not in self.cuts)
        return fits

    def count(self, what: str, wanted: int, least: int, seconds: float, solves: float) -> int:
        """How many scenarios of so many `solves` fit in those seconds."""
        if wanted <= least or wanted * solves * self.solve_seconds <= seconds:
            return wanted
        count = max(least, int(max(seconds, 0) / (solves * self.solve_seconds)))
        self.cuts.append(f"{wanted - count} {what}")
        return count
