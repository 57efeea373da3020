"""Descending the cost of the real loop: with its sensors, its estimator and its model's errors."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..execution.workers import Workers
from ..loop.batch import ClosedLoop
from ..loop.runs import run_all
from ..plant.model_errors import ModelErrors, with_declared_errors
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, calmed, changing, random_stream
from ..policy.dcv import Weights
from ..policy.hedge import Hedge
from ..policy.law import Law
from ..policy.policy import Policy, changed
from .batches import CALM_SHARE, FromNewPools
from .descent import HELD_OUT, Course, Descent, Stage
from .prices import ALONE, Prices, at_risk
from .trainer import Trainer

_ROUNDS, _LENGTHS = 8, (50, 150)  # in a descent; the fewest and the most iterations of one
_FEWEST_RUNS, _GROWING = 4, 0.5  # in a batch; the share of a descent in which errors grow
_CALM, _AT_REST = 5, 0.01  # horizons of a run that must settle; of an input's range, in the last
_FOR_MOVES = 0.3  # typical costs, for a move over an input's whole range in every step
_FOR_DRAWING, _FOR_A_STEP, _FOR_A_COVARIANCE = 3e-4, 3e-6, 2.5e-9  # seconds; the last for each n³
_MOST_TUNED = 24  # entries of an estimator; recording its covariance grows with their cube


def settles(plant: Plant, policy: Policy, scenarios: Sequence[Scenario], workers: Workers) -> bool:
    """Whether its inputs mostly come to rest where nothing changes; an economic cycle's do not."""
    if plant.horizon.kind != "infinite":
        return False
    calm = [calmed(plant, _CALM * plant.horizon.steps, each) for each in scenarios]
    runs = run_all(plant, policy, calm, workers)
    ends = [each.trajectory.u[-plant.horizon.steps :] for each in runs if each.finished]
    motions = [(np.ptp(u, axis=0) / np.ptp(plant.input_bounds, axis=0)).max() for u in ends]
    return bool(motions) and bool(np.median(motions) < _AT_REST)


@dataclass(eq=False, kw_only=True)
class Hedging(Descent):
    """The `plant` is the real one. It changes the DCV, a `Hedge` and the estimator's noise levels.

    Attributes:
        errors: Those of the model, which half of the runs have. All then have the declared ones.
        must_settle: Whether some of those are long and calm, and pay for each late move. A cycle
            that grows slowly, or stays small, costs next to nothing within a horizon.
    """

    risk: float | None
    errors: ModelErrors | None = None
    must_settle: bool = False

    def prepared(self, policy: Policy, seed: int) -> Policy:
        law = policy.law
        if law.hedge:
            return policy
        observer = law.observer
        sizes: Array = np.zeros(0)
        if own := law.estimator:
            n, sizes = len(own.start), own.sizes[: len(own.names)]
            observer = replace(own, tuning=np.zeros((2, n)) if n <= _MOST_TUNED else None)
        hedge = Hedge.idle(
            law.features, sizes, self.plant.horizon.steps, random_stream(seed, "hedge")
        )
        return changed(policy, hedge=hedge, observer=observer)

    def _identity(self, law: Law) -> Any:
        guard = self._in_the_loop(law).prediction
        own = self.risk, self.errors, self.must_settle, guard and (guard.margins, guard.sigmas)
        return super()._identity(law), own, law.observer and law.observer.start_spread

    def _in_the_loop(self, law: Law) -> Law:
        """The filter is there where it backs off for the worst case, in the next step alone.

        A plan takes tens of times the work of all else, and with a risk the filter seldom acts.
        """
        guard, observer = law.prediction, law.estimator
        if guard and observer and guard.lookahead == 1 and len(observer.start_errors) > 1:
            return replace(law, switching=None, rollout=None, soft_limits=None, make_up=())
        bare = super()._in_the_loop(law)
        if observer:
            observer = replace(observer, start_errors=observer.start_errors[:1], recent=0)
        own: Any = {"observer": observer, "hedge": law.hedge, "fallback": law.fallback}
        return replace(bare, ports=law.ports, **own)

    @property
    def _fewest_runs(self) -> int:
        """Only limits and errors need a batch to have several parts."""
        return super()._fewest_runs if self._penalty.count or self.errors else _FEWEST_RUNS

    def _for_a_run(self, plain: float) -> float:
        """Each run of a batch stands for one more in a pool."""
        n = len(self.law.estimator.start) if self.law.estimator else 0
        recording = _FOR_A_STEP + _FOR_A_COVARIANCE * n**3 * (n <= _MOST_TUNED)
        steps = (1 + self.tail * (self.plant.horizon.kind == "infinite")) * self.plant.horizon.steps
        longer = 1 + self.must_settle * CALM_SHARE * (_CALM / (1 + self.tail) - 1)
        return longer * (super()._for_a_run(plain) + steps * recording) + plain + _FOR_DRAWING

    def _prices(self, stage: Stage) -> Prices:
        """A wide penalty is for errors that last. With exact readings, constants are soon known."""
        is_noisy = any(each.noise or each.bias for each in self.plant.measurements)
        stays_unsure = self.risk or self.errors or is_noisy or changing(self.plant).any()
        aim = at_risk(self.risk) if stays_unsure else ALONE
        aim = aim._replace(widest=aim.widest + stage.shortfall)
        prices = Prices(self.plant, self._penalty, self.cost, aim, stage.caution, _FOR_MOVES)
        if self.must_settle:
            prices.steps, prices.settled = math.inf, round((1 + self.tail) * prices.steps)
        return prices

    def _course(self, loop: ClosedLoop, start: Weights, stage: Stage, trainer: Trainer) -> Course:
        """Its runs are always whole, since an estimator cannot start along an optimum."""
        size, purpose = self._batch(loop, trainer.seed)[0], f"hedging for {stage.iterations}"
        length = int(np.clip(math.ceil(stage.iterations / _ROUNDS), *_LENGTHS))

        def drawn(
            number: int, count: int = min(size * length, self._largest_pool)
        ) -> list[Scenario]:
            found = self._scenarios(count, trainer.seed, f"{purpose}, round {number}")
            own = random_stream(trainer.seed, f"{purpose}, errors", number + 1)
            return with_declared_errors(self.plant, found, own) if self.errors else found

        tried = functools.partial(self._tried, loop, trainer) if self._penalty.count else None
        stream = functools.partial(random_stream, trainer.seed, f"{purpose}, batch")
        failures, held_out = self._with_tails(list(stage.failures)), drawn(-1, HELD_OUT)
        steps = _CALM * self.plant.horizon.steps
        calm = functools.partial(calmed, self.plant, steps) if self.must_settle else None
        parts = drawn, tried, size, length, stream, failures, self.errors, calm
        growing = _GROWING * stage.iterations
        return Course(held_out, FromNewPools(*parts, growing), self._prices(stage))
