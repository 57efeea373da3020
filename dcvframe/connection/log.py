"""The log of a connection, as a table that `monitor`, `fit` and `dataset=table` read."""

import contextlib
import csv
import datetime
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..policy.policy import Policy, memory_of
from .supervisor import Order, Reading


class Log:
    """A row has one step's readings and the input then applied, which only the next step shows.

    A bad value leaves its cell empty. A new run begins with a new batch, and after a step that has
    no row, since nothing could be read or the disk had no room.
    """

    def __init__(self, file: Path, policy: Policy) -> None:
        self._file, self._policy, self._ports = file, policy, (ports := policy.ports)
        signals = [each.name for each in (*ports.readings, *ports.inputs)]
        own = ["run", "time", "clock", "writing", "obstacle", "status"]
        own += [f"{kind} {each.name}" for kind in ("proposed", "wanted") for each in ports.inputs]
        own += ["suspect", "held", "far outside", "limits", "course"]
        own += [f"estimate {name}" for name in policy.law.estimated]
        own += [f"innovation {each.name}" for each in ports.measurements if policy.law.observer]
        taken = {name.lower().replace("_", " ") for name in signals}
        own = [f"_{name}" if name.lower().replace("_", " ") in taken else name for name in own]
        self._header, self._facts_wanted = _line([*own[:2], *signals, *own[2:]]), len(own) - 2
        self._run, self._steps, self._trouble = 1, 0, ""
        self._waiting: tuple[int, Any, list[float], list[Any]] | None = None
        self._append(b"")

    def add(self, step: int, reading: Reading, order: Order) -> str:
        """Gives the reason why rows are being lost, if they are."""
        ports, before = self._ports, self._waiting
        u = reading.applied.clip(ports.lower_bounds, ports.upper_bounds)
        u = np.where(np.isclose(u, reading.applied, rtol=1e-6, atol=0), u, reading.applied)
        goes_on = False
        if before:
            goes_on = before[:2] == (step - 1, reading.batch)
            applied = np.where(goes_on, u, np.nan).tolist()
            row = [self._run, self._steps * ports.dt, *before[2], *applied, *before[3]]
            goes_on &= self._append(_line(row))
        if goes_on:
            self._steps += 1
        elif before:
            self._run, self._steps = self._run + bool(self._steps or not self._trouble), 0
        given = [*reading.y.tolist(), *self._policy.parameters.values(), *self._previews(reading)]
        facts = self._facts(order)
        self._waiting = step, reading.batch, given, facts + [""] * (self._facts_wanted - len(facts))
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
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
        first = [now, int(order.controls), order.obstacle]
        if not order.decision:
            return first
        memory, count = memory_of(self._policy), len(self._ports.measurements)
        decision, explained = order.decision, order.decision.explain()
        limits = (
            f"{e.name}: back-off {e.back_off:.6g} room {e.room:.6g}" for e in explained.limits
        )
        course = (
            f"{name}: {' '.join(f'{each:.6g}' for each in values)}"
            for name, values in explained.course.items()
        )
        return [
            *first,
            decision.status.name,
            *decision.u.tolist(),
            *(float(explained.wanted[each.name]) for each in self._ports.inputs),
            _list(decision.suspect),
            _list(decision.held),
            int(decision.fallback),
            _list(limits),
            _list(course),
            *(decision.estimate or {}).values(),
            *(memory["mean_innovation"][:count].tolist() if self._policy.law.observer else ()),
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
    """A space keeps a spreadsheet from reading a name such as "=level" or "-dp" as a formula.

    NaN leaves the cell empty.
    """
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f" {cell}"
    return "" if cell != cell else cell
