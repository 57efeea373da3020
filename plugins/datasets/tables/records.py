"""Tables as a plant's historian gives them. What cannot be read is left out, and counted."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dcvframe import Array, DCVError, Horizon

from .clock import DAY, clock_readings, counted_readings
from .columns import Columns, extra_names, find_columns
from .files import Reading, matching, readings
from .numbers import is_missing, number
from .runs import check_units, decimal_of, rows_of

_TIMES = ("time", "timestamp", "time stamp", "datetime", "date time", "date/time", "date")
_WHOLE_TITLE = "give its whole title in dataset.columns"
_Table = tuple[Array, dict[str, Array], dict[str, str], Counter[str]]


def read_records(
    source: Any,
    units: Mapping[str, str],
    required: Sequence[str],
    clock: tuple[float | None, str],
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Iterator[_Table]:
    """For each run: its times, its values with NaN for none, the stated units, what was left out.

    `units` has each signal that is wanted. `clock` is any usual step, and the time's unit.
    """
    extra, columns = extra_names(units), dict(columns or {})
    titles = {key: key for key in (*units, extra["run"], extra["time"])}
    for key in columns.keys() - titles.keys():
        raise DCVError(f"`columns` names '{key}'. Valid choices: {', '.join(titles)}.")
    if extra["time"] not in columns:
        titles |= {f"(time {n})": title for n, title in enumerate(_TIMES[1:]) if title not in units}
    for each in source if isinstance(source, list | tuple) else [source]:
        is_frame = hasattr(each, "itertuples")
        for file in [None] if is_frame else matching([each]):
            try:
                ways = readings(file, encoding, sheet) if file else [_frame(each)]
                found = find_columns(ways, titles | columns, list({*required, *columns}))
                check_units(found, units)
                yield from _runs(found, list(units), extra, clock, decimal)
            except (DCVError, OSError) as error:
                message = str(error).replace("set dataset.check_units=false", _WHOLE_TITLE)
                where = f"'{file}'" if file else "The DataFrame"
                raise DCVError(f"{where}: {message.replace('dataset.', '')}") from error


def _frame(frame: Any) -> Reading:
    """An index of times, or one with a name, is a column too."""
    if frame.index.name is not None or frame.index.dtype.kind in "mM":
        frame = frame.reset_index(names=frame.index.name or "time")
    cells = frame.astype(object).where(frame.notna(), None)
    return Reading(enumerate([list(frame.columns), *cells.to_numpy().tolist()]))


def _runs(
    found: Columns,
    names: list[str],
    extra: Mapping[str, str],
    clock: tuple[float | None, str],
    decimal: str | None,
) -> Iterator[_Table]:
    cells, left_out, values = found.cells, Counter[str](), {}
    timed = [key for key in cells if key == extra["time"] or key.startswith("(time ")]
    mark = decimal or decimal_of(found, [extra["run"], *timed[1:]])
    for name in (name for name in names if name in cells):
        values[name] = np.array([number(cell, mark) for cell in cells[name]], float)
        unread = (cells[name][row] for row in np.flatnonzero(np.isnan(values[name])))
        left_out[f"'{name}' is no number"] = sum(not is_missing(cell) for cell in unread)
    seen: dict[str, int] = {}
    labels = cells.get(extra["run"], [""] * len(found.rows))
    runs = rows_of(np.array([seen.setdefault(str(each).strip(), len(seen)) for each in labels]))
    if timed:
        t = _times(cells[timed[0]], found.units[timed[0]], mark, clock, runs)
    elif clock[0]:
        t = clock[0] * np.arange(len(found.rows))
    else:
        raise DCVError("it has no column 'time'. Name one in dataset.columns, or give dt.")
    left_out["the row has no time"] = int(np.isnan(t).sum())
    for rows in runs:
        rows = rows[~np.isnan(t[rows])]
        yield t[rows], {name: each[rows] for name, each in values.items()}, found.units, left_out
        left_out = Counter()


def _times(
    cells: Sequence[Any], stated: str, mark: str, clock: tuple[float | None, str], runs: list[Any]
) -> Array:
    """Of the ways to read the column, the one with the fewest faults and the likeliest steps."""
    values, (dt, unit) = np.array([number(cell, mark) for cell in cells], float), clock
    own, given = (Horizon("fixed", steps=1, unit=each).seconds for each in (unit, stated))
    if np.isfinite(values).mean() > 0.5:
        if stated and unit and stated != unit and not (own and given):
            raise DCVError(f"its time is in '{stated}', and the plant's in '{unit}'. Convert it.")
        ways = [values * (given / own if own and given else 1)]
        known = values[np.isfinite(values)]
        for seconds in counted_readings(known) if own and not given else ():
            ways.append(values * (seconds[0] / known[0]) / (own or 1))
    elif own:
        ways = [each / own for each in clock_readings(cells)]
    else:
        raise DCVError("it has clock times, so give the plant a time unit: ms, s, min, h or d.")

    def misfit(t: Array) -> tuple[float, ...]:
        steps = np.concatenate([np.diff(t[rows][~np.isnan(t[rows])]) for rows in runs])
        usual = np.median(np.abs(steps[steps != 0])) if steps.any() else DAY
        turns = min((steps < 0).sum(), (steps > 0).sum())
        away = abs(np.log(usual / (dt or 1 / (own or 1))))
        return np.isnan(t).sum(), turns, round(away, 1), np.abs(steps).sum()

    best: Array = min(ways, key=misfit)
    if np.isnan(best).mean() > 0.5:
        raise DCVError(
            f"its time, such as {str(cells[0])[:40]!r}, cannot be read. Give a number, or a date "
            "and time such as 2026-03-04 10:00:00."
        )
    return best
