"""NumPy's functions for traced values."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .tape import Node
from .values import FUNCTIONS, NotTraceableError, Value, lifted, scalar, variable
from .writer import writer

_TESTS = {"LT", "LE", "EQ", "NE", "AND", "OR", "NOT", "FINITE", "ISNAN", "INT"}
_KEEP_WHOLE = {"ADD", "SUB", "MUL", "NEG", "QUOTIENT", "MODULO"}
_COSTLY = {"SIN", "COS", "EXP", "EXPM1", "LOG", "LOG1P", "POW", "QUICK_TANH"}
_NEUTRAL = {"ADD": 0, "SUB": 0, "MUL": 1, "DIV": 1}


def apply(operation: str, *operands: Any) -> Value:
    """One of `codegen.operations`, entry by entry."""
    values = [lifted(each) for each in operands]
    all_whole = all(each.whole for each in values[operation == "WHERE" :])
    whole = operation in _TESTS or (all_whole and operation in (*_KEEP_WHOLE, "WHERE"))

    def entry(index: tuple[Node, ...]) -> Node:
        parts = [each.entry(each.within(index)) for each in values]
        if operation == "WHERE" and isinstance(parts[0], int | float):
            return parts[1] if parts[0] else parts[2]
        if operation == "DIV" and all_whole:
            parts[0] = ("REAL", parts[0])
        idle = operation in _NEUTRAL and parts[1] == _NEUTRAL[operation]
        return parts[0] if idle and values[0].whole == whole else (operation, *parts)

    result = Value(np.broadcast_shapes(*(each.shape for each in values)), entry, whole=whole)
    return result.copy() if operation in _COSTLY else result


def truth(value: Any) -> Value:
    value = lifted(value)
    known = isinstance(value.first, tuple) and value.first[0] in _TESTS - {"INT"}
    return value if known else apply("NE", value, 0)


def _where(condition: Any, a: Any, b: Any) -> Value:
    given = lifted(condition)
    return apply("WHERE", given if isinstance(given.first, int | float) else truth(given), a, b)


def _extreme(operation: str, a: Any, b: Any) -> Value:
    a, b = lifted(a), lifted(b)
    if a.whole and b.whole:
        return _where(a < b, *((a, b) if operation == "MIN" else (b, a)))
    return apply(operation, a, b)


def _clip(x: Any, min: Any = None, max: Any = None) -> Value:
    x = x if min is None else _extreme("MAX", x, min)
    return lifted(x) if max is None else _extreme("MIN", x, max)


def _power(x: Any, exponent: Any) -> Value:
    if type(exponent) is int and 1 <= exponent <= 4:
        return functools.reduce(functools.partial(apply, "MUL"), [lifted(x)] * exponent)
    return apply("POW", x, exponent)


def _of_whole(operation: str, a: Value, divisor: Any) -> Value:
    if not (a.whole and type(divisor) is int and divisor > 0):
        raise NotTraceableError("only a whole number divides so, and by a fixed one")
    return apply(operation, a, divisor)


def _reduced(
    combine: Callable[[Any, Any], Any],
    start: float,
    value: Value,
    axis: int | tuple[int, ...] | None = None,
    keepdims: bool = False,
) -> Value:
    gone = normalize_axis_tuple(range(value.ndim) if axis is None else axis, value.ndim)
    kept = [each for each in range(value.ndim) if each not in gone]
    result = variable([value.shape[each] for each in kept], whole=type(start) is bool)
    total = variable((), "total", whole=type(start) is bool) if kept else result
    with writer().over(result.shape) as outer:
        total[...] = start
        with writer().over([value.shape[each] for each in gone]) as inner:
            index = dict(zip([*kept, *gone], [*outer, *inner], strict=True))
            entry = value.entry(tuple(index[each] for each in range(value.ndim)))
            total[...] = combine(scalar(entry, whole=value.whole), total)
        if kept:
            writer().emit("set", *result.entry(outer)[1:], total.first)
    axes = (None if each in gone else slice(None) for each in range(value.ndim))
    return result[tuple(axes)] if keepdims else result


def _place_of_least(value: Value) -> Value:
    """The first such entry of a vector."""
    best, least = variable((), "best", whole=True), variable((), "least")
    best[...], least[...] = 0, math.inf
    with writer().over(value.shape) as index:
        with writer().block() as better:
            best[...], least[...] = scalar(*index, whole=True), scalar(value.entry(index))
        writer().emit("if", ("LT", value.entry(index), least.first), better, [])
    return best


def _matmul(left: Any, right: Any) -> Value:
    a, b = lifted(left), lifted(right)
    if a.shape[-1] != b.shape[0] or max(a.ndim, b.ndim) > 2:
        raise NotTraceableError(f"the shapes {a.shape} and {b.shape} have no product on a tape")
    if b.ndim == 1:
        return _reduced(np.add, 0.0, apply("MUL", a, b), -1)
    if not b.size or (a.ndim == 1 and not b.is_packed):
        return _reduced(np.add, 0.0, apply("MUL", a[..., None], b), -2)
    rows = a if a.strides and a.strides[-1] == 1 else a.copy()
    matrix, result = b.packed().first, variable((*a.shape[:-1], b.shape[1]))
    with writer().over(a.shape[:-1]) as row:
        writer().emit("product", b.shape, [rows.entry((*row, 0)), matrix, result.entry((*row, 0))])
    return result


def _concatenate(arrays: Sequence[Any], axis: int = 0) -> Value:
    parts = [each for each in map(lifted, arrays) if each.shape[axis]] or [lifted(arrays[0])]
    if len(parts) == 1:
        return parts[0]
    shape, axis, start = list(parts[0].shape), axis % parts[0].ndim, 0
    shape[axis] = sum(each.shape[axis] for each in parts)
    result = variable(shape)
    for each in parts:
        result[(slice(None),) * axis + (slice(start, start := start + each.shape[axis]),)] = each
    return result


def _flat(array: Any) -> Value:
    return value if (value := lifted(array)).ndim == 1 else value.ravel()


def _stack(arrays: Sequence[Any], axis: int = 0) -> Value:
    parts = [lifted(each) for each in arrays]
    axis %= parts[0].ndim + 1
    return _concatenate([each[(slice(None),) * axis + (None,)] for each in parts], axis)


_BY_ENTRY = {
    **{"add": "ADD", "subtract": "SUB", "multiply": "MUL", "divide": "DIV", "negative": "NEG"},
    **{"less": "LT", "less_equal": "LE", "equal": "EQ", "not_equal": "NE", "absolute": "FABS"},
    **{"isfinite": "FINITE", "tanh": "QUICK_TANH", "square": "SQ"},
    **{n: n.upper() for n in ("sqrt", "sin", "cos", "exp", "expm1", "log", "log1p", "sign")},
    **{n: n.upper() for n in ("isnan", "rint", "floor", "fmin", "fmax")},
}
FUNCTIONS |= {getattr(np, name): functools.partial(apply, own) for name, own in _BY_ENTRY.items()}
FUNCTIONS |= {
    np.greater: lambda a, b: apply("LT", b, a),
    np.greater_equal: lambda a, b: apply("LE", b, a),
    np.bitwise_and: lambda a, b: apply("AND", truth(a), truth(b)),
    np.bitwise_or: lambda a, b: apply("OR", truth(a), truth(b)),
    np.invert: lambda a: apply("NOT", truth(a)),
    np.floor_divide: functools.partial(_of_whole, "QUOTIENT"),
    np.remainder: functools.partial(_of_whole, "MODULO"),
    np.minimum: functools.partial(_extreme, "MIN"),
    np.maximum: functools.partial(_extreme, "MAX"),
    np.logaddexp: lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))),
    np.round: lambda a: apply("RINT", a),
    np.power: _power,
    np.clip: _clip,
    np.where: _where,
    np.sum: functools.partial(_reduced, np.add, 0.0),
    np.min: functools.partial(_reduced, np.minimum, math.inf),
    np.max: functools.partial(_reduced, np.maximum, -math.inf),
    np.any: functools.partial(_reduced, np.bitwise_or, False),
    np.all: functools.partial(_reduced, np.bitwise_and, True),
    np.argmin: _place_of_least,
    np.argmax: lambda value: _place_of_least(-value),
    np.matmul: _matmul,
    np.dot: _matmul,
    np.outer: lambda a, b: _flat(a)[:, None] * _flat(b),
    np.diagonal: lambda a: Value(a.shape[:1], lambda index: a.entry(index * 2), whole=a.whole),
    np.concatenate: _concatenate,
    np.stack: _stack,
    np.copy: Value.copy,
}
