"""Tracing a tape, and what traced code can call besides NumPy. All of it also runs on numbers."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import casadi as ca
import numpy as np

from ..base.arrays import Array, Record, record
from ..plant.calls import call
from .arithmetic import apply
from .equations import to_tape, with_jacobian
from .routines import call_routine, translated
from .tape import CONSTANTS, MEMORY, Tape
from .values import Value, lifted, scalar, stored, variable
from .writer import TRACING, Writer, writer


class _Memory:
    """Stands for a record while it is traced."""

    def __init__(self, blank: Record) -> None:
        self._blank = blank

    def __getitem__(self, name: str) -> Value:
        return stored(MEMORY + name, self._blank[name].shape)

    def __setitem__(self, name: str, value: Any) -> None:
        self[name][...] = value


def blank_tape(memory: Record, weights: Mapping[str, Array]) -> Tape:
    constants = packed(weights)
    starts = np.cumsum([0, *(each.size for each in weights.values())]).tolist()
    return Tape([], [], {}, memory, constants, len(constants), dict(zip(weights, starts)))  # noqa: B905


def extended(tape: Tape, fields: Mapping[str, Any]) -> Tape:
    """The tape with more in its memory."""
    own = {name: tape.memory[name] for name in tape.memory.dtype.names or ()}
    assert own.keys().isdisjoint(fields), own.keys() & fields.keys()
    return dataclasses.replace(tape, memory=record({**own, **fields}))


def traced(tape: Tape, purpose: str, method: Callable[..., Any], *arguments: Any) -> Tape:
    """The tape with an entry that calls `method(memory, *arguments)`, which is a routine.

    Of an array among the arguments only the shape counts.
    """
    function, own = inspect.unwrap(method), getattr(method, "__self__")  # noqa: B009
    token = TRACING.set(written := Writer(tape))
    try:
        given = inspect.signature(function).bind(own, _Memory(tape.memory), *arguments)
        entries = {**tape.entries, purpose: translated(function, given.arguments)[0]}
    finally:
        TRACING.reset(token)
    constants = np.concatenate(written.constants)
    parts = written.routines, written.equations, entries, tape.memory, constants
    return Tape(*parts, tape.n_weights, tape.weight_places)


def call_entry(tape: Tape, purpose: str, *arguments: Array) -> int:
    """While tracing on from that tape, call an entry of it that gives a whole number."""
    return call_routine(tape.entries[purpose], [scalar(0, whole=True)], arguments)  # type: ignore[no-any-return]


def packed(weights: Mapping[str, Array]) -> Array:
    return np.concatenate([np.zeros(0), *(each.ravel() for each in weights.values())])


def unpacked(flat: Any, like: Mapping[str, Array]) -> dict[str, Array]:
    found, start = {}, 0
    for name, each in like.items():
        found[name] = flat[start : (start := start + each.size)].reshape(each.shape)
    return found


def as_weights(weights: Mapping[str, Array]) -> Mapping[str, Array]:
    """Some of the weights with which the tape began, as what a gradient is taken by."""
    if TRACING.get() is None:
        return weights
    tape = writer().start
    flat: Any = stored(CONSTANTS, (tape.n_weights,))
    return {
        name: flat[tape.weight_places[name] :][: each.size].reshape(each.shape)
        for name, each in weights.items()
    }


def equation(function: ca.Function, *arguments: Any) -> Array:
    """The value of a CasADi function of columns."""
    return cast(Array, _evaluated(function, arguments, function.size1_out(0)))


def linearised(function: ca.Function, *arguments: Any, by: int = 0) -> tuple[Array, Array]:
    """Its value, and its Jacobian by all arguments or by so many of the first.

    A derivative with no value, as of a root at zero, counts as zero. A gradient holds the Jacobian
    fixed, and so any gain that is made from it.
    """
    rows = function.size1_out(0)
    both = _evaluated(with_jacobian(function, by or len(arguments)), arguments, rows)
    jacobian = both[rows:]
    jacobian[...] = np.where(np.isfinite(jacobian), jacobian, 0.0)
    return both[:rows], jacobian.reshape(rows, -1)


def _evaluated(function: ca.Function, arguments: Sequence[Any], varying: int) -> Any:
    if TRACING.get() is None:
        return call(function, *arguments)
    tape, given = writer(), [lifted(each) for each in arguments]
    if (key := ("equation", id(function))) not in tape.known:
        tape.known[key] = len(tape.equations), function
        tape.equations.append({**to_tape(function), "varying": varying})
    result = variable((function.size1_out(0),))
    passed = [each.packed().first if each.size else (result.first) for each in given]
    tape.emit("equation", tape.known[key][0], [*passed, result.first])
    return result


def scratch(*shape: int) -> Array:
    """An array whose entries are written before they are read."""
    return np.zeros(shape) if TRACING.get() is None else variable(shape)  # type: ignore[return-value]


def held(value: Any) -> Any:
    """The value, through which no gradient passes."""
    return apply("HELD", value) if isinstance(value, Value) else value


def by_precision(double: Any, single: Any) -> Any:
    """What differs where an export computes in single precision."""
    if TRACING.get() is None:
        return double
    return apply("WHERE", scalar(("SINGLE",), whole=True), single, double)


def roundoff() -> Any:
    """The relative error of rounding to allow for, which is none in double precision."""
    return by_precision(0.0, 2 * float(np.finfo("f").eps))
