"""The log of a connection, as a table that `dataset=table` reads."""

import contextlib
import csv
import datetime
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..signals.ports import Ports
from .supervisor import Order, Reading


class Log:
    """A row has one step's readings and the input then applied, which only the next step shows.

    Such a table has no gaps. So a step with a bad value is left out, as is one that the disk has
    no room for, and a new run begins after it.
    """

    def __init__(self, file: Path, ports: Ports) -> None:
        self._file, self._ports = file, ports
        signals = [each.name for each in (*ports.readings, *ports.inputs)]
        own = ["run", "time", "clock", "writing", "status"]
        own += [f"proposed {each.name}" for each in ports.inputs]
        own += [f"wanted {each.name}" for each in ports.inputs]
        own += ["suspect", "held", "far outside", "limits", "course", "obstacle"]
        taken = {name.lower().replace("_", " ") for name in signals}
        own = [f"_{name}" if name.lower().replace("_", " ") in taken else name for name in own]
        self._header = _line([*own[:2], *signals, *own[2:]])
        self._run, self._steps, self._trouble = 1, 0, ""
        self._waiting: tuple[int, Any, list[float], list[Any]] | None = None
        self._append(b"")

    def add(
        self, step: int, reading: Reading, order: Order, parameters: Mapping[str, float]
    ) -> str:
        """Gives the reason why rows are being lost, if they are."""
        ports, before, self._waiting = self._ports, self._waiting, None
        u = reading.applied.clip(ports.lower_bounds, ports.upper_bounds)
        inside = np.allclose(u, reading.applied, rtol=1e-6, atol=0)
        is_kept = False
        if before and before[:2] == (step - 1, reading.batch) and inside:
            row = [self._run, self._steps * ports.dt, *before[2], *u.tolist(), *before[3]]
            is_kept = self._append(_line(row))
        if is_kept:
            self._steps += 1
        elif self._steps:
            self._run, self._steps = self._run + 1, 0
        if order.decision and np.isfinite(reading.y).all():
            settings = [parameters[each.name] for each in ports.parameters]
            given = [*reading.y.tolist(), *settings, *self._previews(reading)]
            self._waiting = step, reading.batch, given, self._facts(order)
        return self._trouble

    def _append(self, line: bytes) -> bool:
        """Whole or not at all. A file that has been moved away, to make room, begins anew."""
        try:
            with self._file.open("ab", buffering=0) as stream:
                end = stream.tell()
                rest = line if end else self._header + line
                try:
                    while rest:
                        rest = rest[stream.write(rest) :]
                except OSError:
                    with contextlib.suppress(OSError):
                        stream.truncate(end)
                    raise
        except OSError as error:
            self._trouble = (
                f"The log '{self._file}' cannot be written ({error.strerror}). Control goes on, "
                "and so will the log once that is fixed."
            )
            return False
        self._trouble = ""
        return True

    def _facts(self, order: Order) -> list[Any]:
        assert order.decision
        decision, explained = order.decision, order.decision.explain()
        limits = (
            f"{e.name}: back-off {e.back_off:.6g} room {e.room:.6g}" for e in explained.limits
        )
        course = (
            f"{name}: {' '.join(f'{each:.6g}' for each in values)}"
            for name, values in explained.course.items()
        )
        return [
            datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds"),
            int(order.controls),
            decision.status.name,
            *decision.u.tolist(),
            *(float(explained.wanted[each.name]) for each in self._ports.inputs),
            _list(decision.suspect),
            _list(decision.held),
            int(decision.fallback),
            _list(limits),
            _list(course),
            order.obstacle,
        ]

    def _previews(self, reading: Reading) -> list[float]:
        """As the policy takes them: the last value that is given holds."""
        names, found = [each.name for each in self._ports.measurements], []
        for name, steps in self._ports.previews:
            given = np.append(reading.y[names.index(name)], reading.previews.get(name, ()))
            found += np.pad(given, (0, steps), "edge")[1 : steps + 1].tolist()
        return found


def _list(entries: Iterable[str]) -> str:
    """With no comma or semicolon between them, at which a spreadsheet might begin a new cell."""
    return " | ".join(entries)


def _line(cells: Iterable[Any]) -> bytes:
    text = io.StringIO(newline="")
    csv.writer(text).writerow(map(_harmless, cells))
    return text.getvalue().encode(errors="replace")


def _harmless(cell: Any) -> Any:
    """A space keeps a spreadsheet from reading a name such as "=level" or "-dp" as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f" {cell}"
    return cell
