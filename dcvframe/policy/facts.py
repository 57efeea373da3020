"""Reading a copy of the first part of a policy's memory, which has all that explains a step."""

import functools
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Record
from .decision import COURSE, ActiveLimit, Explanation
from .engines import Runtime, engine_for
from .status import Status

if TYPE_CHECKING:  # an exported package has only the tape
    from .law import Law


class FactReader:
    """It predicts with an engine of its own, so the policy may go on meanwhile."""

    def __init__(self, law: "Law", runtime: Runtime) -> None:
        self._law, self._runtime, self._lock = law, runtime, threading.Lock()
        self._blank = law.blank_memory()
        fields: Any = self._blank.dtype.fields
        self.size: int = fields["covariances"][1] if "covariances" in fields else self._blank.nbytes
        own = [(name, kind) for name, (kind, start) in fields.items() if start < self.size]
        self._layout = np.dtype(own)

    def names(self, facts: bytes, kind: str) -> tuple[str, ...]:
        read, ports = self._read(facts), self._law.ports
        if kind == "held":
            pairs = zip(ports.inputs, read["held"] + read["stuck"], strict=True)
        else:
            flags = read["suspect"] if self._law.predicted else ()
            pairs = zip(ports.measurements, flags, strict=False)
        return tuple(each.name for each, flag in pairs if flag)

    def fell_back(self, facts: bytes) -> bool:
        return bool(self._read(facts)["fallback"])

    def explain(self, facts: bytes, status: Status) -> Explanation:
        read, law = self._read(facts), self._law
        inputs, course, limits = [each.name for each in law.ports.inputs], {}, []
        if law.predicted:
            with self._lock:
                for name in self._layout.names or ():
                    self._engine.memory[name] = read[name]
                self._engine.calls["course"]()
                found = self._engine.parameters["course"][-1].copy()
            names = [*law.predicted, *inputs]
            table, rest = np.split(found, [COURSE * len(names)])
            course = dict(zip(names, table.reshape(COURSE, -1).T, strict=True))
            rows = zip(law.guarded, rest.reshape(-1, 3).tolist(), strict=True)
            limits = [ActiveLimit(name, *own[:2]) for name, own in rows if own[2]]
        given, wanted = (
            dict(zip(inputs, read[each].tolist(), strict=True)) for each in ("last_input", "wanted")
        )
        named = self.names(facts, "suspect"), self.names(facts, "held")
        return Explanation(
            status, given, wanted, tuple(limits), course, *named, self.fell_back(facts)
        )

    @functools.cached_property
    def _engine(self) -> Any:
        return engine_for(self._law, self._runtime, "course")[0]

    def _read(self, facts: bytes) -> Record:
        return np.frombuffer(facts, self._layout).reshape(())

    def __reduce__(self) -> tuple[Any, ...]:
        return FactReader, (self._law, self._runtime)

    def __deepcopy__(self, _: Any) -> "FactReader":
        return self
