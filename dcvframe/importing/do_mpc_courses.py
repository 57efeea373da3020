"""The courses that a do-mpc controller's `tvp_fun` and `p_fun` give, as profiles."""

import bisect
import functools
import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..plant.variables import Horizon

_PROFILES, _EVENTS = 64, 8
_FAR, _STRIDE = 10**6, 0.02  # steps that are searched, in strides of this share of the time
_NEW = 0.02  # of a parameter's range so far
_BEFORE = np.array([0.75, 0.5, 0.25, 0])  # an event, in horizons, at which a profile starts


class Courses:
    """The `functions` by name, each with the size of its parameters, read from the time `start`.

    Only the `wanted` ones decide which stretches of time the profiles cover.
    """

    def __init__(
        self,
        functions: Mapping[str, tuple[Callable[[Array], Any], int]],
        wanted: Mapping[str, list[int]],
        start: float,
        horizon: Horizon,
    ) -> None:
        self._functions, self._start, self._horizon = functions, start, horizon
        self._wanted = {name: rows for name, rows in wanted.items() if rows}
        self._read: dict[tuple[str, int], Array | None] = {}
        self._ends: dict[str, tuple[int, str]] = {}

    def profiles(self, name: str) -> Array:
        """Shape (profiles, steps, rows, size). Rows are a look ahead, or the scenarios' values."""
        starts, steps = self._starts, range(self._horizon.steps if name in self._wanted else 1)
        found = np.array([[self._held(name, first + k) for k in steps] for first in starts])
        if name in self._ends:
            step, reason = self._ends[name]
            message = "%s gives no value at t = %g (%s), so its last one is taken to stay."
            logging.getLogger("dcvframe").warning(message, name, self._time(step), reason)
        return found

    @functools.cached_property
    def _starts(self) -> list[int]:
        """Within the first horizon, and round later times at which a parameter takes new values."""
        steps = self._horizon.steps
        if self._horizon.kind != "infinite" or not self._wanted:
            return [0]
        events = self._events()
        last = 2 * events[-1] if events else steps
        last = min(last, max(self._last_step(name, last) for name in self._wanted))
        spread = np.linspace(0, last, _PROFILES // (1 + bool(events)))
        near = np.subtract.outer(events, steps * _BEFORE).clip(0)
        return sorted(set(np.append(spread, near).round().astype(int).tolist()))

    def _events(self) -> list[int]:
        """A few of those later steps, with the ones at which each extreme is reached."""
        before = 2 * self._horizon.steps - 1
        first = [self._present(step) for step in range(before + 1)]
        extremes = np.concatenate([-np.min(first, axis=0), np.max(first, axis=0)])
        found, latest = list[tuple[int, int]](), np.full(len(extremes), -1)
        while before < _FAR:
            step = before + max(1, int(_STRIDE * before))
            values = np.outer([-1, 1], self._present(step)).ravel()
            ranges = np.tile(extremes.reshape(2, -1).sum(axis=0), 2)
            if (new := values > extremes + _NEW * ranges + 1e-9 * np.abs(extremes)).any():
                latest[new], extremes = len(found), np.where(new, values, extremes)
                found.append((before, step))
            before = step
        if len([step for _, step in found if step > _FAR / 10]) > _EVENTS:
            message = (
                "%s keeps reaching new values, so the design covers only those up to t = %g. Pass "
                "`disturbances` with the range that you need."
            )
            until = self._time(2 * self._horizon.steps)
            logging.getLogger("dcvframe").warning(message, " or ".join(self._wanted), until)
            return []
        some = np.linspace(0, len(found) - 1, min(len(found), _EVENTS)).astype(int)
        return [self._change(*found[k]) for k in sorted({*some, *latest[latest >= 0]})]

    def _change(self, before: int, after: int) -> int:
        """The first step between the two that is nearer to the second in its values."""
        old, new = self._present(before), self._present(after)

        def has_changed(step: int) -> bool:
            now = self._present(step)
            return bool(np.abs(now - new).sum() <= np.abs(now - old).sum())

        return bisect.bisect_left(range(after + 1), True, lo=before, key=has_changed)

    def _present(self, step: int) -> Array:
        return np.concatenate([self._held(n, step)[0, rows] for n, rows in self._wanted.items()])

    def _held(self, name: str, step: int) -> Array:
        values = self._value(name, self._last_step(name, step))
        assert values is not None
        return values

    def _last_step(self, name: str, most: int) -> int:
        """Up to `most`, for a function that reads a table with an end."""
        if name not in self._ends and self._value(name, most) is None:
            bisect.bisect_left(range(most), True, key=lambda k: self._value(name, k) is None)
        end, reason = self._ends.get(name, (most + 1, ""))
        if not end:
            raise DCVError(
                f"{name} gives no value at t = {self._start:g} ({reason}). Correct it, or set "
                "mpc.t0 to a time that it covers."
            )
        return min(most, end - 1)

    def _value(self, name: str, step: int) -> Array | None:
        if (name, step) not in self._read:
            function, size = self._functions[name]
            try:
                values = function(np.array([self._time(step)])).cat.full().reshape(-1, size)
                reason = "" if np.isfinite(values).all() else "it is not finite"
            except Exception as error:  # a table's end shows in any way
                reason = f"{type(error).__name__}: {str(error).strip()[:80]}"
            self._read[name, step] = None if reason else values
            if reason:
                self._ends[name] = min(self._ends.get(name, (step, reason)), (step, reason))
        return self._read[name, step]

    def _time(self, step: int) -> float:
        return self._start + step * self._horizon.dt
