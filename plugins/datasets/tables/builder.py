"""Samples from tables of optimal or expert runs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from dcvframe import Dataset, DatasetBuilder, DatasetTask, DCVError, Plant, Recording

from .columns import extra_names, find_columns
from .files import matching, readings
from .logs import usable_steps
from .runs import runs_of


@dataclass(frozen=True, kw_only=True)
class Tables(DatasetBuilder):
    """Reads recorded runs from CSV, TSV, xlsx or Parquet."""

    files: Annotated[str | list[str] | None, "A path, a pattern such as `runs/*.csv`, or a list"]
    columns: Annotated[dict[str, str] | None, "Columns' own names, as in `{feed:FIC101}`"]
    decimal: Annotated[Literal[".", ","] | None, "Null works it out, or refuses if it is unclear"]
    encoding: Annotated[str | None, "Null takes UTF-8, UTF-16 or UTF-32, or else Windows-1252"]
    sheet: Annotated[str | None, "Of a workbook in which several hold the columns"]
    check_units: Annotated[bool, "Refuse a column whose stated unit is not the plant's"]
    only_writing: Annotated[
        bool, "In a log of `connect`, skip the steps that were not in control"
    ] = True

    def check(self, plant: Plant) -> None:
        self._paths(), self._titles(plant)

    def build(self, task: DatasetTask) -> Dataset:
        recordings: list[Recording] = []
        for file in self._paths():
            first = 1 + max((each.scenario for each in recordings), default=-1)
            try:
                recordings += self._read(file, task.plant, first)
            except (DCVError, OSError) as error:
                raise DCVError(f"'{file}': {error}") from error
        return task.dataset(recordings)

    def _read(self, file: Path, plant: Plant, first: int) -> list[Recording]:
        ways = readings(file, self.encoding, self.sheet)
        required = {*_signals(plant), *(self.columns or {})}
        titles = self._titles(plant)
        columns = find_columns(ways, titles, [key for key in titles if key in required])
        extra = extra_names(_signals(plant))
        if extra["writing"] in columns.cells:
            columns = usable_steps(columns, _signals(plant), extra, only_writing=self.only_writing)
        return runs_of(columns, plant, self.decimal, first, with_units=self.check_units)

    def _titles(self, plant: Plant) -> dict[str, str]:
        keys = [*_signals(plant), *extra_names(_signals(plant)).values()]
        for key in (self.columns or {}).keys() - set(keys):
            raise DCVError(f"dataset.columns names '{key}'. Valid choices: {', '.join(keys)}.")
        return {key: key for key in keys} | (self.columns or {})

    def _paths(self) -> list[Path]:
        if not self.files:
            raise DCVError("Name the tables to learn from, as in dataset.files=runs.csv.")
        return matching([self.files] if isinstance(self.files, str) else self.files)


def _signals(plant: Plant) -> list[str]:
    return [*plant.reading_names, *(each.name for each in plant.inputs)]
