"""Finding the header, and the wanted columns in it."""

import itertools
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dcvframe import DCVError

from .files import Reading
from .numbers import is_missing, looks_numeric

EXTRAS = ("run", "time", "cost_to_go", "scenario", "mode", "optimal", "writing")
_HEADER_WITHIN = 200  # rows
_WITH_UNIT = re.compile(r"(.*\S)\s*(?:\[(.*)\]|\((.*)\))", re.DOTALL)


@dataclass(frozen=True)
class Columns:
    """The cells and the stated unit of each key that was found, and the number of each row."""

    cells: dict[str, list[Any]]
    units: dict[str, str]
    rows: list[int]
    delimiter: str


def extra_names(signals: Collection[str]) -> dict[str, str]:
    """The name of each optional column. A signal keeps its own, and the extra gets underscores."""
    taken, names = {folded(each) for each in signals}, {}
    for extra in EXTRAS:
        names[extra] = extra
        while folded(names[extra]) in taken:
            names[extra] = f"_{names[extra]}"
    return names


def folded(name: Any) -> str:
    """Without the differences that typing and saving make."""
    return _tidy(name).casefold().replace(" ", "_")


def find_columns(
    readings: Sequence[Reading], titles: Mapping[str, str], required: Collection[str]
) -> Columns:
    """The columns headed by `titles`, from the one reading that has all that are `required`."""
    found = []
    closest: tuple[int, list[str], list[Any]] = (0, list(required), [])
    for reading in readings:
        for _, header in itertools.islice(reading.rows, _HEADER_WITHIN):
            places = _places(header, titles)
            if not (missing := [key for key in required if key not in places]):
                found.append((reading, header, places))
                break
            fit = 1000 * (len(required) - len(missing)) + len(header)
            closest = max(closest, (fit, missing, header), key=lambda each: each[0])
    if not found:
        _, missing, header = closest
        raise DCVError(
            f"it has no column {', '.join(repr(titles[key]) for key in missing)}; the nearest to a "
            f"header is {[_tidy(each)[:40] for each in header[:30]]}. Give the names in "
            "dataset.columns or, if they look garbled, set dataset.encoding."
        )
    if len(sheets := [reading.sheet for reading, _, _ in found if reading.sheet]) > 1:
        raise DCVError(
            f"the sheets {sheets} all have these columns. Choose one with dataset.sheet."
        )
    return _below(*found[0])


def _tidy(cell: Any) -> str:
    text = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
    return " ".join(re.sub("[\u200b-\u200f\ufeff]", "", text).split()).removeprefix("'")


def _places(header: Sequence[Any], titles: Mapping[str, str]) -> dict[str, list[tuple[int, str]]]:
    """For each key, the columns that fit best, with their units. Exact names go first."""
    options = [(index, _tidy(cell), "") for index, cell in enumerate(header)]
    for index, text, _ in list(options):
        if match := _WITH_UNIT.fullmatch(text):
            options.append((index, match[1], match[2] or match[3] or ""))
    places: dict[str, list[tuple[int, str]]] = {}
    for form in (_tidy, folded):
        used = {index for each in places.values() for index, _ in each}
        for key, title in titles.items():
            fits = [
                (i, unit)
                for i, text, unit in options
                if form(text) == form(title) and i not in used
            ]
            if fits and key not in places:
                places[key] = fits
    return places


def _below(
    reading: Reading, header: Sequence[Any], places: Mapping[str, list[tuple[int, str]]]
) -> Columns:
    indices = [index for fits in places.values() for index, _ in fits]
    for key, fits in places.items():
        if len(fits) > 1 or indices.count(fits[0][0]) > 1:
            raise DCVError(f"it is not clear which column is '{key}'. Give each a name of its own.")
    rows = [(number, row) for number, row in reading.rows if any(map(_tidy, row))]
    for number, row in rows if reading.delimiter else ():
        if any(map(_tidy, row[len(header) :])):
            raise DCVError(
                f"row {number} has {len(row)} cells, and the header {len(header)}. If decimal "
                "commas are the cause, save it with semicolons or tabs between the cells."
            )
    cells = {
        key: [row[index] if index < len(row) else None for _, row in rows]
        for key, [(index, _)] in places.items()
    }
    units = {key: unit for key, [(_, unit)] in places.items()}
    first = {key: column[0] for key, column in cells.items() if column}
    if has_units := _are_units(first):
        units = {key: _tidy(cell).strip("[]()") or units[key] for key, cell in first.items()}
    if len(rows) == has_units:
        raise DCVError("it has a header but no rows of data.")
    cells = {key: column[has_units:] for key, column in cells.items()}
    return Columns(cells, units, [number for number, _ in rows[has_units:]], reading.delimiter)


def _are_units(row: Mapping[str, Any]) -> bool:
    """Text and no numbers, but for the unit 1. A row of missing values is data."""
    filled = [_tidy(cell) for key, cell in row.items() if key != "run" and _tidy(cell)]
    words = [each for each in filled if each != "1"]
    return bool(words) and not any(looks_numeric(w) or (is_missing(w) and w != "-") for w in words)
