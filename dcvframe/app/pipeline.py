"""From a plant to a policy and the evidence for it."""

import contextlib
import functools
import time
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..evaluation.closed_loop import run_closed_loop
from ..evaluation.indices import indices
from ..evaluation.outcome import Outcome
from ..evaluation.performance import evaluate
from ..evaluation.reference import Reference, solve_reference
from ..offline.dataset import Dataset, DatasetTask
from ..offline.model import DCVModel, TrainingTask
from ..problem.scenarios import Scenario, draw_scenarios, random_stream
from ..runtime.dcv import DCV
from ..runtime.features import Features
from ..runtime.policy import Policy, Ports
from .settings import Setup

_TUNING_SCENARIOS = 8


class Pipeline:
    """The stages of one run. It keeps their times and the training curves."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._seconds: dict[str, float] = {}
        self.curves: dict[str, list[tuple[int, float]]] = {}

    def dataset(self) -> Dataset:
        setup = self._setup
        task = DatasetTask(setup.plant, setup.ocp_solver, setup.window, setup.seed, setup.workers)
        with self._stage("dataset"):
            return setup.dataset.build(task)

    def policy(self, dataset: Dataset) -> Policy:
        return self._fit("policy", self._setup.model, dataset, self._setup.forecast_steps)

    def reference(self, dataset: Dataset, scenarios: Sequence[Scenario] | None = None) -> Reference:
        """The optima of the given test scenarios, or else of freshly drawn ones."""
        setup, wanted = self._setup, self._setup.evaluation
        if scenarios is None:
            scenarios = draw_scenarios(
                setup.plant, wanted.scenarios, wanted.sampling, setup.seed, "test"
            )
        with self._stage("reference"):
            return solve_reference(
                setup.plant,
                setup.ocp_solver,
                scenarios,
                training=dataset.scenarios,
                starts=wanted.starts,
                workers=setup.workers,
            )

    def assess(self, dataset: Dataset, policy: Policy, reference: Reference) -> Outcome:
        """Train the baseline, and run it and the policy on the reference's scenarios."""
        setup, policies = self._setup, {"policy": policy}
        if setup.baseline:
            policies["baseline"] = self._fit("baseline", setup.baseline, dataset, 0)
        with self._stage("closed_loop"):
            performances = {
                role: evaluate(setup.plant, each, reference, setup.workers)
                for role, each in policies.items()
            }
            measured = indices(
                setup.plant,
                policy.features,
                policy.dcv,
                reference.scenarios,
                reference.trajectories,
            )
        labels = {
            "policy": setup.config["model"]["name"],
            "baseline": (setup.config.get("baseline") or {}).get("name", ""),
        }
        return Outcome(
            setup.name, setup.seed, dataset, performances, labels, measured, self._seconds
        )

    def _fit(self, role: str, model: DCVModel, dataset: Dataset, forecast_steps: int) -> Policy:
        setup, samples = self._setup, dataset.samples

        def policy(dcv: DCV) -> Policy:
            return Policy(Ports.of(setup.plant), features, dcv, setup.online_solver)

        def log(step: int, values: Mapping[str, float]) -> None:
            for name, value in values.items():
                self.curves.setdefault(f"{role}.{name}", []).append((step, value))

        def closed_loop_cost(dcv: DCV) -> float:
            run = functools.partial(run_closed_loop, setup.plant, policy(dcv))
            runs = setup.workers.map(run, dataset.scenarios[:_TUNING_SCENARIOS], "Closed loop")
            return float(np.mean([each.cost for each in runs]))

        with self._stage(f"{role}_training"):
            features = Features.fit(
                setup.plant, setup.window, samples.u, samples.windows, forecast_steps
            )
            rng = random_stream(setup.seed, "model")
            return policy(model.fit(TrainingTask(samples, features, rng, log, closed_loop_cost)))

    @contextlib.contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._seconds[name] = time.perf_counter() - started
