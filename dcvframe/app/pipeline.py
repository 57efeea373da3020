"""From a plant to a policy and the evidence for it, stage by stage."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import joblib

from ..data.dataset import Dataset
from ..data.dataset_builder import DatasetTask
from ..evaluation.outcome import Outcome, assess
from ..evaluation.reference import Reference, solve_reference
from ..execution.budget import Budget
from ..execution.progress import logged
from ..learning.dcv_model import DCVModel
from ..learning.refinement import Design, Refinement
from ..learning.structure import Surroundings
from ..learning.trainer import Trainer
from ..plant.scenarios import Scenario, draw_scenarios
from ..policy.policy import Policy
from ..solving.multistart import find_optima
from .settings import Setup
from .tracking import Tracker

_FOR_A_NETWORK = 0.08  # of a budget
_FEWEST, _PRICING = 8, 3  # test scenarios, and the solves that price each one's end states


class Pipeline:
    """The stages of the run in `folder`. Each is timed, logged and announced to the plugins."""

    def __init__(self, setup: Setup, folder: Path, tracker: Tracker | None = None) -> None:
        self.setup, self.folder, self._tracker = setup, folder, tracker or Tracker()
        self._structure = setup.structure
        self._known = self._structure.known
        self.budget = Budget(setup.budget)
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
            self._time_a_solve()
            solver = setup.ocp_solver
            self._structure = setup.structure.backed_off(solver, setup.seed, setup.workers)
            self._known = self._structure.known
            dataset = self._built(many_modes=False)
            solves = f" from {dataset.counts}" if dataset.scenarios else ""
            log(f"{len(dataset.samples)} samples{solves}")
            return dataset

    def design(self, dataset: Dataset) -> Design:
        """Train and, if there is a model to simulate, refine."""
        setup = self.setup
        with self.stage("training"):
            around = self._structure.around(dataset.samples)
            trainer = self._trainer("policy", setup.model, setup.forecast_steps, around)
            policy = trainer.fit(dataset)
        design = Design(policy, [dataset], {})
        guarded = policy.law.prediction.names if policy.law.prediction else ()
        metrics: dict[str, Any] = {
            "safety": {
                "guards": list(dict.fromkeys(guarded)),
                "unguarded_because": around.unguarded,
            }
        }
        if setup.plant.modelled:
            solving = setup.ocp_solver, setup.evaluation, setup.dataset.tail, self.budget
            with self.stage("refinement") as log:
                refinement = Refinement(setup.refinement, setup.plant, trainer, *solving)
                larger = functools.partial(self._built, many_modes=True)
                design = refinement.run(dataset, policy, larger)
                found = design.metrics["validation"]
                text = "{rounds} rounds, validation gap {loss_percent:.3g} %"
                if found["attainable_percent"] is not None:
                    text += ", where MPC with the same sensors has {attainable_percent:.3g} %"
                log(text.format(**found) + ", which meets the target" * found["reached"])
        samples, counts = design.datasets[-1].samples, asdict(design.datasets[-1].counts)
        metrics["dataset"] = {**counts, "samples": len(samples), "digest": samples.digest}
        return replace(design, metrics={**metrics, **design.metrics})

    def policies(self, design: Design) -> dict[str, Policy]:
        """By role. The baseline is trained on the same data, in the same rounds and stages."""
        policies, around = {"policy": design.policy}, self._trainers["policy"].around
        seconds = self.seconds["training"] * len(design.datasets)
        if self.setup.baseline and self.budget.allows("the baseline", "baseline", seconds=seconds):
            with self.stage("baseline"):
                trainer = self._trainer("baseline", self.setup.baseline, 0, around)
                baseline = trainer.fit(design.datasets[0])
                for dataset in design.datasets[1:]:
                    baseline = trainer.fit(dataset, baseline)
                if design.tuner and design.tuner.takes(baseline):
                    for stage in design.stages:
                        baseline = design.tuner.tuned(baseline, stage, trainer)
                policies["baseline"] = baseline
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
            self._time_a_solve()
            seconds, solves = self.budget.left("test") * 2 / 3, settings.starts + _PRICING
            count = self.budget.count(
                "test scenarios", settings.scenarios, _FEWEST, seconds, solves
            )
            drawn = scenarios or draw_scenarios(
                setup.plant, count, settings.sampling, setup.seed, purpose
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
            return assess(
                policies, reference, self._known, setup.evaluation, setup.workers, self.budget
            )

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
        setup, window = self.setup, self._structure.known_window
        parts = self._known, setup.ocp_solver, window, setup.seed, setup.workers

        def affordable(wanted: int, solves: float) -> int:
            seconds = self.budget.left("design") / 4
            return self.budget.count("training scenarios", wanted, 2 * _FEWEST, seconds, solves)

        return setup.dataset.build(DatasetTask(*parts, many_modes, affordable))

    def _time_a_solve(self) -> None:
        """Only a budget needs it. The first solve also compiles, so it does not count."""
        plant, starts = self.setup.plant, range(self.setup.evaluation.starts)
        if self.budget.minutes and plant.modelled and not self.budget.solve_seconds:
            first, *others = draw_scenarios(plant, 3, "sobol", self.setup.seed, "timing")
            find_optima(plant, self.setup.ocp_solver, first, [0])
            started = time.perf_counter()
            for each in others:
                find_optima(plant, self.setup.ocp_solver, each, starts, all_modes=False)
            solves = len(others) * len(starts) * joblib.effective_n_jobs(self.setup.workers.count)
            self.budget.solve_seconds = (time.perf_counter() - started) / solves

    def _trainer(self, role: str, model: DCVModel, forecast: int, around: Surroundings) -> Trainer:
        setup = self.setup
        parts = setup.online_solver, around, setup.seed, setup.workers
        seconds = _FOR_A_NETWORK * self.budget.seconds
        self._trainers[role] = Trainer(
            self._known,
            model,
            forecast,
            *parts,
            seconds,
            publish=lambda: self._tracker.log_curves(self.curves),
        )
        return self._trainers[role]
