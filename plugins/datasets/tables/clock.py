"""Dates and clock times, as historians and spreadsheets write them."""

import datetime
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dateutil import parser

from dcvframe import Array

DAY = 86400.0
_DATE = re.compile(r"\d{1,4}([-/.]\d{1,2}[-/.]\d)|\d[ -./]*[A-Za-z]{3}|[A-Za-z]{3}\.?[ -]\d|\d{8}T")
_TIME = re.compile(r"(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?")
_UNDATED = datetime.datetime(2000, 1, 1)
# Day first, year first. Day-month-year is tried before the others.
_ORDERS = ((True, False), (False, False), (False, True))
# A spreadsheet's days, and Unix time in s and ms: from and to which value, and the seconds in one.
_COUNTS = ((2e4, 8e4, DAY), (5e8, 5e9, 1.0), (5e11, 5e12, 1e-3))


def is_clock_time(cell: Any) -> bool:
    return any(np.isfinite(each[0]) for each in clock_readings([cell]))


def clock_readings(cells: Sequence[Any]) -> Iterator[Array]:
    """The column in seconds, once for each way to read it; NaN for a cell that is no time.

    A time of day that falls back is read as the next day's too.
    """
    for order in _ORDERS:
        seconds = np.array([_seconds(cell, *order) for cell in cells], dtype=float)
        yield seconds
    yield seconds + DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
    if all(isinstance(cell, str) and cell.count(":") == 1 for cell in cells):
        yield np.array([_seconds(f"0:{cell.strip():0>5}", False, False) for cell in cells], float)


def counted_readings(values: Array) -> Iterator[Array]:
    """Numbers in seconds, if they are in the range of a count of days or seconds since an epoch."""
    return (
        values * size for low, high, size in _COUNTS if low < values.min() <= values.max() < high
    )


def _seconds(cell: Any, day_first: bool, year_first: bool) -> float | None:
    if isinstance(cell, str):
        text = cell.strip().removeprefix("'")
        if elapsed := _TIME.fullmatch(text):  # which may be over 24 hours
            hours, minutes, seconds, part = (
                float((g or "0").replace(",", ".")) for g in elapsed.groups()
            )
            return 3600 * hours + 60 * minutes + seconds + part
        cell = _parsed(text, day_first, year_first) if _DATE.search(text) or ":" in text else None
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(_UNDATED, cell)
    if isinstance(cell, datetime.date) and not isinstance(cell, datetime.datetime):
        cell = datetime.datetime.combine(cell, datetime.time())
    if isinstance(cell, datetime.datetime):
        return cell.replace(tzinfo=cell.tzinfo or datetime.UTC).timestamp()
    return cell.total_seconds() if isinstance(cell, datetime.timedelta) else None


def _parsed(text: str, day_first: bool, year_first: bool) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        year_first |= bool(re.match(r"\d{4}\D", text))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # on a time zone's name that it does not know
            order = {"dayfirst": day_first and not year_first, "yearfirst": year_first}
            found: datetime.datetime = parser.parse(text, default=_UNDATED, **order)
        found.utcoffset()  # raises if part of a date was taken for a time zone
        return found
    except (ValueError, OverflowError):
        return None
