"""The controller: measurements in, inputs out."""

import dataclasses
import functools
import logging
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, cast, get_args

import numpy as np

from ..base.arrays import Array, Mask, Record
from ..base.errors import DCVError, unknown
from ..codegen.library import Engine, compiled_engine, python_engine
from ..execution.compiler import NoCompilerError
from ..signals.window import Window
from .arguments import PreviewReader, Previews, Values, checked, readable
from .status import Status

if TYPE_CHECKING:  # an exported package has only the tape
    from .law import Law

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
        estimate: The states and disturbances by name, or None if the policy has no estimator.
    """

    u: Array
    status: Status
    residual: float
    filtered: bool
    estimate: Mapping[str, float] | None = None


class Policy:
    """Solves h(u, window) = 0 at each step. It sees only measurements and its own past.

    Get one from `load_policy` or from a run's result. Give each plant and thread its own.

    Attributes:
        ports: The names, units and order of its measurements and inputs, and its sampling time.
    """

    def __init__(self, law: "Law", runtime: Runtime = "auto") -> None:
        if runtime not in get_args(Runtime):
            raise DCVError(unknown("runtime", runtime, get_args(Runtime)))
        self.law, self.ports, self._wanted = law, law.ports, runtime
        self._is_ready = False
        if runtime == "compiled":
            self._prepare()

    def _prepare(self) -> None:
        """Put off until it is needed, since a design simulates many policies that never step."""
        law, engine = self.law, _compiled(self.law, self._wanted)
        self._runtime = "compiled" if engine else "numpy"
        self._engine = engine = engine or _in_python(law)
        self._memory, self._decide = engine.memory, engine.calls["step"]
        self._y, self._lost, previews, self._instead = engine.parameters["step"][:4]
        previews[:] = self._instead[:] = np.nan
        self._previews, self._u = previews[:-1], self._memory["last_input"]
        self._read_previews = PreviewReader(law.ports, self._previews)
        self._names = law.estimated
        self._estimate = (
            self._memory["estimate"][: len(self._names)].tolist if self._names else None
        )
        self._residual, self._filtered = (self._memory[n].item for n in ("residual", "filtered"))
        self._write = functools.partial(
            struct.Struct(f"{len(self._y)}d").pack_into, self._y.data, 0
        )
        self._is_ready = True

    @property
    def runtime(self) -> str:
        """Either "compiled" or "numpy"."""
        memory_of(self)
        return self._runtime

    @property
    def window(self) -> Window:
        """What it remembers, and how late it expects its measurements."""
        return self.law.sensor_window

    def reset(self) -> None:
        """Forget the past, for a new batch or run."""
        if self._is_ready:
            self._memory[()] = self.law.blank_memory()

    def step(
        self, y: Values, applied: Values | None = None, preview: Previews | None = None
    ) -> Decision:
        """The input for the newest measurements `y`.

        A mapping, or a pandas Series with labels, is read by name, and anything else in order.
        Pass `applied` if the input of the previous step was not the one that it returned.
        An estimator bridges a reading that is masked, or missing from a mapping. Without one that
        raises `ValueError` and changes nothing, as a wrong length or a NaN always does.

        `preview` has, by a disturbance's name, its values in the next steps. The last one that is
        given holds, or else the present one. They may also follow the measurements in y.
        """
        if not self._is_ready:
            self._prepare()
        if preview is not None or self.ports.previews:
            y = self._read_previews(y, preview)
        present = None
        try:
            if type(y) is np.ndarray:
                self._write(*y.tolist())
            else:
                self._write(*(cast(Any, y) if type(y) in _IN_ORDER else ()))
        except (struct.error, TypeError, OverflowError):
            self._y[:], present = self._read(y)
        if applied is not None:
            self._read(y)
            self._u[:] = checked("applied input", applied, self.ports.inputs)
            self._memory["known"] = 1
        if present is None:
            status = self._decide()
        else:
            self._lost[:] = ~present
            try:
                status = self._decide()
            finally:
                self._lost[:] = 0
        if status < 0:
            self._read(y)
        estimate = (
            dict(zip(self._names, self._estimate(), strict=False)) if self._estimate else None
        )
        return Decision(
            self._u.copy(), _STATUSES[status], self._residual(), self._filtered() != 0, estimate
        )

    def roots(self, y: Values) -> Array:
        """The inputs that `step(y)` would choose from, ascending, shape (n_roots, n_u).

        Saturated inputs count, and the safety filter plays no part. Only a global solver such as
        `grid` finds more than one. The policy's memory is left as it is.
        """
        before = memory_of(self).copy()
        given, lost, previews, *_ = parameters = self._engine.parameters["roots"]
        given[:], present = self._read(self._read_previews(y, None))
        lost[:], previews[:-1] = ~present, self._previews
        try:
            self._engine.calls["roots"]()
        finally:
            self._memory[()] = before
        rows = parameters[-1].reshape(-1, len(self.ports.inputs))
        return np.reshape(sorted(rows[~np.isnan(rows[:, 0])].tolist()), (-1, rows.shape[1]))

    def _read(self, y: Values) -> tuple[Array, Mask]:
        return readable(y, self.ports.measurements, bridged=bool(self._names))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has its own memory, and compiles anew on another machine."""
        return Policy, (self.law, self._wanted), self._memory.copy() if self._is_ready else None

    def __setstate__(self, memory: Record) -> None:
        memory_of(self)[()] = memory

    def __repr__(self) -> str:
        return f"<Policy for '{self.ports.plant}', {self.runtime}>"


