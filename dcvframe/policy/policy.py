"""The controller: measurements in, inputs out."""

import dataclasses
import functools
import struct
from collections.abc import Callable, Mapping
from operator import length_hint
from typing import TYPE_CHECKING, Any, cast, get_args

import numpy as np

from ..base.arrays import Array, Mask, Record
from ..base.errors import DCVError, unknown
from ..signals.window import Window
from .arguments import Held, LabelReader, PreviewReader, Previews, Values, held_ranges, settings
from .decision import Decision
from .engines import Runtime, engine_for
from .facts import FactReader
from .saved_state import restored, saved
from .status import Status

if TYPE_CHECKING:  # an exported package has only the tape
    from .law import Law

_STATUSES = tuple(Status)
_IN_ORDER: tuple[type, ...] = (list, tuple)  # exactly these, since a named tuple has labels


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
        law = self.law
        engine, self._runtime = engine_for(law, self._wanted, "step", "roots")
        self._engine, self._reader, self._labels = (
            engine,
            FactReader(law, self._runtime),
            LabelReader(),
        )
        self._facts = np.ndarray(self._reader.size, np.uint8, engine.memory).tobytes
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
        """Forget the past, for a new batch or run. The parameters stay as they were set."""
        if self._is_ready:
            kept = self.parameters
            self._memory[()] = self.law.blank_memory()
            self._store(kept)

    @property
    def parameters(self) -> dict[str, float]:
        """Their present values, by name."""
        own = enumerate(self.ports.parameters)
        return {each.name: float(memory_of(self)["parameters"][i]) for i, each in own}

    def set(self, /, **values: float) -> None:
        """Change parameters from the next step on. If one is unknown or out of range, none does."""
        self._store(settings(values, self.ports))

    def state(self) -> bytes:
        """All that it remembers, with its parameters, for `restore` here, in C or in an FMU."""
        return saved(self.ports, memory_of(self))

    def restore(self, state: bytes) -> None:
        """Go on from a `state()`. One that is damaged or of another policy changes nothing."""
        memory = restored(self.ports, memory_of(self), state)
        if names := [each.name for each in self.ports.parameters]:
            settings(dict(zip(names, memory["parameters"].tolist(), strict=True)), self.ports)
        self._memory[()] = memory
        self._memory["held"] = 0

    def step(
        self,
        y: Values,
        applied: Values | None = None,
        preview: Previews | None = None,
        held: Held | None = None,
    ) -> Decision:
        """The input for the newest measurements `y`.

        A mapping, or a pandas Series with labels, is read by name, and anything else in order.
        Pass `applied` if the input of the previous step was not the one that it returned.
        An estimator bridges a reading that is masked, or missing from a mapping. Without one that
        raises `ValueError` and changes nothing, as a wrong length or a NaN always does.

        `preview` has, by a disturbance's name, its values in the next steps. The last one that is
        given holds, or else the present one. They may also follow the measurements in y.

        `held` has, by an input's name, the value or the range `(low, high)` that it must keep in
        this step. The other inputs make up for it.
        """
        if not self._is_ready:
            self._prepare()
        if preview is not None or self.ports.previews:
            y = self._read_previews(y, preview)
        if self.ports.parameters:
            y = self._without_parameters(y)
        present = None
        try:
            if type(y) is np.ndarray:
                self._write(*y.tolist())
            else:
                self._write(*(cast(Any, y) if type(y) in _IN_ORDER else ()))
        except (struct.error, TypeError, OverflowError):
            self._y[:], present = self._read(y)
        ranges = held_ranges(held, self.ports) if held is not None else None
        if applied is not None:
            self._read(y)
            self._u[:] = self._labels.checked("applied input", applied, self.ports.inputs)
            self._memory["known"] = 1
        if present is None and ranges is None:
            status, facts = self._decide(), self._facts()
        else:
            status, facts = self._decide_with(present, ranges)
        if status < 0:
            self._read(y)
        estimate = (
            dict(zip(self._names, self._estimate(), strict=False)) if self._estimate else None
        )
        filtered, known = self._filtered() != 0, (self._reader, facts)
        return Decision(
            self._u.copy(), _STATUSES[status], self._residual(), filtered, estimate, known
        )

    def _decide_with(self, present: Mask | None, ranges: Array | None) -> tuple[int, bytes]:
        if present is not None:
            self._lost[:] = ~present
        if ranges is not None:
            self._memory["held"], self._memory["held_range"] = ~np.isnan(ranges[0]), ranges
        try:
            return self._decide(), self._facts()
        finally:
            self._lost[:] = self._memory["held"] = self._memory["held_range"] = 0

    def roots(self, y: Values) -> Array:
        """The inputs that `step(y)` would choose from, ascending, shape (n_roots, n_u).

        Saturated inputs count, and the safety filter plays no part. Only a global solver such as
        `grid` finds more than one. The policy's memory is left as it is.
        """
        before = memory_of(self).copy()
        given, lost, previews, *_ = parameters = self._engine.parameters["roots"]
        try:
            given[:], present = self._read(self._without_parameters(self._read_previews(y, None)))
            lost[:], previews[:-1] = ~present, self._previews
            self._engine.calls["roots"]()
        finally:
            self._memory[()] = before
        rows = parameters[-1].reshape(-1, len(self.ports.inputs))
        return np.reshape(sorted(rows[~np.isnan(rows[:, 0])].tolist()), (-1, rows.shape[1]))

    def _read(self, y: Values) -> tuple[Array, Mask]:
        return self._labels.readable(y, self.ports.measurements, bridged=bool(self._names))

    def _without_parameters(self, y: Any) -> Any:
        """They may be among the labels or, as in a simulation, follow the measurements."""
        names, count = [each.name for each in self.ports.parameters], len(self._y)
        if hasattr(y, "keys"):
            if given := {name: y[name] for name in y.keys() if name in names}:  # noqa: SIM118
                self.set(**given)
                return {name: y[name] for name in y.keys() if name not in names}  # noqa: SIM118
        elif names and length_hint(y) == count + len(names):
            told: Any = np.ma.array(y[count:], float)
            kept = np.where(np.ma.getmaskarray(told), [*self.parameters.values()], told.filled(0))
            values = self._labels.checked("parameter", kept, self.ports.parameters)
            self._store(dict(zip(names, values, strict=True)))
            return y[:count]
        return y

    def _store(self, values: Mapping[str, float]) -> None:
        for place, each in enumerate(self.ports.parameters):
            if each.name in values:
                memory_of(self)["parameters"][place] = values[each.name]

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
    """The memory itself, for what watches or tests the policy."""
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
    policy: Policy,
    y: Array,
    applied: Array,
    preview: Previews | None,
    share: float,
    held: Held | None = None,
) -> Decision:
    """A step that goes a `share` of the way from the `applied` input, unless that is unsafe."""
    before, law = memory_of(policy).copy(), policy.law
    own = policy.step(y, applied, preview, held)
    if share == 1:
        return own
    wanted = law.features.input_scaling.scale(applied + share * (own.u - applied))
    wanted += law.view(policy._memory["estimate"])[1] if law.estimator else 0
    policy._memory[()] = before
    return _step_with(policy, wanted, y, applied, preview, held)


def _step_with(policy: Policy, root: Array, *arguments: Any) -> Decision:
    policy._instead[:] = root.clip(-1, 1)
    try:
        return policy.step(*arguments)
    finally:
        policy._instead[:] = np.nan


def for_workers(policy: Policy) -> Policy:
    """A new one that does not say again, in each process, why it runs in NumPy."""
    return Policy(policy.law, "numpy" if policy.runtime == "numpy" else "auto")


def may_compile(policy: Policy) -> bool:
    return policy._wanted != "numpy" and bool(policy.law.tape)
