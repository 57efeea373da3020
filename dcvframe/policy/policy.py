"""The controller: measurements in, inputs out."""

import dataclasses
import functools
import logging
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, cast, get_args

import numpy as np

from ..base.arrays import Array, Record
from ..base.errors import DCVError, unknown
from ..execution.compiler import NoCompilerError
from ..signals.window import Window
from .arguments import Values, checked
from .c_library import load_native
from .c_model import why_not_compilable
from .law import Law
from .online_solver import Status

Runtime: TypeAlias = Literal["auto", "compiled", "numpy"]
_STATUSES = tuple(Status)
_IN_ORDER: tuple[type, ...] = (list, tuple)  # exactly these, since a named tuple has labels


@dataclass(frozen=True, eq=False, slots=True)
class Decision:
    """One step's result.

    Attributes:
        u: The input to apply, in plant units and within its bounds, shape (n_u,).
        status: How it came about.
        residual: The largest |h| among the root's unsaturated inputs, in halves of their range.
        filtered: Whether the safety filter moved the input away from that root.
    """

    u: Array
    status: Status
    residual: float
    filtered: bool


class Policy:
    """Solves h(u, window) = 0 at each step. It sees only measurements and its own past.

    Get one from `load_policy` or from a run's result. Give each plant and thread its own.

    Attributes:
        ports: The names, units and order of its measurements and inputs, and its sampling time.
        runtime: "compiled" or "numpy".
    """

    def __init__(self, law: Law, runtime: Runtime = "auto") -> None:
        if runtime not in get_args(Runtime):
            raise DCVError(unknown("runtime", runtime, get_args(Runtime)))
        self.law, self.ports, self._wanted = law, law.ports, runtime
        native = _native(law, runtime)
        self.runtime = "compiled" if native else "numpy"
        self._memory, self._y, self._decide = native or _interpreted(law)
        self._u = self._memory["last_input"]
        self._residual, self._filtered = (self._memory[n].item for n in ("residual", "filtered"))
        self._write = functools.partial(
            struct.Struct(f"{len(self._y)}d").pack_into, self._y.data, 0
        )
        self.reset()

    @property
    def window(self) -> Window:
        """What it remembers, and how late it expects its measurements."""
        return self.law.features.window

    def reset(self) -> None:
        """Forget the past, for a new batch or run."""
        self._memory[()] = self.law.blank_memory()

    def step(self, y: Values, applied: Values | None = None) -> Decision:
        """The input for the newest measurements `y`.

        A mapping, or a pandas Series with labels, is read by name, and anything else in order.
        Pass `applied` if the input of the previous step was not the one that it returned.
        A wrong length or a masked or non-finite value raises `ValueError` and changes nothing.
        """
        try:
            if type(y) is np.ndarray:
                self._write(*y.tolist())
            else:
                self._write(*(cast(Any, y) if type(y) in _IN_ORDER else ()))
        except (struct.error, TypeError, OverflowError):
            self._y[:] = checked("measurement", y, self.ports.measurements)
        if applied is not None:
            checked("measurement", y, self.ports.measurements)
            self._u[:] = checked("applied input", applied, self.ports.inputs)
            self._memory["known"] = 1
        if (status := self._decide()) < 0:
            checked("measurement", y, self.ports.measurements)
        return Decision(self._u.copy(), _STATUSES[status], self._residual(), self._filtered() != 0)

    def roots(self, y: Values) -> Array:
        """The inputs that `step(y)` would choose from, ascending, shape (n_roots, n_u).

        Saturated inputs count, and the safety filter plays no part. Only a global solver such as
        `grid` finds more than one. The policy's memory is left as it is.
        """
        y = checked("measurement", y, self.ports.measurements)
        roots = self.law.roots(*self.law.observe(self._memory, y))
        found = sorted(root.u.tolist() for root in roots if root.status is not Status.NO_ROOT)
        return self.ports.unscale(np.reshape(found, (-1, len(self.ports.inputs))))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has its own memory, and compiles anew on another machine."""
        return Policy, (self.law, self._wanted), self._memory.copy()

    def __setstate__(self, memory: Record) -> None:
        self._memory[()] = memory

    def __repr__(self) -> str:
        return f"<Policy for '{self.ports.plant}', {self.runtime}>"


def changed(policy: Policy, **parts: Any) -> Policy:
    """A new policy, with some parts of the law replaced."""
    return Policy(dataclasses.replace(policy.law, **parts))


_Engine: TypeAlias = tuple[Record, Array, Callable[[], int]]


def _native(law: Law, runtime: Runtime) -> _Engine | None:
    if runtime == "numpy":
        return None
    if not (reason := why_not_compilable(law)):
        try:
            return load_native(law)
        except NoCompilerError as error:
            reason = str(error)
    if runtime == "compiled":
        raise DCVError(f"The policy cannot be compiled. {reason}")
    _say_once(f"The policy runs in NumPy, which is far slower. {reason}")
    return None


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger("dcvframe").warning(message)


def _interpreted(law: Law) -> _Engine:
    memory, y = law.blank_memory(), np.zeros(len(law.ports.measurements))
    return memory, y, lambda: law.decide(memory, y) if np.isfinite(y).all() else -1
