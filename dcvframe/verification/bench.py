"""A policy on its plant, with what every part of a verification needs."""

import enum
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..evaluation.reference import Reference
from ..evaluation.settings import EvaluationSettings
from ..execution.work import count_work
from ..execution.workers import Workers
from ..loop.accurate import Run
from ..loop.runs import run_all
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, stretch
from ..plant.trajectory import Trajectory
from ..policy.policy import Policy
from ..solving.multistart import find_optima
from ..solving.ocp_solver import OCPSolver, SolveStatus
from .limits import Limits

_FOR_A_RUN = 3e-4  # seconds, for drawing it and for keeping its figures


class Cause(enum.Enum):
    """Why a run failed or broke a limit."""

    INFEASIBLE = "no input is safe there"
    NOISE = "the same run without noise keeps the limits"
    POLICY = "other inputs may keep the limits"


@dataclass(frozen=True, eq=False)
class Case:
    """A scenario with the policy's run, and the words by which a finding names it."""

    scenario: Scenario
    run: Run
    label: str


@dataclass(frozen=True, eq=False)
class Bench:
    plant: Plant
    policy: Policy
    solver: OCPSolver
    limits: Limits
    settings: EvaluationSettings
    workers: Workers
    seed: int

    @staticmethod
    def of(
        policy: Policy, tested: Reference, settings: EvaluationSettings, workers: Workers, seed: int
    ) -> "Bench":
        optima = list(zip(tested.scenarios, tested.trajectories, strict=True))
        limits = Limits.of(tested.plant, optima)
        return Bench(tested.plant, policy, tested.solver, limits, settings, workers, seed)

    def runs(self, scenarios: Sequence[Scenario]) -> tuple[Run, ...]:
        count_work(_FOR_A_RUN * len(scenarios))
        return run_all(self.plant, self.policy, scenarios, self.workers, accurate=False)

    def cases(self, scenarios: Sequence[Scenario], label: str, first: int = 0) -> list[Case]:
        """They are numbered from `first`, where the `label` has a place for that."""
        pairs = enumerate(zip(scenarios, self.runs(scenarios), strict=True), first)
        return [Case(*pair, label.format(number)) for number, pair in pairs]

    def on_the_model(self, cases: Sequence[Case]) -> list[Case]:
        """Those that had errors are run again without, and kept if they then keep the limits."""
        exact = [replace(each.scenario, errors=None) for each in cases if each.scenario.errors]
        again = self.cases(exact, "a run on the exact model") if exact else []
        return [each for each in cases if not each.scenario.errors] + list(
            filter(self.keeps, again)
        )

    def keeps(self, case: Case) -> bool:
        return case.run.keeps(self.settings.tolerance)

    def depth(self, case: Case) -> float:
        return self.limits.depth(case.run.highest) if case.run.finished else np.inf

    def causes(self, broken: Sequence[Case], *, replayed: bool = True) -> list[Cause]:
        """A scenario on which the solver fails counts against the policy.

        Only our own runs can be `replayed` without their noise.
        """
        found = [Cause.POLICY] * len(broken)
        if replayed and any(each.noise for each in self.plant.measurements):
            again = self.runs([self.noiseless(each.scenario) for each in broken])
            found = [Cause.NOISE if r.keeps(self.settings.tolerance) else found[0] for r in again]
        rest = [index for index, each in enumerate(found) if each is Cause.POLICY]
        jobs = [(self._posed(broken[index]), broken[index].run.trajectory) for index in rest]
        solve = functools.partial(_is_infeasible, self.plant, self.solver, self.settings.starts)
        verdicts = self.workers.solve(solve, jobs, "Trying broken runs", False) if jobs else []
        for index, is_infeasible in zip(rest, verdicts, strict=True):
            found[index] = Cause.INFEASIBLE if is_infeasible else Cause.POLICY
        return found

    def _posed(self, case: Case) -> Scenario:
        return stretch(self.plant, case.scenario, 0, self.plant.horizon.steps)

    def noiseless(self, scenario: Scenario) -> Scenario:
        """The sensors keep their biases."""
        biased = [each.bias != 0 for each in self.plant.measurements]
        return replace(scenario, noise=0 * scenario.noise + scenario.noise.mean(axis=0) * biased)


def _is_infeasible(
    plant: Plant, solver: OCPSolver, starts: int, job: tuple[Scenario, Trajectory]
) -> bool:
    """A solver's verdict is local, so it must hold from the policy's run and from every start."""
    scenario, guesses = job[0], [job[1]] * bool(job[1].steps)
    if guesses and find_optima(plant, solver, scenario, (), guesses, all_modes=False).modes:
        return False
    found = find_optima(plant, solver, scenario, range(starts), guesses, all_modes=False)
    return found.status is SolveStatus.INFEASIBLE
