"""Calling CasADi functions on NumPy arrays, quickly."""

import functools

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array


def call(function: ca.Function, *arguments: ArrayLike) -> Array:
    """The function's one dense output, flat; an argument's rows are CasADi's columns.

    This goes through a buffer, since an ordinary call converts each number on its own.
    """
    buffer, evaluate = function.buffer()
    arrays = [np.array(each, dtype=float, ndmin=1, order="C") for each in arguments]
    for index, array in enumerate(arrays):
        if array.size:
            buffer.set_arg(index, array.data)
    result = np.full(function.nnz_out(0), np.nan)
    if result.size:
        buffer.set_res(0, result.data)
        evaluate()
    return result


def call_rows(function: ca.Function, *arguments: Array) -> Array:
    """The function's output for each row of the arguments, shape (n, size)."""
    count = len(arguments[0])
    mapped = function if count == 1 else _mapped(function, count)
    return call(mapped, *arguments).reshape(count, function.nnz_out(0))


@functools.lru_cache(maxsize=256)
def _mapped(function: ca.Function, count: int) -> ca.Function:
    return function.map(count)
