"""The penalty of a descent, whose prices adapt until few enough runs break each constraint."""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Record
from ..loop.step import Objective, Penalty
from ..plant.plant import Plant
from .feasibility import ON_THE_EDGE


class Aim(NamedTuple):
    """Of a row, in scales of its constraint. Pairs are for the start and the end of a descent.

    Attributes:
        allowed: The row's highest value in a run, beyond which the run counts as broken.
        shares: Of the runs that may be broken, among those that get above `near`.
        widths: Of the penalty's softplus.
        dearest: Its highest price, over the usual one.
        widest: The margin that may grow instead, once the price is there.
        haste: The logarithm of the factor on a price, for twice as many broken runs as are allowed.
    """

    allowed: float
    shares: tuple[float, float]
    widths: tuple[float, float]
    dearest: float
    near: float = -math.inf
    widest: float = 0.0
    haste: float = 0.06


GUARDED = Aim(3e-3, (0.5, 0.25), (5e-3, 1e-3), 4, -0.03)  # the filter mends a small violation
ALONE = Aim(-4e-4, (0.1, 3e-3), (5e-3, 5e-4), 20)
_HEDGED = Aim(0, (0.02, 1e-4), (2e-2, 1.2e-2), 20, widest=0.06, haste=0.18)
_OF_THE_RISK = 0.4  # the share of it that is aimed at
_CAUTIOUS, _MOST_CAUTION = 3, 3  # the factor by which the last share falls, and how often
_USUAL = 3.0, 0.6  # typical costs for a scaled violation of 1: throughout a run, and at its end
_CHEAPEST, _DEAREST = 0.02, 200
_DEEP = 2e-3
# The longest gradient of a run, in those at the quantile. A rare violation needs the second.
_LONGEST, _USUAL_RUN = (2, 8), 0.8


def at_risk(risk: float | None) -> Aim:
    """For a law that keeps its own margins from the errors of its estimate."""
    return (
        _HEDGED._replace(shares=(max(_HEDGED.shares[0], risk), _OF_THE_RISK * risk))
        if risk
        else _HEDGED
    )


class Prices:
    """A price rises while too many runs break its constraint, and falls otherwise.

    Runs near a jump of the law, or lost ones, have huge gradients, so each run's is cut back.

    Attributes:
        factors: Each price over its usual value.
        steps: Like `damping` and `settled`, as in an `Objective`.
    """

    def __init__(
        self, plant: Plant, penalty: Penalty, cost: float, aim: Aim, caution: int, moves: float = 0
    ) -> None:
        """Rows at the end have no filter to trust. `moves` is that price, in the typical `cost`."""
        running, horizon = np.arange(penalty.count) < penalty.running.size1_out(0), plant.horizon
        aims = [ALONE if aim is GUARDED and not each else aim for each in running]
        self._allowed = np.array([each.allowed for each in aims])
        self._near = np.array([each.near for each in aims])
        self._dearest = np.array([each.dearest for each in aims])
        self._shares = np.reshape([each.shares for each in aims], (-1, 2)).T
        self._shares[1] /= _CAUTIOUS ** min(caution, _MOST_CAUTION)
        self._widths = np.reshape([each.widths for each in aims], (-1, 2)).T
        self._usual = cost * np.where(running, _USUAL[0] / horizon.steps, _USUAL[1])
        self.steps = horizon.steps if horizon.kind == "infinite" else math.inf
        self._widest, self._moves = aim.widest, moves * cost / horizon.steps
        self._steepness, self._haste = math.inf, aim.haste
        self._longest = _LONGEST[any(each is not GUARDED for each in aims)]
        self.factors: Array = np.ones(penalty.count)
        self.damping: Array | float = 0.0
        self.settled = math.inf

    def objective(self, done: float) -> Objective:
        """Once that share of the descent is done. A margin of one width is worth a factor of e."""
        widths, factors = _between(self._widths, done), np.minimum(self.factors, self._dearest)
        margins = (-self._allowed).clip(0) + widths * np.log(self.factors / factors)
        rest = self.steps, self._longest * self._steepness, self._moves, self.damping, self.settled
        return Objective(self._usual * factors, widths, margins, *rest)

    def adapt(
        self, totals: Record, done: float, lost: float = 0, odds: Array | None = None
    ) -> None:
        """`lost` is the share of infeasible starts. Each run has `odds` times the usual chance of
        being broken, and one with 0 does not count."""
        odds = np.ones(len(totals)) if odds is None else odds
        highest = totals["highest"][odds > 0, :-1]
        shares = _between(self._shares + ON_THE_EDGE * lost, done)
        chances = np.minimum(np.outer(odds[odds > 0], shares), 1)
        broken = (highest > self._allowed).sum(axis=0)
        expected = ((highest >= self._near) * chances).sum(axis=0)
        surplus = np.minimum((broken - expected) / np.maximum(expected, 1), 2)
        # Where most runs go past a limit, breaking it pays, and its highest price is too low.
        pays = np.median(highest, axis=0) > self._allowed.clip(0) + _DEEP
        self._dearest = np.maximum(self._dearest, np.minimum(2 * self.factors, _DEAREST) * pays)
        most = self._dearest * np.exp(self._widest / _between(self._widths, done))
        self.factors = (self.factors * np.exp(self._haste * surplus)).clip(_CHEAPEST, most)
        norms = totals["steepness"][np.isfinite(totals["steepness"])]
        if len(norms) and (usual := float(np.quantile(norms, _USUAL_RUN))):
            old = usual if math.isinf(self._steepness) else self._steepness
            self._steepness = old**0.9 * usual**0.1


def _between(ends: Array, done: float) -> Array:
    """The last fifth stays at the second values."""
    return np.asarray(ends[0] * (ends[1] / ends[0]) ** min(1, 1.25 * done))
