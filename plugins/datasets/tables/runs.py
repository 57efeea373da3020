"""A table's columns as runs, checked row by row. Nothing is filled in."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dcvframe import Array, DCVError, Horizon, Indices, Plant, Recording

from .clock import clock_readings, counted_readings
from .columns import Columns, extra_names, folded
from .numbers import decimal_mark, is_missing, number

_TIME_SLACK = 0.05  # of a step, for times that were rounded
_BOUND_SLACK = 1e-6


def runs_of(
    columns: Columns, plant: Plant, mark: str | None, first: int, *, with_units: bool
) -> list[Recording]:
    """The recordings, with their scenarios numbered from `first`."""
    names = [list(plant.reading_names), [each.name for each in plant.inputs]]
    extra, cells = extra_names([*names[0], *names[1]]), columns.cells
    if with_units:
        units = {v.name: v.unit for side in (plant.measurements, plant.inputs) for v in side}
        check_units(columns, units | {extra["time"]: plant.horizon.unit})
    mark = mark or decimal_of(columns, (extra["run"], extra["scenario"]))

    y, u = (np.column_stack([_values(columns, name, mark) for name in side]) for side in names)
    u = _within_bounds(u, plant, columns.rows)
    cost, mode, optimal = (
        _values(columns, extra[key], mark) if extra[key] in cells else np.full(len(u), default)
        for key, default in (("cost_to_go", 0.0), ("mode", 0.0), ("optimal", 1.0))
    )
    run = _labels(columns, extra["run"])
    scenario = _labels(columns, extra["scenario"]) if extra["scenario"] in cells else run
    runs = rows_of(run)
    if timed := extra["time"] in cells:
        _check_times(columns, extra["time"], plant.horizon, mark, runs)
    recordings = []
    for rows in runs:
        numbers = np.array(columns.rows)[rows]
        if timed:
            _check_length(numbers, plant)
        start = int(optimal[rows].argmax())
        if not optimal[rows][start:].all():
            raise DCVError(
                f"row {numbers[start + optimal[rows][start:].argmin()]} has optimal=0. Only a "
                "run's first rows may; split the run, or remove the rows."
            )
        labels = first + int(scenario[rows[0]]), int(mode[rows[0]])
        recordings.append(Recording(y[rows], u[rows], cost[rows], *labels, start))
    return recordings


def series_of(
    columns: Columns, key: str, unit: str, horizon: Horizon, mark: str | None
) -> list[Array]:
    """One column's values in each run."""
    extra = extra_names([key])
    check_units(columns, {key: unit, extra["time"]: horizon.unit})
    mark, runs = (
        mark or decimal_of(columns, [extra["run"]]),
        rows_of(_labels(columns, extra["run"])),
    )
    values = _values(columns, key, mark)
    if extra["time"] in columns.cells:
        _check_times(columns, extra["time"], horizon, mark, runs)
    return [values[rows] for rows in runs]


def decimal_of(columns: Columns, labels: Sequence[str]) -> str:
    numeric = (cells for key, cells in columns.cells.items() if key not in labels)
    pairs = (pair for cells in numeric for pair in zip(columns.rows, cells, strict=True))
    return decimal_mark(pairs, columns.delimiter)


def rows_of(run: Indices) -> list[Indices]:
    return np.split(np.argsort(run, kind="stable"), np.cumsum(np.bincount(run))[:-1])


def check_units(columns: Columns, declared: Mapping[str, str]) -> None:
    for key, unit in declared.items():
        stated = columns.units.get(key, "")
        spellings = {folded(each).replace("deg", "°") for each in (stated, unit)}
        if unit and stated and len(spellings) > 1:
            raise DCVError(
                f"the column '{key}' is in '{stated}', and the plant's is in '{unit}'. Convert it "
                "or, if these are the same unit, set dataset.check_units=false."
            )