def changed(policy: Policy, **parts: Any) -> Policy:
    """A new policy, with some parts of the law replaced."""
    return Policy(dataclasses.replace(policy.law, **parts))


def memory_of(policy: Policy) -> Record:
    """The memory itself, for tests of the policy that look into it."""
    if not policy._is_ready:
        policy._prepare()
    return policy._memory


def overruled(
    policy: Policy, y: Array, preview: Previews | None, choose: Callable[[Array], Array]
) -> Decision:
    """A step with `choose(window)`, in plant units, in place of the DCV's root."""
    before = memory_of(policy).copy()
    policy.step(y, preview=preview)
    u = choose(policy._memory["window"].copy())
    policy._memory[()] = before
    return _step_with(policy, policy.law.features.input_scaling.scale(u), y, None, preview)


def eased(
    policy: Policy, y: Array, applied: Array, preview: Previews | None, share: float
) -> Decision:
    """A step that goes a `share` of the way from the `applied` input, unless that is unsafe."""
    before, law = memory_of(policy).copy(), policy.law
    own = policy.step(y, applied, preview)
    if share == 1:
        return own
    wanted = law.features.input_scaling.scale(applied + share * (own.u - applied))
    wanted += law.view(policy._memory["estimate"])[1] if law.estimator else 0
    policy._memory[()] = before
    return _step_with(policy, wanted, y, applied, preview)


def _step_with(
    policy: Policy, root: Array, y: Array, applied: Array | None, preview: Previews | None
) -> Decision:
    policy._instead[:] = root.clip(-1, 1)
    try:
        return policy.step(y, applied, preview)
    finally:
        policy._instead[:] = np.nan


def _compiled(law: "Law", runtime: Runtime) -> Engine | None:
    if runtime == "numpy":
        return None
    try:
        if law.tape:
            return compiled_engine(law.tape)
        reason = law.why_not_compilable
    except NoCompilerError as error:
        reason = str(error)
    if runtime == "compiled":
        raise DCVError(f"The policy cannot be compiled. {reason}")
    say_slow(reason)
    return None


def for_workers(policy: Policy) -> Policy:
    """A new one that does not say again, in each process, why it runs in NumPy."""
    return Policy(policy.law, "numpy" if policy.runtime == "numpy" else "auto")


def may_compile(policy: Policy) -> bool:
    return policy._wanted != "numpy" and bool(policy.law.tape)


@functools.cache
def say_slow(reason: str) -> None:
    """Once for each reason."""
    logging.getLogger("dcvframe").warning(
        "The policy runs in NumPy. Its steps and its simulations are then about 100 times slower, "
        f"and a design cannot tune it in closed loop. {reason}"
    )


def _in_python(law: "Law") -> Engine:
    """A stored policy runs the step that it came with, and any other the law's own code."""
    if law.stored_tape:
        return python_engine(law.stored_tape)
    memory, ports = law.blank_memory(), law.ports
    y, lost = np.zeros((2, len(ports.measurements)))
    step = [y, lost, np.zeros(len(ports.readings) - len(y) + 1), np.zeros(len(ports.inputs))]
    roots: list[Array] = [each.copy() for each in step]

    @np.errstate(all="ignore")
    def find_roots() -> int:
        roots[-1] = law.candidates(memory, *roots[:-1])
        return 0

    decide = functools.partial(np.errstate(all="ignore")(law.decide), memory, *step)
    return Engine(memory, {"step": step, "roots": roots}, {"step": decide, "roots": find_roots})
