"""The one quadratic program of a policy: the shortest vector that keeps linear inequalities."""

from typing import NamedTuple, Protocol

import numpy as np

from ..base.arrays import Array
from ..tape.routines import routine
from ..tape.tracing import by_precision, scratch

# Each in double and in single precision.
KEPT = 1e-9, 1e-7
ROUNDING = 1e-12, 1e-6
FIRM = 1e-12, 1e-8  # the softness of a limit that must hold
_YIELDING = 1e-6  # the squared violation that is worth a move of half an input's range
_FLAT = 1e-14  # a squared normal below this gives no direction


class Inequalities(Protocol):
    """normals @ v + offsets ≤ 0, of which the whole matrix need not exist."""

    def values(self, v: Array) -> Array: ...

    def normal(self, row: int) -> tuple[Array, float]:
        """With the row's softness."""


@routine
def least_change(rows: Inequalities, size: int, most: int) -> Array:
    """v that minimises |v|² + Σ max(0, normals @ v + offsets)² / softness.

    This is Lawson and Hanson's active-set method on the dual problem. It stops early with `most`
    active rows, or after twice as many were added, so that its work has a bound.
    """
    # For each active row: its normal, and then its number, offset, softness and weight.
    active, factor = scratch(most, size + 4), scratch(most, most)
    numbers, weights, v, count = active[:, size], active[:, -1], np.zeros(size), 0
    for _ in range(2 * most):
        values = rows.values(v)
        for i in range(count):
            values[int(numbers[i])] = 0.0
        worst = int(values.argmax())
        if not values[worst] > by_precision(*KEPT) or count == most:
            break
        normal, softness = rows.normal(worst)
        active[count, :size] = normal
        active[count, size:] = [worst, values[worst] - normal @ v, softness, 0.0]
        stale = count
        count += 1
        for _ in range(most):
            wanted = _equality_weights(active, factor, stale, count)
            share, stale = 1.0, -1
            for i in range(count):
                if wanted[i] < 0 and weights[i] / (weights[i] - wanted[i]) < share:
                    share, stale = weights[i] / (weights[i] - wanted[i]), i
            for i in range(count):
                weights[i] += share * (wanted[i] - weights[i])
            if stale < 0:
                break
            count -= 1
            for i in range(stale, count):
                active[i] = active[i + 1]
        v[:] = 0.0
        for i in range(count):
            v -= weights[i] * active[i, :size]
    return v


@routine
def _equality_weights(active: Array, factor: Array, stale: int, count: int) -> Array:
    """Those that make all active rows hold with equality. Cholesky's factor is new from `stale`."""
    normals, offsets, softness = active[:, :-4], active[:, -3], active[:, -2]
    for i in range(stale, count):
        for j in range(i + 1):
            gram = normals[i] @ normals[j]
            rest = float(gram)
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            least = by_precision(*ROUNDING) * gram + softness[i]
            factor[i, j] = rest / factor[j, j] if j < i else np.sqrt(max(rest, 0.0) + least)
    weights = scratch(len(active))
    for i in range(count):
        weights[i] = offsets[i]
        for j in range(i):
            weights[i] -= factor[i, j] * weights[j]
        weights[i] /= factor[i, i]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            weights[i] -= factor[j, i] * weights[j]
        weights[i] /= factor[i, i]
    return weights


class _InABox(NamedTuple):
    """Some rows, which have this added `softness`, then the upper and the lower limits on v."""

    normals: Array
    offsets: Array
    box: Array
    softness: float

    def values(self, v: Array) -> Array:
        return np.concatenate([self.normals @ v + self.offsets, v - self.box[1], self.box[0] - v])

    @routine
    def normal(self, row: int) -> tuple[Array, float]:
        (count, n), firm = self.normals.shape, by_precision(*FIRM)
        if row < count:
            normal = self.normals[row]
            return normal, firm * (normal @ normal) + self.softness
        entry = np.arange(n) + count
        return 1.0 * (entry == row) - (entry + n == row), firm


@routine
def projected(wanted: Array, rows: Array, jacobian: Array, at: Array, box: Array) -> Array:
    """The input in the box nearest to `wanted` that keeps the rows, as linearised `at` a point."""
    normals = jacobian * (box[0] < box[1])
    offsets = rows + normals @ (wanted - at)
    offsets += 2 * by_precision(*ROUNDING) * np.abs(offsets)  # which the program gives back
    movable = np.where((normals**2).sum(axis=1) >= _FLAT, offsets, -1.0)
    v = least_change(_InABox(normals, movable, box - wanted, 0.0), len(at), 2 * len(at) + 1)
    return (wanted + v).clip(box[0], box[1])


@routine
def compromise(wanted: Array, rows: Array, jacobian: Array, at: Array, box: Array) -> Array:
    """Like `projected`, for rows that cannot all be kept: it gives their least squares."""
    normals = jacobian * (box[0] < box[1])
    problem = _InABox(normals, rows + normals @ (wanted - at), box - wanted, _YIELDING)
    v = least_change(problem, len(at), min(len(rows), 4 * len(at) + 4) + len(at) + 1)
    return (wanted + v).clip(box[0], box[1])