def _values(columns: Columns, key: str, mark: str) -> Array:
    values = [number(cell, mark) for cell in columns.cells[key]]
    _check_filled(columns, key)
    for row, cell, value in zip(columns.rows, columns.cells[key], values, strict=True):
        if value is None:
            raise DCVError(f"row {row} has {str(cell)[:40]!r} for '{key}'. Give a finite number.")
    return np.array(values, dtype=float)


def _check_filled(columns: Columns, key: str) -> None:
    pairs = zip(columns.rows, columns.cells[key], strict=True)
    if rows := [str(row) for row, cell in pairs if is_missing(cell)]:
        more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
        raise DCVError(
            f"'{key}' has no value in row {', '.join(rows[:10])}{more}. Fill that in, or remove "
            "the row and start a new run after it."
        )


def _labels(columns: Columns, key: str) -> Indices:
    """0, 1, 2 and so on, in the order in which the column's values first appear."""
    if key not in columns.cells:
        return np.zeros(len(columns.rows), dtype=int)
    _check_filled(columns, key)
    seen: dict[str, int] = {}
    return np.array([seen.setdefault(str(cell).strip(), len(seen)) for cell in columns.cells[key]])


def _within_bounds(u: Array, plant: Plant, rows: Sequence[int]) -> Array:
    inside = u.clip(*plant.input_bounds)
    beyond = np.abs(u - inside) > _BOUND_SLACK * np.ptp(plant.input_bounds, axis=0)
    for row, column in np.argwhere(beyond):
        variable = plant.inputs[column]
        raise DCVError(
            f"row {rows[row]} has {u[row, column]:g} for '{variable.name}', outside its bounds "
            f"{variable.bounds}. Check the unit, or widen the bounds."
        )
    return np.asarray(inside)


def _check_times(
    columns: Columns, key: str, horizon: Horizon, mark: str, runs: Sequence[Indices]
) -> None:
    """Only the steps matter, so any reading of the column in which they all fit will do."""
    dt, misfits = horizon.dt, []
    before, after = (
        np.concatenate([rows[part] for rows in runs]) for part in (slice(-1), slice(1, None))
    )
    for steps in _readings(columns, key, horizon, mark):
        moves = steps[after] - steps[before]
        if (np.abs(moves - 1) <= _TIME_SLACK).all():
            return
        misfits.append(moves)
    moves = min(misfits, key=lambda each: np.abs(each - 1).sum())
    for at in np.flatnonzero(np.abs(moves - 1) > _TIME_SLACK):
        raise DCVError(
            f"the time moves by {dt * moves[at]:g} from row {columns.rows[before[at]]} to row "
            f"{columns.rows[after[at]]}, and the sampling time is {dt:g}. Resample the data, set "
            "the plant's dt, or start a new run there with a column 'run'."
        )


def _readings(columns: Columns, key: str, horizon: Horizon, mark: str) -> Iterator[Array]:
    """The time of each row in sampling times, once for each way to read the column."""
    cells, period = columns.cells[key], horizon.seconds
    _check_filled(columns, key)
    if number(cells[0], mark) is not None:
        values = _values(columns, key, mark)
        yield values / horizon.dt
        yield from (each / period for each in counted_readings(values) if period)
        return
    unread = []
    for seconds in clock_readings(cells):
        unread.append(np.flatnonzero(np.isnan(seconds)))
        if not len(unread[-1]):
            if period is None:
                raise DCVError(
                    "it has clock times, so give the plant a time unit: ms, s, min, h or d."
                )
            yield seconds / period
    for row in min(unread, key=len):
        raise DCVError(
            f"row {columns.rows[row]} has {str(cells[row])[:40]!r} for '{key}', which is no time. "
            "Give a number, or a date and time such as 2026-03-04 10:00:00."
        )


def _check_length(rows: Indices, plant: Plant) -> None:
    if plant.horizon.kind == "fixed" and len(rows) > plant.horizon.steps + 1:
        raise DCVError(
            f"the run from row {rows[0]} has {len(rows)} rows, and the horizon "
            f"{plant.horizon.steps} steps. Tell the runs apart with a column 'run'."
        )
