"""The controller: measurements in, inputs out."""

import dataclasses
import functools
import logging
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, cast, get_args

import numpy as np

from ..base.arrays import Array, Mask, Record
from ..base.errors import DCVError, unknown
from ..execution.compiler import NoCompilerError
from ..signals.window import Window
from .arguments import PreviewReader, Previews, Values, checked, readable
from .c_library import Engine, load_native
from .c_model import why_not_compilable
from .law import Law, without_bias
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
        runtime: "compiled" or "numpy".
    """

    def __init__(self, law: Law, runtime: Runtime = "auto") -> None:
        if runtime not in get_args(Runtime):
            raise DCVError(unknown("runtime", runtime, get_args(Runtime)))
        self.law, self.ports, self._wanted = law, law.ports, runtime
        native = _native(law, runtime)
        self.runtime = "compiled" if native else "numpy"
        self._memory, self._given, self._decide, self._unusual = native or _interpreted(law)
        self._y, self._u = self._given["y"], self._memory["last_input"]
        self._previews = self._given["previews"][:-1]
        self._read_previews = PreviewReader(law.ports, self._previews)
        self._names = law.estimator.names if law.estimator else ()
        self._estimate = (
            self._memory["estimate"][: len(self._names)].tolist if self._names else None
        )
        self._residual, self._filtered = (self._memory[n].item for n in ("residual", "filtered"))
        self._write = functools.partial(
            struct.Struct(f"{len(self._y)}d").pack_into, self._y.data, 0
        )
        self.reset()

    @property
    def window(self) -> Window:
        """What it remembers, and how late it expects its measurements."""
        window, estimator = self.law.features.window, self.law.estimator
        if estimator is None:
            return window
        return dataclasses.replace(window, delay=estimator.delay, n_y=len(self.ports.readings))

    def reset(self) -> None:
        """Forget the past, for a new batch or run."""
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
        if preview is not None or self.ports.previews:
            y = self._read_previews(y, preview)
        decide = self._decide
        try:
            if type(y) is np.ndarray:
                self._write(*y.tolist())
            else:
                self._write(*(cast(Any, y) if type(y) in _IN_ORDER else ()))
        except (struct.error, TypeError, OverflowError):
            self._y[:], present = self._read(y)
            self._given["lost"], decide = ~present, self._unusual
        if applied is not None:
            self._read(y)
            self._u[:] = checked("applied input", applied, self.ports.inputs)
            self._memory["known"] = 1
        if (status := decide()) < 0:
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
        memory = self._memory.copy()
        y, present = self._read(self._read_previews(y, None))
        bias, _ = self.law.observe(memory, np.append(y, self._previews), present)
        roots = self.law.roots(
            memory["window"], None, (self.law.last_input(memory) + bias).clip(-1, 1)
        )
        found = [without_bias(r.u, bias).tolist() for r in roots if r.status is not Status.NO_ROOT]
        return self.ports.unscale(np.reshape(sorted(found), (-1, len(self.ports.inputs))))

    def _read(self, y: Values) -> tuple[Array, Mask]:
        return readable(y, self.ports.measurements, bridged=bool(self._names))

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


def memory_of(policy: Policy) -> Record:
    """The memory itself, for tests of the policy that look into it."""
    return policy._memory


def overruled(
    policy: Policy, y: Array, preview: Previews | None, choose: Callable[[Array], Array]
) -> Decision:
    """A step with `choose(window)`, in plant units, in place of the DCV's root."""
    before = policy._memory.copy()
    policy.step(y, preview=preview)
    u = choose(policy._memory["window"].copy())
    policy._memory[()] = before
    return _step_with(policy, policy.law.features.input_scaling.scale(u), y, None, preview)


def eased(
    policy: Policy, y: Array, applied: Array, preview: Previews | None, share: float
) -> Decision:
    """A step that goes a `share` of the way from the `applied` input, unless that is unsafe."""
    before, law = policy._memory.copy(), policy.law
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
    policy._given["instead"] = root.clip(-1, 1)
    try:
        return policy.step(np.ma.masked_array(y), applied, preview)  # which takes the unusual step
    finally:
        policy._given["instead"] = np.nan


def _native(law: Law, runtime: Runtime) -> Engine | None:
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


def _interpreted(law: Law) -> Engine:
    memory, given = law.blank_memory(), law.blank_arguments()

    def step(present: Mask, instead: Array | None) -> int:
        usable = np.isfinite(given["y"]).all()
        y = np.append(given["y"], given["previews"][:-1])
        return law.decide(memory, y, present, instead) if usable else -1

    def unusual_step() -> int:
        return step(given["lost"] == 0, None if np.isnan(given["instead"][0]) else given["instead"])

    return Engine(memory, given, lambda: step(np.ones(len(given["y"]), bool), None), unusual_step)
