"""From a plant to a policy and the evidence for it, stage by stage."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..data.dataset import Dataset
from ..data.dataset_builder import DatasetTask
from ..evaluation.outcome import Outcome, assess
from ..evaluation.reference import Reference, solve_reference
from ..execution.progress import logged
from ..learning.dcv_model import DCVModel
from ..learning.framing import Surroundings
from ..learning.refinement import Refinement
from ..learning.trainer import Trainer
from ..plant.scenarios import Scenario, draw_scenarios
from ..policy.policy import Policy
from .settings import Setup


@dataclass(frozen=True, eq=False)
class Design:
    """A policy, the dataset of each round that led to it, and its part of `metrics.json`."""

    policy: Policy
    datasets: Sequence[Dataset]
    metrics: Mapping[str, Any]


class Pipeline:
    """The stages of the run in `folder`. Each is timed, logged and announced to the plugins."""

    def __init__(self, setup: Setup, folder: Path) -> None:
        self.setup, self.folder = setup, folder
        self._framing = setup.framing
        self._known = self._framing.known
        self.seconds: dict[str, float] = {}
        self._trainers: dict[str, Trainer] = {}

    @property
    def curves(self) -> dict[str, list[tuple[int, float]]]:
        """What the models logged, by role and name."""
        trainers = self._trainers.items()
        return {f"{role}.{name}": c for role, each in trainers for name, c in each.curves.items()}

    def dataset(self) -> Dataset:
        setup = self.setup
        with self.stage("dataset") as log:
            self._framing = setup.framing.backed_off(setup.ocp_solver, setup.seed, setup.workers)
            self._known = self._framing.known
            dataset = self._built(many_modes=False)
            solves = f" from {dataset.counts}" if dataset.scenarios else ""
            log(f"{len(dataset.samples)} samples{solves}")
            return dataset

    def design(self, dataset: Dataset) -> Design:
        """Train and, if there is a model to simulate, refine."""
        setup = self.setup
        with self.stage("training"):
            around = self._framing.around(dataset.samples)
            trainer = self._trainer("policy", setup.model, setup.forecast_steps, around)
            policy, datasets = trainer.fit(dataset), [dataset]
        guarded = policy.law.prediction.names if policy.law.prediction else ()
        metrics: dict[str, Any] = {
            "safety": {
                "guards": list(dict.fromkeys(guarded)),
                "unguarded_because": around.unguarded,
            }
        }
        if setup.plant.modelled:
            solving = setup.ocp_solver, setup.evaluation, setup.dataset.tail
            with self.stage("refinement") as log:
                refinement = Refinement(setup.refinement, setup.plant, trainer, *solving)
                larger = functools.partial(self._built, many_modes=True)
                policy, datasets, metrics["validation"] = refinement.run(dataset, policy, larger)
                log(
                    "{rounds} rounds, validation loss {loss_percent:.3g} %".format(
                        **metrics["validation"]
                    )
                )
        samples, counts = datasets[-1].samples, asdict(datasets[-1].counts)
        metrics["dataset"] = {**counts, "samples": len(samples), "digest": samples.digest}
        return Design(policy, datasets, metrics)

    def policies(self, design: Design) -> dict[str, Policy]:
        """By role. The baseline is trained on the same data, in the same rounds."""
        policies, around = {"policy": design.policy}, self._trainers["policy"].around
        if self.setup.baseline:
            with self.stage("baseline"):
                trainer = self._trainer("baseline", self.setup.baseline, 0, around)
                for dataset in design.datasets:
                    policies["baseline"] = trainer.fit(dataset, policies.get("baseline"))
        return policies

    def reference(
        self,
        dataset: Dataset | None,
        scenarios: Sequence[Scenario] | None = None,
        purpose: str = "test",
    ) -> Reference:
        """The optima of the test scenarios, which are drawn unless they are given."""
        setup, settings = self.setup, self.setup.evaluation
        with self.stage("reference") as log:
            drawn = scenarios or draw_scenarios(
                setup.plant, settings.scenarios, settings.sampling, setup.seed, purpose
            )
            reference = solve_reference(
                setup.plant,
                setup.ocp_solver,
                drawn,
                training=dataset.scenarios if dataset else (),
                known=list(dataset.optima.values()) if dataset else (),
                starts=settings.starts,
                workers=setup.workers,
            )
            log(str(reference.counts))
            return reference

    def assess(self, policies: Mapping[str, Policy], reference: Reference) -> Outcome:
        setup = self.setup
        with self.stage("evaluation"):
            return assess(policies, reference, self._known, setup.evaluation, setup.workers)

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[Callable[[str], None]]:
        """Gives a function that logs a line."""
        notify, started = self.setup.registry.notify, time.perf_counter()
        notify("started", stage=name, folder=self.folder)
        try:
            with logged(name, self.folder / "progress.log") as log:
                yield log
        except BaseException as error:
            notify("failed", stage=name, folder=self.folder, error=error)
            raise
        self.seconds[name] = time.perf_counter() - started
        notify("finished", stage=name, folder=self.folder, seconds=self.seconds[name])

    def _built(self, *, many_modes: bool) -> Dataset:
        setup, window = self.setup, self._framing.known_window
        parts = self._known, setup.ocp_solver, window, setup.seed, setup.workers
        return setup.dataset.build(DatasetTask(*parts, many_modes))

    def _trainer(self, role: str, model: DCVModel, forecast: int, around: Surroundings) -> Trainer:
        setup = self.setup
        self._trainers[role] = Trainer(
            self._known, model, forecast, setup.online_solver, around, setup.seed, setup.workers
        )
        return self._trainers[role]
