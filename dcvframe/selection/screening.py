"""The loss of any set of sensors, with one law and one compiled loop."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Mask
from ..base.errors import DCVError
from ..evaluation.performance import Performance
from ..execution.workers import Workers
from ..loop.runs import compiled_loop
from ..loop.step import FINISHED
from ..plant.scenarios import Scenario, draw_scenarios
from ..policy.law import Law
from ..policy.status import Status
from ..verification.limits import Limits

_TOLERANCE = 1e-5  # of the integrator
_FOR_A_SEARCH = 8  # times the count of such a step
_NOISES = 8  # for each solved scenario
_FOR_A_VIOLATION = 1e3  # points of the gap, for the whole of a limit's scale in every run
Sensors = frozenset[str]


class Loss(NamedTuple):
    """Of a set, over some runs.

    Attributes:
        percent: The gap to the optimum with perfect knowledge, and `error` its standard error.
        broken: The share of the runs that failed or broke a limit.
        score: What sets are ranked by: the gap, with a charge for violations.
    """

    percent: float
    error: float
    broken: float
    score: float


class Screening:
    """The law reads an estimate, so it serves any set: the estimator is not given the others.

    A set's cost is compared with that of all the `candidates` in the same runs, whose gap is
    known from `tested`.
    """

    def __init__(
        self, law: Law, tested: Performance, candidates: Sensors, tolerance: float, workers: Workers
    ) -> None:
        reference, self._plant, self._tested = tested.reference, tested.plant, tested
        # The checks judge a reading by all the others, which a smaller set does not have.
        law = replace(law, observer=law.observer and replace(law.observer, checks=None))
        if law.safety and (
            guard := law.prediction
        ):  # a poor set would repair its plan all the time
            law = replace(law, safety=replace(law.safety, prediction=replace(guard, lookahead=1)))
        if not (loop := law.tape and compiled_loop(self._plant, law, workers, _TOLERANCE)):
            raise DCVError("Choosing sensors needs a C compiler, and a model that compiles.")
        self._loop, self._candidates, self._tolerance = loop, candidates, tolerance
        optima = list(zip(reference.scenarios, reference.trajectories, strict=True))
        self._limits = Limits.of(self._plant, optima)
        self._with_all: dict[tuple[Scenario, int], Array] = {}
        self._gap = tested.gap + self._for_usual_noise() / tested.typical_cost

    @property
    def run_seconds(self) -> float:
        """The counted work of a run with a poor set, for which the filter searches hard."""
        few = self._tested.reference.scenarios[:4]
        totals = self._loop.totals(few, unread=self._unread(Sensors([min(self._candidates)])))
        searches = totals["statuses"][:, [Status.FILTERED, Status.NO_SAFE_INPUT]].sum()
        each = self._loop.seconds(totals) / len(few)
        return float(each * (1 + _FOR_A_SEARCH * searches / max(totals["done"].sum(), 1)))

    def loss(self, sensors: Sensors, scenarios: Sequence[Scenario]) -> Loss:
        if (key := (scenarios[0], len(scenarios))) not in self._with_all:
            self._with_all[key] = self._outcomes(self._candidates, scenarios)
        (costs, depths), (least, unavoidable) = (
            self._outcomes(sensors, scenarios),
            self._with_all[key],
        )
        counts = np.isfinite(least)
        if not np.isfinite(costs[counts]).all() or not counts.any():
            return Loss(math.inf, math.inf, float(np.mean(depths > 0)), math.inf)
        losses = 100 * (self._gap + (costs - least)[counts] / self._tested.typical_cost)
        charge = _FOR_A_VIOLATION * (depths - unavoidable)[counts].clip(0).mean()
        error, broken = losses.std() / math.sqrt(len(losses)), np.mean(depths > 0)
        return Loss(*map(float, (losses.mean(), error, broken, losses.mean() + charge)))

    def _for_usual_noise(self) -> float:
        """How much more the few solved scenarios cost with other noise than with their own."""
        solved = self._tested.reference.scenarios
        drawn = draw_scenarios(self._plant, _NOISES * len(solved), "random", 0, "sensors, noise")
        others = [replace(a, noise=b.noise) for a, b in zip(solved * _NOISES, drawn, strict=True)]
        usual, own = (self._outcomes(self._candidates, each)[0] for each in (others, solved))
        return float(np.nanmean(usual.reshape(_NOISES, -1) - own))

    def _unread(self, sensors: Sensors) -> Mask:
        others = self._candidates - sensors
        return np.array([each.name in others for each in self._plant.measurements])

    def _outcomes(self, sensors: Sensors, scenarios: Sequence[Scenario]) -> Array:
        """Each run's cost, which is NaN if it failed, and its deepest violation."""
        totals = self._loop.totals(scenarios, unread=self._unread(sensors))
        amounts, finished = totals["violations"][:, :-1], totals["outcome"] == FINISHED
        depths = np.where(amounts > self._tolerance, amounts / self._limits.scales, 0)
        deepest = depths.max(axis=1, initial=0).clip(max=1)
        return np.array(
            [np.where(finished, totals["cost"], np.nan), np.where(finished, deepest, 1)]
        )
