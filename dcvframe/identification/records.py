"""Recorded data as runs: with uneven times, sparse readings, and inputs that hold."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError, unknown
from ..base.registry import Registry

_GAP = 10  # usual steps, after which nothing is known of the inputs
_FEWEST = 5  # rows of a run
_BEYOND = 0.1  # of an input's range


class TableOptions(TypedDict, total=False):
    """As the settings of `dataset=table`. `columns` has the titles by the signals' names."""

    columns: Mapping[str, str] | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


@dataclass(frozen=True, eq=False)
class Run:
    """The times rise from 0. A reading is NaN where there is none; an input never is."""

    t: Array
    values: Mapping[str, Array]

    def __getitem__(self, rows: slice) -> "Run":
        return Run(self.t[rows] - self.t[rows][0], {n: v[rows] for n, v in self.values.items()})

    def means(
        self, name: str, edges: Array, delay: float = 0, lag: float = 0, before: float = 0
    ) -> Array:
        """Between the edges, of an input that acts after a delay and through a first-order lag.

        It has rested at its first value plus `before`.
        """
        t, u, at = self.t, self.values[name], edges - delay
        row = (np.searchsorted(t, at, "right") - 1).clip(0)
        area = np.append(0, np.cumsum(u[:-1] * np.diff(t)))[row] + u[row] * (at - t[row])
        area += before * at.clip(max=0)
        if lag > 0:
            behind = [before]  # what acts less what is set, just after each row
            for kept, move in zip(np.exp(-np.diff(t) / lag), np.diff(u), strict=True):
                behind.append(kept * behind[-1] - move)
            area -= lag * (u[row] + np.array(behind)[row] * np.exp(-(at - t[row]).clip(0) / lag))
        return np.asarray(np.diff(area) / np.diff(edges))


@dataclass(frozen=True, eq=False)
class Records:
    """`left_out` counts by reason. `units` are those that the tables state."""

    runs: Sequence[Run]
    left_out: Mapping[str, int]
    units: Mapping[str, str]

    @property
    def step(self) -> float:
        return float(np.median(np.concatenate([np.diff(each.t) for each in self.runs])))

    @property
    def counts(self) -> dict[str, Any]:
        rows = sum(len(each.t) for each in self.runs)
        return {"rows": rows, "runs": len(self.runs), "left_out": self.left_out}

    def split(self, share: float) -> tuple[list[Run], list[Run]]:
        """The first rows, and that share of the last. A run may be cut in two."""
        left = (1 - share) * sum(len(each.t) for each in self.runs)
        first, last = [], []
        for run in self.runs:
            if left >= len(run.t) - _FEWEST * 2:
                first.append(run)
            elif left <= _FEWEST * 2 and first:
                last.append(run)
            else:
                cut = max(int(left), _FEWEST)
                first, last = [*first, run[:cut]], [run[cut:]] * (len(run.t) - cut >= _FEWEST)
            left -= len(run.t)
        return first, last


def read_records(
    data: Any,
    readings: Mapping[str, str],
    inputs: Mapping[str, str],
    clock: tuple[float | None, str],
    options: TableOptions,
    *,
    optional: Sequence[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> Records:
    """The signals come with their units, and the `clock` is the usual step and the time's unit."""
    for key in options.keys() - TableOptions.__annotations__.keys():
        raise DCVError(unknown("argument", key, TableOptions.__annotations__))
    read, units = Registry.discover().load("reader", "records"), {**readings, **inputs}
    runs, left_out, stated = list[Run](), Counter[str](), dict[str, str]()
    required = [name for name in units if name not in optional]
    for t, values, own, counts in read(data, units, required, clock, **options):
        left_out, stated = left_out + counts, own | stated
        for name, (low, high) in (bounds or {}).items():
            is_wrong = np.abs(values[name] - (low + high) / 2) > (0.5 + _BEYOND) * (high - low)
            left_out[f"'{name}' is far outside its bounds"] += int(is_wrong.sum())
            values[name][is_wrong] = np.nan
        held = [name for name in inputs if name in values]
        runs += _stretches(*_in_order(t, values), held, clock[0] or 0, left_out)
    if not runs:
        reasons = ", ".join(f"{count} because {why}" for why, count in (+left_out).items())
        raise DCVError(f"The data has no {_FEWEST} usable rows in a row. Left out: {reasons or 0}.")
    return Records(runs, dict(+left_out), stated)


def _in_order(t: Array, values: Mapping[str, Array]) -> tuple[Array, dict[str, Array]]:
    """Rows of the same time become one, in which the last value counts."""
    times, row = np.unique(t, return_inverse=True)
    found = {name: np.full(len(times), np.nan) for name in values}
    for name, each in values.items():
        found[name][row[~np.isnan(each)]] = each[~np.isnan(each)]
    return times, found


def _stretches(
    t: Array, values: dict[str, Array], held: Sequence[str], dt: float, left_out: Counter[str]
) -> Iterator[Run]:
    """A gap in the times ends a run. An input holds until its next value."""
    longest = _GAP * max(dt, float(np.median(np.diff(t)))) if len(t) > 1 else 0
    for rows in np.split(np.arange(len(t)), 1 + np.flatnonzero(np.diff(t) > longest)):
        own = {name: each[rows] for name, each in values.items()}
        is_known = np.ones(len(rows), bool)
        for name in held:
            last = np.maximum.accumulate(np.where(np.isnan(own[name]), 0, np.arange(len(rows))))
            own[name] = own[name][last]
            is_known &= ~np.isnan(own[name])
        left_out["the row comes before an input's first value"] += int((~is_known).sum())
        if is_known.sum() < _FEWEST:
            left_out[f"the row is in a stretch of under {_FEWEST}"] += int(is_known.sum())
        else:
            yield Run(t[rows], own)[int(is_known.argmax()) :]
