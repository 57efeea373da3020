"""The array types used throughout, and two ways to make one."""

import functools
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Record: TypeAlias = NDArray[Any]


def record(members: Mapping[str, Any]) -> Record:
    """Numbers, arrays and other records in one block of doubles, laid out as a C struct is."""
    parts = {
        n: v if np.asarray(v).dtype.names else np.asarray(v, float) for n, v in members.items()
    }
    return np.array(tuple(parts.values()), [(n, v.dtype, v.shape) for n, v in parts.items()])


@functools.cache
def spread_points(count: int, dimensions: int) -> Array:
    """Points spread evenly between -1 and 1, by multiples of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -np.arange(1.0, dimensions + 1)
    return np.asarray(2 * ((0.5 + np.outer(np.arange(count), steps)) % 1) - 1)


def points_in(ranges: Array, count: int) -> Array:
    """Random rows between the two of `ranges`; always the same ones."""
    return np.random.default_rng(0).uniform(ranges[0], ranges[1], (count, ranges.shape[1]))
