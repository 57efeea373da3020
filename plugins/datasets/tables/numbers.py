"""Cells as numbers, in whichever convention they were written."""

import decimal
import math
import re
from collections.abc import Iterable
from typing import Any

from dcvframe import DCVError

from .clock import is_clock_time

_MISSING = {"", "-", "--", "na", "n/a", "nan", "null", "none", "#n/a", "?"}
_OTHER = {".": ",", ",": "."}


def is_missing(cell: Any) -> bool:
    return cell is None or str(cell).strip().casefold() in _MISSING


def looks_numeric(cell: str) -> bool:
    return any(number(cell, mark) is not None for mark in _OTHER) or is_clock_time(cell)


def number(cell: Any, mark: str) -> float | None:
    """The finite value of a cell whose decimal sign is `mark`; None if it has none."""
    if isinstance(cell, str):
        text = cell.strip().removeprefix("'").replace("\u2212", "-")
        between = f"[{_OTHER[mark]}' \u00a0\u202f\u2019]"
        whole = rf"(\d*|[1-9]\d{{0,2}}({between}\d{{3}})+)"
        if not re.fullmatch(rf"[+-]?(?=[{mark}]?\d){whole}([{mark}]\d*)?([eE][+-]?\d+)?", text):
            return None
        cell = float(re.sub(between, "", text).replace(mark, "."))
    usable = isinstance(cell, int | float | decimal.Decimal) and math.isfinite(cell)
    return float(cell) if usable else None


def decimal_mark(cells: Iterable[tuple[int, Any]], delimiter: str) -> str:
    """The one sign under which every cell is a number. Each comes with its row."""
    only: dict[str, tuple[int, str]] = {}
    doubtful = None
    for row, cell in cells:
        if isinstance(cell, str) and re.search("[.,]", cell):
            values = {mark: value for mark in _OTHER if (value := number(cell, mark)) is not None}
            if len(values) == 1:
                only.setdefault(next(iter(values)), (row, cell))
            # Where commas part the cells, a point is a decimal point.
            elif len(set(values.values())) == 2 and ("," in cell or delimiter != ","):
                doubtful = doubtful or (row, cell)
    if len(only) == 2:
        (one, first), (other, second) = only.values()
        raise DCVError(
            f"row {one} has '{first}' and row {other} has '{second}'. Use one decimal sign."
        )
    if doubtful and not only:
        raise DCVError(
            f"'{doubtful[1]}' in row {doubtful[0]} may have a decimal sign or a thousands "
            "separator. Say which with \"dataset.decimal='.'\" or \"dataset.decimal=','\"."
        )
    return next(iter(only), ".")
