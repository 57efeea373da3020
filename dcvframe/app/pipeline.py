"""From a plant to a policy and the evidence for it, stage by stage."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ..data.dataset import Dataset
from ..data.dataset_builder import DatasetTask
from ..evaluation.outcome import Outcome, assess
from ..evaluation.reference import Reference, solve_reference
from ..execution.budget import Budget, OutOfTimeError
from ..execution.decisions import recording
from ..execution.progress import logged, time_left
from ..execution.work import measured, metered
from ..learning.candidates import Candidate
from ..learning.corrections import Corrector
from ..learning.dcv_model import DCVModel
from ..learning.improvement import Improvement
from ..learning.interpretation import note_readings
from ..learning.make_up_design import design_make_up
from ..learning.standing import Standing
from ..learning.structure import Surroundings
from ..learning.trainer import Trainer
from ..learning.validation import Validation
from ..plant.scenarios import Scenario, draw_scenarios
from ..policy.policy import Policy
from ..solving.horizon import sufficient_steps
from ..solving.warm_starts import solve_thoroughly
from ..verification.bench import Bench
from ..verification.evidence import Evidence, verified
from ..verification.robustness import price_of_robustness
from .settings import Setup
from .tracking import Tracker

_FOR_A_NETWORK = 0.08  # of a budget
_FOR_THE_SEED = 0.12  # of the design's work
_FOR_VERIFYING, _UNCOUNTED = 0.12, 25  # of the work before it; seconds of compiling and the like
_FEWEST, _PRICING = 8, 3  # test scenarios, and the solves that price each one's end states


@dataclass(frozen=True, eq=False)
class Design:
    """The best candidate, its part of `metrics.json`, and any policy from before it was made
    to bear errors of the model."""

    best: Candidate
    metrics: Mapping[str, Any]
    nominal: Policy | None = None

    @property
    def policy(self) -> Policy:
        return self.best.policy

    @property
    def dataset(self) -> Dataset:
        return self.best.fit.dataset


class Pipeline:
    """The stages of the run in `folder`. Each is timed, logged and announced to the plugins."""

    def __init__(self, setup: Setup, folder: Path, tracker: Tracker | None = None) -> None:
        self.setup, self.folder, self._tracker = setup, folder, tracker or Tracker()
        self._structure = setup.structure
        self._known = self._structure.known
        self.budget = Budget(setup.budget)
        self.seconds: dict[str, float] = {}
        self.decisions: list[dict[str, str]] = []
        self._trainers: dict[str, Trainer] = {}
        self._expected: tuple[object, float] = None, 0

    @property
    def curves(self) -> dict[str, list[tuple[int, float]]]:
        """What the models logged, by role and name."""
        trainers = self._trainers.items()
        return {f"{role}.{name}": c for role, each in trainers for name, c in each.curves.items()}

    def dataset(self) -> Dataset:
        setup = self.setup
        with self.stage("dataset") as log:
            solver, seed, workers = setup.ocp_solver, setup.seed, setup.workers
            structure = setup.structure
            note_readings(setup.plant)
            if setup.plant.modelled and setup.dataset.simulates:
                steps = sufficient_steps(structure.known, solver, seed, setup.dataset.tail, workers)
                structure = replace(structure, steps=steps)
            self._structure = structure.backed_off(solver, seed, workers)
            self._known = self._structure.known
            dataset = setup.dataset.build(self._task())
            self._measure_solves()
            solves = f" from {dataset.counts}" if dataset.scenarios else ""
            log(f"{len(dataset.samples)} samples{solves}")
            return dataset

    def imitation(self, dataset: Dataset, *, make_up: bool = False) -> tuple[Candidate, float]:
        """The first law, with any that `make_up` for held inputs, and its training's seconds."""
        setup = self.setup
        with self.stage("training"):
            around = self._structure.around(dataset.samples)
            trainer = self._trainer("policy", setup.model, setup.forecast_steps, around)
            parts = trainer, setup.dataset, self._task(), dataset.samples
            if make_up and (laws := design_make_up(*parts, tuning=setup.refinement.tuning)):
                around = replace(around, make_up=laws)
                trainer = self._trainer("policy", setup.model, setup.forecast_steps, around)
            with measured() as fitting:
                return Candidate.first(dataset, trainer), fitting.seconds

    def design(self, dataset: Dataset, keep: Callable[[Policy], None] = lambda _: None) -> Design:
        """Train and, if there is a model to simulate, improve. Each best policy goes to `keep`."""
        first, fitting = self.imitation(dataset, make_up=True)
        setup, trainer = self.setup, self._trainers["policy"]
        keep(first.policy)
        guarded = first.policy.law.prediction.names if first.policy.law.prediction else ()
        metrics: dict[str, Any] = {
            "safety": {
                "guards": list(dict.fromkeys(guarded)),
                "unguarded_because": trainer.around.unguarded,
            }
        }
        design = Design(first, {})
        if setup.plant.modelled:
            design = self._improved(first, trainer, fitting, keep)
        samples, counts = design.dataset.samples, asdict(design.dataset.counts)
        metrics["dataset"] = {**counts, "samples": len(samples), "digest": samples.digest}
        return replace(design, metrics={**metrics, **design.metrics})

    def policies(self, design: Design) -> dict[str, Policy]:
        """By role. The baseline is trained on the same data, and descends for as long."""
        policies, around = {"policy": design.policy}, self._trainers["policy"].around
        seconds = self.seconds["training"] * len(design.best.steps)
        if self.setup.baseline and self.budget.allows("the baseline", "baseline", seconds=seconds):
            with self.stage("baseline"):
                trainer = self._trainer("baseline", self.setup.baseline, 0, around)
                try:
                    policies["baseline"] = design.best.repeated(trainer)
                except OutOfTimeError:
                    self.budget.cut("the baseline")
                except KeyboardInterrupt:
                    self.budget.interrupted = True
        return policies

    def reference(
        self,
        dataset: Dataset | None,
        policy: Policy,
        scenarios: Sequence[Scenario] | None = None,
        purpose: str = "test",
    ) -> Reference:
        """The optima of the test scenarios, which are drawn unless they are given."""
        setup, settings = self.setup, self.setup.evaluation
        with self.stage("reference") as log:
            if self.budget.minutes and not self.budget.solve_seconds:
                self._measure_solves()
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
                policy=policy,
            )
            if not self.budget.solve_seconds:
                self.budget.measure_solves()
            log(str(reference.counts))
            return reference

    def assess(self, policies: Mapping[str, Policy], reference: Reference) -> Outcome:
        setup = self.setup
        with self.stage("evaluation"):
            return assess(
                policies, reference, self._known, setup.evaluation, setup.workers, self.budget
            )

    def evidence(
        self, policies: Mapping[str, Policy], reference: Reference, nominal: Policy | None = None
    ) -> tuple[Outcome, Evidence | None]:
        """The test on solved scenarios, and then the verification. The metrics are of both."""
        setup, budget, policy = self.setup, self.budget, policies["policy"]
        seconds = _FOR_VERIFYING * (budget.meter.seconds + _UNCOUNTED)
        outcome = self.assess(policies, reference)
        if setup.errors and policy.law.hedge:
            outcome = replace(outcome, metrics={**outcome.metrics, "robust": True})
        if nominal and setup.errors and budget.allows("the price of robustness", "test"):
            with self.stage("robustness"):
                bench = Bench.of(policy, reference, setup.evaluation, setup.workers, setup.seed)
                price = price_of_robustness(bench, outcome.main, nominal, setup.errors)
            outcome = replace(outcome, metrics={**outcome.metrics, "robustness": price})
        if setup.evaluation.runs == 0:
            return outcome, None
        with self.stage("verification"):
            seconds = min(seconds, max(budget.left("verification"), 0))
            # The tolerances go with the stress tests, which may have been cut.
            settings = replace(setup.evaluation, stress=bool(outcome.metrics["stress"]))
            parts = settings, setup.workers, setup.seed, seconds
            found = verified(policy, outcome.main, *parts, setup.risk)
        metrics, many = {**outcome.metrics, **found.metrics}, found.metrics["verification"]
        if metrics["confidence"]:
            metrics["confidence"] |= {
                "runs": (runs := many["runs"] - many["infeasible"]),
                "kept": runs - many["broken"],
                "least_kept_percent": many["least_kept_percent"],
            }
        return replace(outcome, metrics=metrics), found

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[Callable[[str], None]]:
        """Gives a function that logs a line."""
        notify, started = self.setup.registry.notify, time.perf_counter()
        notify("started", stage=name, folder=self.folder)
        try:
            with (
                logged(name, self.folder / "progress.log", lambda: self._seconds_left(name)) as log,
                metered(self.budget.meter),
                recording(self.decisions),
                threadpool_limits(1),  # beside another job, more make small products far slower
            ):
                yield log
        except BaseException as error:
            notify("failed", stage=name, folder=self.folder, error=error)
            raise
        self.seconds[name] = time.perf_counter() - started
        notify("finished", stage=name, folder=self.folder, seconds=self.seconds[name])

    def _improved(
        self, first: Candidate, trainer: Trainer, fitting: float, keep: Callable[[Policy], None]
    ) -> Design:
        setup, solver, starts = self.setup, self.setup.ocp_solver, self.setup.evaluation.starts
        standing = Standing(
            settings=setup.refinement,
            trainer=trainer,
            validation=Validation(
                setup.plant, trainer, solver, setup.evaluation, self.budget, setup.risk
            ),
            corrector=Corrector(self._known, solver, starts, setup.dataset.tail, setup.workers),
            budget=self.budget,
            best=first,
            latest=first,
            dataset=first.fit.dataset,
            fitting=fitting,
        )
        with self.stage("refinement") as log:

            def tell(news: str, better: Policy | None) -> None:
                if better:
                    keep(better)
                log(news + time_left(self._seconds_left("refinement")))

            improvement = Improvement(standing, tell)
            found = improvement.run(self._structure, setup.errors)
            log(f"the design ends, since {found['ended_because']}")
            if self.budget.interrupted:
                keep(standing.best.policy)  # in case it came while that was being written
                message = "Interrupted. The best policy so far is saved, and is now tested."
                logging.getLogger("dcvframe").warning("%s Ctrl-C again skips that.", message)
        return Design(standing.best, {"validation": found}, improvement.nominal)

    def _task(self) -> DatasetTask:
        def affordable(wanted: int, solves: float) -> int:
            self._measure_solves()
            seconds = _FOR_THE_SEED * self.budget.design_seconds
            return self.budget.count("training scenarios", wanted, _FEWEST, seconds, solves)

        setup, window = self.setup, self._structure.known_window
        parts = self._known, setup.ocp_solver, window, setup.seed, setup.workers
        return DatasetTask(*parts, affordable=affordable)

    def _measure_solves(self) -> None:
        """By those so far, or else by a few made for the purpose."""
        setup = self.setup
        if setup.plant.modelled and not self.budget.meter.solves:
            drawn = draw_scenarios(self._known, 2, "sobol", setup.seed, "timing")
            solve_thoroughly(self._known, setup.ocp_solver, drawn, setup.workers, starts=1)
        self.budget.measure_solves()

    def _seconds_left(self, stage: str) -> float:
        """Work is counted when a piece of it ends, so until then the last estimate runs down."""
        now, progress = time.monotonic(), (stage, self.budget.meter.seconds)
        if self._expected[0] != progress:
            self._expected = progress, now + self._estimate(stage)
        return max(self._expected[1] - now, 0)

    def _estimate(self, stage: str) -> float:
        """What is left of the whole run, by the clock, if the design takes all that it may."""
        budget, tests = self.budget, self.setup.evaluation.scenarios
        designing = stage in ("dataset", "training", "refinement")
        work = max(budget.left("design"), 0) * designing
        work += budget.solve_seconds * tests * (_PRICING + (stage != "evaluation"))
        work += _FOR_VERIFYING * (budget.meter.seconds + work)
        is_unknown = stage in ("verification", "report", "sensors")
        return work / budget.pace if budget.solve_seconds and not is_unknown else 0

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
