"""The form of `conf/paper.yaml`."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class RunSpec:
    """A run: its overrides, and optionally a file of the initial states to test on."""

    overrides: tuple[str, ...]
    test_states: str | None = None
    timed: bool = False


@dataclass(frozen=True)
class Column:
    """`metric` is a dotted path in a run's metrics, in which `{role}` is the row's role."""

    label: str
    metric: str
    digits: int = 3
    factor: float = 1.0


@dataclass(frozen=True)
class Row:
    """`paper` holds the published value for each column, as printed."""

    label: str
    run: str
    paper: tuple[str, ...]
    role: str = "policy"


@dataclass(frozen=True)
class TableSpec:
    columns: tuple[Column, ...]
    rows: tuple[Row, ...]


@dataclass(frozen=True)
class FigureSpec:
    """A "map" may add a `zoom` on the measurement, and "modes" needs an initial `state`."""

    kind: Literal["map", "runs", "modes", "losses"]
    name: str
    runs: tuple[str, ...]
    zoom: tuple[float, float] | None = None
    state: tuple[float, ...] = ()


@dataclass(frozen=True)
class SectionSpec:
    title: str
    text: tuple[str, ...] = ()
    table: TableSpec | None = None
    figure: FigureSpec | None = None


@dataclass(frozen=True)
class PaperSpec:
    title: str
    introduction: tuple[str, ...]
    overrides: tuple[str, ...]
    runs: dict[str, RunSpec]
    sections: tuple[SectionSpec, ...]
