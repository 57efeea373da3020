"""The log of a connection, as a table that `dataset=table` reads."""

import csv
import datetime
from typing import Any, TextIO

import numpy as np

from ..signals.ports import Ports
from .supervisor import Order, Reading


class Log:
    """A row has one step's readings and the input then applied, which only the next step shows.

    Such a table has no gaps. So a step with a bad value is left out, and a new run begins after it.
    """

    def __init__(self, file: TextIO, ports: Ports) -> None:
        self._file, self._rows, self._ports = file, csv.writer(file), ports
        signals = [each.name for each in (*ports.readings, *ports.inputs)]
        own = ["run", "time", "clock", "writing", "status"]
        own += [f"proposed {each.name}" for each in ports.inputs]
        taken = {name.lower() for name in signals}
        own = [f"_{name}" if name.lower() in taken else name for name in own]
        self._rows.writerow([*own[:2], *signals, *own[2:]])
        self._run, self._steps = 1, 0
        self._waiting: tuple[int, Reading, list[Any]] | None = None

    def add(self, step: int, reading: Reading, order: Order) -> None:
        ports, before, self._waiting = self._ports, self._waiting, None
        u = reading.applied.clip(ports.lower_bounds, ports.upper_bounds)
        inside = np.allclose(u, reading.applied, rtol=1e-6, atol=0)
        if before and before[0] == step - 1 and before[1].batch == reading.batch and inside:
            values = [*before[1].y.tolist(), *self._previews(before[1]), *u.tolist()]
            self._rows.writerow([self._run, self._steps * ports.dt, *values, *before[2]])
            self._file.flush()
            self._steps += 1
        elif self._steps:
            self._run, self._steps = self._run + 1, 0
        if (decision := order.decision) and np.isfinite(reading.y).all():
            clock = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
            notes = [clock, int(order.controls), decision.status.name, *decision.u.tolist()]
            self._waiting = step, reading, notes

    def _previews(self, reading: Reading) -> list[float]:
        """As the policy takes them: the last value that is given holds."""
        names, found = [each.name for each in self._ports.measurements], []
        for name, steps in self._ports.previews:
            given = np.append(reading.y[names.index(name)], reading.previews.get(name, ()))
            found += np.pad(given, (0, steps), "edge")[1 : steps + 1].tolist()
        return found
