"""A file's cells, whatever program saved it."""

import codecs
import csv
import glob
import io
import itertools
import os
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dcvframe import DCVError

MAX_BYTES = 500_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Reading:
    """One way to read a file: a `sheet` of it, or its text split at a `delimiter`.

    The rows come with the numbers that an editor shows.
    """

    rows: Iterator[tuple[int, list[Any]]]
    sheet: str = ""
    delimiter: str = ""


def matching(patterns: Sequence[Any]) -> list[Path]:
    """Each file once. A name that exists is a name, whatever brackets it holds."""
    found = []
    for each in patterns:
        if not isinstance(each, str | os.PathLike):
            raise DCVError(f"A {type(each).__name__} is no table. Give a file, or a DataFrame.")
        path = Path(each).expanduser()
        matches = [path] if path.is_file() else sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
        found.append([m for m in matches if m.is_file() and not m.name.startswith("~$")])
        if not found[-1]:
            raise DCVError(
                f"No file matches '{each}'. Give a file, or a pattern such as 'runs/*.csv'."
            )
    return list({each.resolve(): each for each in itertools.chain(*found)}.values())


def readings(file: Path, encoding: str | None, sheet: str | None) -> list[Reading]:
    """The content tells the format, since the ending may not."""
    _check_size(file.stat().st_size)
    data = file.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DCVError("it is an old or a password-protected workbook. Save it as xlsx or CSV.")
    try:
        if data.startswith(b"PK\x03\x04"):
            return _workbook(data, sheet)
        if data.startswith(b"PAR1"):
            return [_parquet(data)]
    except DCVError:
        raise
    except Exception as error:  # each library has many kinds of its own
        raise DCVError(
            f"it cannot be opened ({error}). Save it again as xlsx, Parquet or CSV."
        ) from error
    text = _decoded(data, encoding).lstrip("\ufeff").rstrip("\x1a")
    return [Reading(_split(text, each), delimiter=each) for each in ",;\t|"]


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise DCVError(f"it holds {size:,} bytes, and the limit is {MAX_BYTES:,}. Split it.")


def _workbook(data: bytes, wanted: str | None) -> list[Reading]:
    import openpyxl

    _check_size(sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    found = []
    for sheet in openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=True
    ).worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
        found.append(Reading(enumerate([list(row) for row in sheet.values], 1), sheet.title))
    if wanted and wanted not in (sheets := [each.sheet for each in found]):
        raise DCVError(f"it has no sheet '{wanted}'. Valid choices: {', '.join(sheets)}.")
    return [each for each in found if each.sheet == (wanted or each.sheet)]


def _parquet(data: bytes) -> Reading:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(data))
    _check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
    table = file.read()
    rows = map(list, zip(*(column.to_pylist() for column in table.columns), strict=True))
    return Reading(enumerate([table.column_names, *rows]))


def _decoded(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise DCVError(
                f"it cannot be read as {encoding} ({error}). Set dataset.encoding."
            ) from error
        return data.decode("cp1252", errors="replace")


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[Any]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise DCVError(
            f"row {reader.line_num} cannot be read ({error}). Look for an open quote."
        ) from error
