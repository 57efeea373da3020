"""A dataset as a table that `dataset=table` reads back."""

import argparse
import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcvframe import Dataset, DCVError, load_dataset

from .columns import extra_names

_SHEET_ROWS = 1_048_575


def export_dataset(arguments: Sequence[str]) -> None:
    """The command `dcvframe export-dataset`."""
    parser = argparse.ArgumentParser("dcvframe export-dataset", description=__doc__)
    parser.add_argument("dataset", metavar="DATASET_DIR")
    parser.add_argument("file", type=Path, metavar="FILE", help=f"ending in {', '.join(_WRITERS)}")
    options = parser.parse_args(arguments)
    file = options.file
    if (write := _WRITERS.get(file.suffix.lower())) is None:
        raise DCVError(f"Cannot tell the format of '{file}'. End it in {', '.join(_WRITERS)}.")
    if file.exists():
        raise DCVError(f"'{file}' exists already. Move it away, or choose another name.")
    header, rows = _table(load_dataset(options.dataset))
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f".part-{file.name}")
    write(draft, header, rows)
    print(draft.rename(file))


def _table(dataset: Dataset) -> tuple[list[str], list[list[Any]]]:
    ports = dataset.ports
    signals = [(each.name, each.unit) for each in (*ports.readings, *ports.inputs)]
    run, time, *others, _ = extra_names([name for name, _ in signals]).values()
    titles = [(run, ""), (time, ports.time_unit), *signals, *((name, "") for name in others)]
    rows = [
        [number, step * ports.dt, *values, each.scenario, each.mode, int(step >= each.optimal_from)]
        for number, each in enumerate(dataset.recordings)
        for step, values in enumerate(np.column_stack([each.y, each.u, each.cost_to_go]).tolist())
    ]
    return [_inert(f"{name} [{unit}]" if unit else name) for name, unit in titles], rows


def _inert(title: str) -> str:
    """A spreadsheet takes what follows an apostrophe as text, and never as a formula."""
    title = re.sub(r"[\x00-\x1f]", " ", title).strip()
    return f"'{title}" if title.startswith(("=", "+", "-", "@")) else title


def _text(file: Path, header: list[str], rows: list[list[Any]]) -> None:
    with file.open("w", newline="", encoding="utf-8-sig") as stream:
        csv.writer(stream, "excel-tab" if file.suffix.lower() == ".tsv" else "excel").writerows(
            [header, *rows]
        )


def _workbook(file: Path, header: list[str], rows: list[list[Any]]) -> None:
    import openpyxl

    if len(rows) > _SHEET_ROWS:
        raise DCVError(
            f"A sheet holds {_SHEET_ROWS:,} rows, not {len(rows):,}. Use CSV or Parquet."
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("dataset")
    for row in (header, *rows):
        sheet.append(row)
    book.save(file)


def _parquet(file: Path, header: list[str], rows: list[list[Any]]) -> None:
    import pyarrow
    from pyarrow import parquet

    parquet.write_table(pyarrow.table(list(map(list, zip(*rows, strict=True))), names=header), file)


_WRITERS = {".csv": _text, ".tsv": _text, ".xlsx": _workbook, ".parquet": _parquet}
