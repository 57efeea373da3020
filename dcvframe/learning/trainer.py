"""Fitting a model to a dataset, and making a policy of the result."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..data.dataset import Dataset
from ..execution.decisions import decided
from ..execution.digest import digest
from ..execution.journal import open_journal
from ..execution.workers import Workers
from ..loop.runs import run_all
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, random_stream
from ..policy.arithmetic_check import check_arithmetic
from ..policy.dcv import DCV
from ..policy.law import Law
from ..policy.online_solver import OnlineSolver
from ..policy.policy import Policy, changed
from ..policy.rollout import Rollout
from ..safety.soft_limits import design_soft_limits
from ..signals.features import Features
from ..signals.scaling import Scaling
from .dcv_model import DCVModel, TrainingTask
from .rollout_design import design_rollout
from .structure import Surroundings

_TUNING_SCENARIOS, _CHOOSING_SCENARIOS = 8, 64
_SHORTER_FORECASTS = (4, 12)
_CHECKED_WINDOWS = 8
_NO_VIOLATION = 1e-6
_PUBLISHING_SECONDS = 2


@dataclass(frozen=True)
class Trainer:
    """One model with all that its policies share. `curves` collects what the model logs.

    `plant` is the one whose optima the dataset holds. One network may take `seconds`.
    `publish` is called every few seconds while the curves grow, and when a fit ends.
    """

    plant: Plant
    model: DCVModel
    forecast_steps: int
    solver: OnlineSolver
    around: Surroundings
    seed: int
    workers: Workers
    seconds: float = math.inf
    publish: Callable[[], None] = lambda: None
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)

    @contextlib.contextmanager
    def logging(self) -> Iterator[Callable[[int, Mapping[str, float]], None]]:
        """Gives a task's `log`, whose steps continue the curves of earlier tasks."""
        first = {name: points[-1][0] + 1 for name, points in self.curves.items()}
        published = time.monotonic()

        def log(step: int, values: Mapping[str, float]) -> None:
            nonlocal published
            for name, value in values.items():
                self.curves.setdefault(name, []).append((first.get(name, 0) + step, value))
            if time.monotonic() - published > _PUBLISHING_SECONDS:
                self.publish()
                published = time.monotonic()

        try:
            yield log
        finally:
            self.publish()

    def fit(
        self,
        dataset: Dataset,
        previous: Policy | None = None,
        *,
        heads: bool = False,
        widen: bool = False,
    ) -> Policy:
        """Train on the dataset, going on from `previous` if that is given, or to `widen` that.

        A plant's law is taken to have one branch until it needs `heads`, unless some scenario gave
        only a local optimum. A static map or a table has no closed loop that could show the need.
        """
        samples, earlier = dataset.samples, previous.law.dcv if previous else None
        has_loop = bool(dataset.scenarios) and self.plant.horizon.steps > 1
        only_ties = np.isin(samples.scenario, samples.scenario[samples.mode == 0]).all()
        if single := bool(has_loop and only_ties and not heads):
            samples = samples[samples.mode == 0]
        if previous:
            features = previous.law.features
            coverage = Scaling.spanning(samples.windows, features.window_scaling.period)
            features = dataclasses.replace(features, coverage=coverage)
        else:
            data = samples.u, samples.windows
            features = Features.fit(self.plant, dataset.window, *data, self.forecast_steps)

        designed = functools.cache(lambda: design_rollout(self.plant, features, samples))

        def policy(dcv: DCV, around: Surroundings) -> Policy:
            arithmetic = dcv.arithmetic(features)
            rollout = designed() if arithmetic and arithmetic.cost_to_go else None
            parts = features, dcv, self.solver, around.safety, rollout, around.observer
            others: Any = {"fallback": around.fallback, "make_up": around.make_up}
            others["dependent"] = around.dependent
            return Policy(Law(around.ports, *parts, around.switching, **others))

        estimated = self.around.observer and self.around.observer.feeds
        bare = Surroundings(
            dataset.ports, switching=self.around.switching, dependent=self.around.dependent
        )
        on_the_known = bare if estimated else self.around

        def closed_loop_cost(dcv: DCV) -> float:
            tried, scenarios = policy(dcv, on_the_known), dataset.scenarios[:_TUNING_SCENARIOS]
            runs = run_all(self.plant, tried, scenarios, self.workers)
            return float(np.mean([each.cost for each in runs]))

        def reach(windows: Array) -> Array:
            x = features.estimate(windows)[:, : len(self.plant.states)]
            ends = call_rows(self.plant.reach, x).reshape(len(x), 2, -1)
            return features.input_scaling.scale(ends)

        many, relaxed = heads, bool(self.around.switching)
        settings = (
            single,
            many,
            widen,
            self.plant,
            self.model,
            self.forecast_steps,
            self.seed,
            dataset.window,
            self.seconds,
        )
        name = digest((settings, samples.digest, earlier and earlier.describe()))
        with open_journal(self.workers.cache, name) as journal, self.logging() as log:
            task = TrainingTask(
                samples=samples,
                features=features,
                rng=random_stream(self.seed, "model"),
                log=log,
                closed_loop_cost=closed_loop_cost,
                previous=earlier,
                checkpoint=journal.write,
                resumed=dict(journal.entries),
                single_branch=single,
                many_modes=many,
                relaxed=relaxed,
                reach=reach if self.plant.move_limits else None,
                seconds=self.seconds,
            )
            dcv = self.model.widened(task) if widen else self.model.fit(task)
        if previous and dcv is earlier:
            return previous
        check_arithmetic(dcv, features, samples.windows[:: -(-len(samples) // _CHECKED_WINDOWS)])
        parts: dict[str, Any] = {}

        def best(name: str, topic: str, options: Sequence[Any]) -> None:
            plain = policy(dcv, on_the_known)
            tried = [changed(plain, **parts, **{name: each}) for each in options]
            count = _CHOOSING_SCENARIOS * (4 if many else 1)  # a few starts decide among modes
            parts[name] = chosen = options[self._cheapest(tried, dataset.scenarios[:count])]
            choice = f"{chosen.steps} steps" if isinstance(chosen, Rollout) else "projected"
            decided(topic, choice if chosen else "none", "that costs least in closed loop")

        if dataset.scenarios and (relaxed or many) and (rollout := policy(dcv, bare).law.rollout):
            # A long forecast carries the law's own errors, and a short one the cost-to-go's.
            lengths = _SHORTER_FORECASTS if relaxed else [rollout.steps // 2]
            shorter = (dataclasses.replace(rollout, steps=each) for each in lengths)
            best("rollout", "forecast", [*[None] * relaxed, *shorter, rollout])
        if dataset.scenarios and (soft := design_soft_limits(self.plant, features, samples)):
            best("soft_limits", "soft limits", [None, soft])
        return changed(policy(dcv, self.around), **parts)

    def _cheapest(self, policies: Sequence[Policy], scenarios: Sequence[Scenario]) -> int:
        """In closed loop, among those that break the constraints about as little as any."""
        runs = [run_all(self.plant, each, scenarios, self.workers) for each in policies]
        costs, broken = np.mean([[(r.cost, r.violation) for r in each] for each in runs], axis=1).T
        return int(np.where(broken <= 2 * broken.min() + _NO_VIOLATION, costs, np.inf).argmin())
