"""How well a fit knows its unknowns, and which of them the data cannot tell apart."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .unknowns import Unknown

_WIDTH = 2.0  # standard deviations, for 95 %
_MEMORY = 0.05  # of the record: how long errors are taken to depend on each other at most
_INFLATED, _INVOLVED = 30, 0.1  # times a range, through the others; the share in such a direction


class Confidence(NamedTuple):
    """By name, 95 % `ranges`, and those to `design` for.

    The two differ for the `confounded` unknowns, which are only known together. Their ranges hold
    many combinations that do not fit, so a design gets each one's range with the others fixed.
    """

    ranges: Mapping[str, tuple[float, float]]
    design: Mapping[str, tuple[float, float]]
    confounded: Sequence[tuple[str, ...]]


def confidence(
    unknowns: Sequence[Unknown], values: Mapping[str, float], slopes: Array, residuals: Array
) -> Confidence:
    """From weighted residuals in order of time, and their slopes by the unknowns.

    Where the errors depend on each other, as those of a wrong model do, Newey and West's
    covariance widens the ranges. An unknown that nothing shows keeps its usual range.
    """
    names, spans = [each.name for each in unknowns], np.ptp([e.usual for e in unknowns], axis=1)
    information = (slopes * spans).T @ (slopes * spans) + 1e-4 * np.eye(len(names))
    covariance = np.linalg.inv(information)
    window = max(1, int(_MEMORY * len(residuals)))
    sums = np.cumsum(
        np.pad(slopes * spans * residuals[:, None], [(window, window), (0, 0)]), axis=0
    )
    moving = (sums[window:] - sums[:-window]) @ covariance
    together = np.sqrt(np.maximum(np.diag(covariance), (moving**2).sum(axis=0) / window))
    alone = together / np.sqrt(np.diag(covariance) * np.diag(information))

    scale = np.sqrt(np.diag(information))
    strengths, directions = np.linalg.eigh(information / np.outer(scale, scale))
    groups = [{name} for name, each in zip(names, alone, strict=True) if _WIDTH * each > 1]
    for direction in directions.T[strengths < 1 / _INFLATED**2]:
        own = {name for name, each in zip(names, direction, strict=True) if abs(each) > _INVOLVED}
        groups = [g for g in groups if not g & own] + [own.union(*(g for g in groups if g & own))]

    def around(unknown: Unknown, deviation: float, span: float) -> tuple[float, float]:
        ends = values[unknown.name] + _WIDTH * deviation * span * np.array([-1, 1])
        low, high = ends.clip(*unknown.bounds).tolist()
        return low, high

    ranges = dict(zip(names, map(around, unknowns, together, spans), strict=True))
    design = dict(ranges)
    for unknown, deviation, span in zip(unknowns, alone, spans, strict=True):
        if any(unknown.name in group for group in groups):
            is_shown = _WIDTH * deviation <= 1
            design[unknown.name] = around(unknown, deviation, span) if is_shown else unknown.usual
    return Confidence(ranges, design, [tuple(n for n in names if n in g) for g in groups])
