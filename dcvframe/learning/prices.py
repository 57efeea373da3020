"""The penalty of a descent, whose prices adapt until few enough runs break each constraint."""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Record
from ..loop.step import Objective, Penalty
from ..plant.plant import Plant
from .feasibility import ON_THE_EDGE


class _Aim(NamedTuple):
    """Of a row, in scales of its constraint. Pairs are for the start and the end of a descent.

    Attributes:
        allowed: The row's highest value in a run, beyond which the run counts as broken.
        shares: Of the runs that may be broken, among those that get above `near`.
        widths: Of the penalty's softplus.
        dearest: Its highest price, over the usual one.
    """

    allowed: float
    shares: tuple[float, float]
    widths: tuple[float, float]
    dearest: float
    near: float = -math.inf


_GUARDED = _Aim(3e-3, (0.5, 0.25), (5e-3, 1e-3), 4, -0.03)  # the filter mends a small violation
_ALONE = _Aim(-4e-4, (0.1, 3e-3), (5e-3, 5e-4), 20)
_CAUTIOUS, _MOST_CAUTION = 3, 3  # the factor by which the last share falls, and how often
_USUAL = 3.0, 0.6  # typical costs for a scaled violation of 1: throughout a run, and at its end
_ADAPTATION, _CHEAPEST, _DEAREST = 0.06, 0.02, 200
_DEEP = 2e-3
# The longest gradient of a run, in those at the quantile. A rare violation needs the second.
_LONGEST, _USUAL_RUN = (2, 8), 0.8


class Prices:
    """A price rises while too many runs break its constraint, and falls otherwise.

    Runs near a jump of the law, or lost ones, have huge gradients, so each run's is cut back.

    Attributes:
        factors: Each price over its usual value.
    """

    def __init__(
        self,
        plant: Plant,
        penalty: Penalty,
        cost: float,
        margins: Array,
        caution: int,
        lost: float,
        *,
        trusted: bool,
    ) -> None:
        """`lost` is the share of infeasible starts. A `trusted` filter guards the running rows."""
        running, horizon = np.arange(penalty.count) < penalty.running.size1_out(0), plant.horizon
        aims = [_GUARDED if each and trusted else _ALONE for each in running]
        self._allowed = np.array([each.allowed for each in aims]) - margins
        self._near = np.array([each.near for each in aims])
        self._dearest = np.array([each.dearest for each in aims])
        self._shares = np.reshape([each.shares for each in aims], (-1, 2)).T
        self._shares[1] /= _CAUTIOUS ** min(caution, _MOST_CAUTION)
        self._shares += ON_THE_EDGE * lost
        self._widths = np.reshape([each.widths for each in aims], (-1, 2)).T
        self._usual = cost * np.where(running, _USUAL[0] / horizon.steps, _USUAL[1])
        self._steps = horizon.steps if horizon.kind == "infinite" else math.inf
        self._steepness, self._longest = math.inf, _LONGEST[_ALONE in aims]
        self.factors: Array = np.ones(penalty.count)

    def objective(self, done: float) -> Objective:
        """Once that share of the descent is done."""
        rows = self._usual * self.factors, _between(self._widths, done), (-self._allowed).clip(0)
        return Objective(*rows, self._steps, self._longest * self._steepness)

    def adapt(self, totals: Record, done: float) -> None:
        broken = (totals["highest"][:, :-1] > self._allowed).sum(axis=0)
        expected = (totals["highest"][:, :-1] >= self._near).sum(axis=0) * _between(
            self._shares, done
        )
        surplus = np.minimum((broken - expected) / np.maximum(expected, 1), 2)
        # Where most runs go past a limit, breaking it pays, and its highest price is too low.
        pays = np.median(totals["highest"][:, :-1], axis=0) > self._allowed.clip(0) + _DEEP
        self._dearest = np.maximum(self._dearest, np.minimum(2 * self.factors, _DEAREST) * pays)
        self.factors = (self.factors * np.exp(_ADAPTATION * surplus)).clip(_CHEAPEST, self._dearest)
        norms = totals["steepness"][np.isfinite(totals["steepness"])]
        if len(norms) and (usual := float(np.quantile(norms, _USUAL_RUN))):
            old = usual if math.isinf(self._steepness) else self._steepness
            self._steepness = old**0.9 * usual**0.1


def _between(ends: Array, done: float) -> Array:
    """The last fifth stays at the second values."""
    return np.asarray(ends[0] * (ends[1] / ends[0]) ** min(1, 1.25 * done))
