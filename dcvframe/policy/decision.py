"""One step's result, and its explanation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ..base.arrays import Array
from .status import Status

COURSE = 16  # steps


class ActiveLimit(NamedTuple):
    """A constraint that a prediction has at or past its back-off, and is `room` away from there."""

    name: str
    room: float
    back_off: float


@dataclass(frozen=True, eq=False)
class Explanation:
    """Why a step gave its input, in plant units. `print` shows it as text.

    Attributes:
        status: The step's.
        inputs: What it gave, by name, and `wanted` what the law asked for before the filter.
        limits: The active ones, each with its `name`, its `room` and its `back_off`.
        course: The states, disturbances and inputs that are predicted for the next 16 steps. Each
            input is the one that leads there. It is empty if the policy holds no model.
        suspect: As in the decision, and so are `held` and `fallback`.
    """

    status: Status
    inputs: Mapping[str, float]
    wanted: Mapping[str, float]
    limits: tuple[ActiveLimit, ...]
    course: Mapping[str, Array]
    suspect: tuple[str, ...]
    held: tuple[str, ...]
    fallback: bool

    def __str__(self) -> str:
        lines = [f"{self.status.name}: {self.status.message}"]
        for name, value in self.inputs.items():
            wanted = f"{self.wanted[name]:.5g}"
            note = f" (the law asked for {wanted})" * (wanted != f"{value:.5g}")
            lines.append(f"  {name} = {value:.5g}" + ", held" * (name in self.held) + note)
        lines += [f"  The reading of '{name}' is not believed." for name in self.suspect]
        lines += ["  The plant is far outside the data, so a linear gain steers."] * self.fallback
        for name, room, back_off in self.limits:
            lines.append(f"  '{name}' is active, with room {room:.3g} and back-off {back_off:.3g}.")
        if self.course:
            lines.append(f"  Predicted in 1, {COURSE // 4} and {COURSE} steps:")
        for name, values in self.course.items():
            shown = ", ".join(f"{each:.5g}" for each in values[[0, COURSE // 4 - 1, -1]])
            lines.append(f"    {name}: {shown}")
        return "\n".join(lines)


class Reader(Protocol):
    """Of the facts that a step has left in its policy's memory."""

    def names(self, facts: bytes, kind: str) -> tuple[str, ...]: ...

    def fell_back(self, facts: bytes) -> bool: ...

    def explain(self, facts: bytes, status: Status) -> Explanation: ...


@dataclass(frozen=True, eq=False, slots=True)
class Decision:
    """One step's result.

    Attributes:
        u: The input to apply, in plant units and within its bounds, shape (n_u,).
        status: How it came about.
        residual: The largest |h| among the root's unsaturated inputs, in halves of their range.
        filtered: Whether the safety filter moved the input away from that root.
        estimate: The states and disturbances by name, or None if the policy has no estimator.
    """

    u: Array
    status: Status
    residual: float
    filtered: bool
    estimate: Mapping[str, float] | None = None
    _facts: tuple[Reader, bytes] | None = field(default=None, repr=False)

    @property
    def suspect(self) -> tuple[str, ...]:
        """The readings that were not believed, and for which the model stood in."""
        return self._facts[0].names(self._facts[1], "suspect") if self._facts else ()

    @property
    def held(self) -> tuple[str, ...]:
        """The inputs that were held or narrowed, or that do not follow."""
        return self._facts[0].names(self._facts[1], "held") if self._facts else ()

    @property
    def fallback(self) -> bool:
        """Whether the plant was so far outside the data that a linear gain steered it back."""
        return bool(self._facts and self._facts[0].fell_back(self._facts[1]))

    def explain(self) -> Explanation:
        """The active limits, the input before the filter and the predicted course.

        It can be asked for at any later time, and does not affect the policy.
        """
        if not self._facts:
            return Explanation(self.status, {}, {}, (), {}, (), (), fallback=False)
        return self._facts[0].explain(self._facts[1], self.status)
