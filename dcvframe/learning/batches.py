"""Which scenarios each step of a descent runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..plant.model_errors import ModelErrors, with_share_of_errors
from ..plant.scenarios import Scenario
from ..policy.dcv import Weights

HARD, FOR_THE_HARD = 0.02, 0.25  # of a pool, nearest to a limit; and their share of a batch
CALM_SHARE = 0.25  # of a batch
_FEWEST_HARD = 8


class Batch(NamedTuple):
    """With what `Prices.adapt` needs to know of it."""

    scenarios: Sequence[Scenario]
    lost: float
    odds: Array | None = None


class Batches(Protocol):
    """They are asked for in order. `progress` is what a descent that is resumed needs of them."""

    progress: object

    def batch(self, weights: Weights, iteration: int) -> Batch: ...


class Pool(NamedTuple):
    """By rows, the `places` of each batch. A share was `lost`, and has been left out."""

    scenarios: Sequence[Scenario]
    places: Indices
    lost: float


@dataclass(eq=False)
class FromFixedPools:
    """Each serves for `length` iterations, and depends on its number alone."""

    pool: Callable[[int], Pool]
    length: int
    progress: object = None

    def batch(self, weights: Weights, iteration: int) -> Batch:
        number, row = divmod(iteration, self.length)
        scenarios, places, lost = self.pool(number)
        return Batch([scenarios[each] for each in places[row]], lost)


class _Round(NamedTuple):
    """`feasible` is for its pool, of which a `share` comes as near to a limit as the `hard` do."""

    number: int
    feasible: Mask
    hard: Sequence[Scenario]
    share: float


@dataclass(eq=False)
class FromNewPools:
    """A risk is decided by rare runs. So each round has a new pool, whose hardest runs stay for as
    long as they are hard, and fill a part of every batch.

    Attributes:
        drawn: Gives a round's pool.
        tried: Gives how far scenarios go past a limit under some weights, and which are hopeless.
            None if there is no limit.
        length: The iterations of a round.
        errors: For half of each batch. Those runs pay for their violations, but set no price.
        calmed: Makes a long and calm run of some of those, to show whether the loop settles.
        growing: The iterations over which all errors grow to their size. A loop that they make
            unstable has a gradient that says nothing.
    """

    drawn: Callable[[int], list[Scenario]]
    tried: Callable[[Weights, Sequence[Scenario]], tuple[Array, Mask]] | None
    size: int
    length: int
    stream: Callable[[int], np.random.Generator]
    failures: Sequence[Scenario]
    errors: ModelErrors | None
    calmed: Callable[[Scenario], Scenario] | None
    growing: float
    progress: object = None
    _pools: dict[int, list[Scenario]] = field(default_factory=dict)

    def batch(self, weights: Weights, iteration: int) -> Batch:
        number, rng = iteration // self.length, self.stream(iteration)
        if number not in self._pools:
            self._pools = {number: self.drawn(number)}
        own = self.progress if isinstance(self.progress, _Round) else None
        if not own or own.number != number:
            own = self.progress = self._round(number, weights, own.hard if own else self.failures)
        places = rng.choice(np.flatnonzero(own.feasible), self.size)
        scenarios, odds = [self._pools[number][each] for each in places], np.ones(self.size)
        for place in range(int(FOR_THE_HARD * self.size) * bool(own.hard)):
            scenarios[place], odds[place] = (
                own.hard[int(rng.integers(len(own.hard)))],
                1 / own.share,
            )
        if self.errors:
            half, share = self.size // 2, (iteration + 1) / self.growing
            if self.calmed:
                first = self.size - int(CALM_SHARE * self.size)
                scenarios[first:] = map(self.calmed, scenarios[first:])
            scenarios[half:] = self.errors.added(scenarios[half:], rng, to_learn=True)
            odds[half:] = 0
            scenarios = [with_share_of_errors(each, share) for each in scenarios]
        return Batch(scenarios, 1 - own.feasible.mean(), odds)

    def _round(self, number: int, weights: Weights, earlier: Sequence[Scenario]) -> _Round:
        pool = self._pools[number]
        if not self.tried:
            return _Round(number, np.ones(len(pool), bool), (), 1)
        depths, lost = self.tried(weights, every := [*pool, *earlier])
        depths = np.where(lost & ~lost[: len(pool)].all(), -np.inf, depths)
        hard = np.argsort(-depths, kind="stable")[: max(_FEWEST_HARD, math.ceil(HARD * len(pool)))]
        share = max((depths[: len(pool)] >= depths[hard[-1]]).mean(), 1 / len(pool))
        return _Round(number, depths[: len(pool)] > -np.inf, [every[each] for each in hard], share)
