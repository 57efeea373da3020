"""The C that an export writes, compiled for this machine and run as a controller."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..codegen.library import FLAGS
from ..execution.compiler import shared_library
from ..loop.external import Exported
from ..policy.arguments import PreviewReader, Previews
from ..policy.decision import Decision
from ..policy.law import Law
from ..policy.status import Status

_SIZE = "\nsize_t state_size(void) { return sizeof(%s_state); }\n"


class ExportedC:
    """The `files` that `policy_files` gave, called through the header's functions alone.

    Attributes:
        state_bytes: The size of the caller's state.
        readings: Of each run so far, the measurements, parameters and previews of each step.
        inputs: Likewise, what it gave.
    """

    def __init__(self, law: Law, files: Mapping[str, str], prefix: str, *, single: bool) -> None:
        header, source = files[f"{prefix}.h"], files[f"{prefix}.c"]
        text = source.replace(f'#include "{prefix}.h"', header, 1) + _SIZE % prefix
        library = ctypes.CDLL(str(shared_library(text, FLAGS, native=True)))
        library.state_size.restype = ctypes.c_size_t
        self.state_bytes: int = library.state_size()
        called = "reset", "step_ahead", "applied", "set_parameter"
        self._call = {name: library[f"{prefix}_{name}"] for name in called}
        real = ctypes.c_float if single else ctypes.c_double
        self._call["set_parameter"].argtypes = ctypes.c_void_p, ctypes.c_int, real
        self._state = np.zeros(self.state_bytes // 8 + 1)
        self.single, self._real = single, np.dtype("f" if single else "d")
        self._law, self.window = law, law.sensor_window
        self.readings: list[list[Array]] = []
        self.inputs: list[list[Array]] = []

    def reset(self) -> None:
        self._call["reset"](_address(self._state))
        if not self.readings or self.readings[-1]:
            self.readings.append([])
            self.inputs.append([])

    def started(self) -> Exported:
        """With a state that has been reset, for a caller in C."""
        self.reset()
        calls = self._call["step_ahead"], self._call["set_parameter"]
        return Exported(*calls, self._state, self.single)

    def applied(self, u: Array) -> None:
        given = u.astype(self._real)
        self._call["applied"](_address(self._state), _address(given))

    def step(self, y: Array, *, preview: Previews | None = None) -> Decision:
        """As in a simulation, y has the parameters after the measurements."""
        ports = self._law.ports
        previews = np.empty(len(ports.readings) - len(ports.present))
        read = np.append(PreviewReader(ports, previews)(y, preview), previews)
        with np.errstate(over="ignore"):
            given, u = read.astype(self._real), np.zeros(len(ports.inputs), self._real)
        for place, value in enumerate(given[len(ports.measurements) : len(ports.present)]):
            self._call["set_parameter"](_address(self._state), place, value)
        ahead = _address(given[len(ports.present) :]) if len(previews) else None
        status = self._call["step_ahead"](
            _address(self._state), _address(given), None, ahead, _address(u)
        )
        self.readings[-1].append(given.astype(float))
        self.inputs[-1].append(u.astype(float))
        meant = u.astype(float)
        if switching := self._law.switching:  # an allowed value may have no exact float
            meant = switching.exactly(meant)
        return Decision(meant, Status(status) if status >= 0 else Status.NO_ROOT, 0.0, False)


def _address(array: Array) -> Any:
    return ctypes.c_void_p(array.ctypes.data)
