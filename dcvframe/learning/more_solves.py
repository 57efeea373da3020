"""The moves that solve more scenarios, and train on them."""

import math
from collections.abc import Callable

from ..data.dataset import Dataset
from ..execution.decisions import decided
from ..execution.work import count_work, measured
from ..loop.accurate import Run
from ..loop.runs import run_all
from ..plant.scenarios import Scenario, draw_scenarios, random_stream
from .candidates import Candidate, Fit
from .moves import COMPILING, FIRST_GUESS, ITERATIONS, Move, gain_by_removing
from .validation import SCENARIOS
from .weak_spots import Spot, starts_of, weak_spots

_TRIED, _SPOTS = 8, 3  # runs for each one that is solved, and solves in that one
_FEWEST_RUNS = 4
_STARTS = 8  # further ones that a law with heads wants, for each run that is solved
_MORE = 4  # times the scenarios, for a law with several branches
_OFF_BRANCH = 0.3  # of the loss; if that much is on other branches, the law may get more heads
_FOR_SOLVES, _OVERRUN = 0.15, 1.3  # of the design's work, in one move; and times that at most


class MoreSolves(Move):
    """Solve where the policy does worst, and train on. A law that has descended does so again."""

    gain = 0.4

    @property
    def _start(self) -> Candidate:
        """Where descent has not helped, only more solves can show what new heads are worth."""
        at = self._at
        return at.latest if at.latest.fit.heads and not at.best.has_descended else at.best

    @property
    def _heads(self) -> bool:
        return self._start.fit.heads

    def promise(self) -> float:
        """With heads it places the jumps, which descent cannot. Without, descent supersedes it."""
        at = self._at
        if at.validation.room and not at.falls_short:
            return 0
        if self._heads:
            return min(self.gain, gain_by_removing(at.off_branch))
        return min(self.gain, gain_by_removing(1 - at.off_branch)) * (not at.best.has_descended)

    def seconds(self) -> float:
        at = self._at
        if at.rounds >= at.settings.rounds:
            return math.inf
        seconds = self._solving + at.fitting
        seconds += ITERATIONS * FIRST_GUESS * at.best.has_descended
        return seconds if at.budget.allows("more solves", "design", seconds=seconds) else math.inf

    def make(self) -> tuple[str, Candidate]:
        at, count = self._at, self._solve()
        with measured() as meter:
            candidate = self._start.fitted(Fit(at.dataset, self._heads), at.trainer)
        at.fitting = meter.seconds
        if descent := at.best.last_descent:
            candidate = at.descended(candidate.ready_for(descent, at.trainer), descent, ITERATIONS)
        return f"{count} more solves", candidate

    def start_over(self) -> None:
        self.gain = 1.0

    @property
    def _for_a_run(self) -> float:
        """The global search takes about as long again as the solves."""
        at = self._at
        return _SPOTS * (at.for_a_spot or at.budget.solve_seconds * (1 + bool(at.dataset.optima)))

    @property
    def _plan(self) -> tuple[int, int]:
        """How many runs give weak spots, and how many further starts are solved.

        Those place the jumps of a law with heads. They are quick, since known tails lead near.
        """
        at, each = self._at, max(self._at.budget.solve_seconds, 1e-9)
        wanted = (at.rounds + 1) * (at.settings.scenarios or SCENARIOS) * _MORE**self._heads
        seconds = max(min(_FOR_SOLVES * at.budget.design_seconds, at.left - at.fitting), 0)
        starts = min(_STARTS * wanted, int(seconds / 2 / each)) * self._heads
        runs = int((seconds - starts * each) / self._for_a_run)
        return max(min(wanted, _FEWEST_RUNS), min(wanted, runs)), starts

    @property
    def _solving(self) -> float:
        runs, starts = self._plan
        return runs * self._for_a_run + starts * self._at.budget.solve_seconds

    def _solve(self) -> int:
        at, (runs, starts) = self._at, self._plan
        known, law, samples = at.trainer.plant, self._start.policy.law, at.dataset.samples
        at.rounds += 1
        rng = random_stream(at.trainer.seed, "weak spots", at.rounds)
        tried = self._runs(_TRIED * runs, "round")
        spots = weak_spots(known, law, tried, samples, runs, at.validation.tolerance, rng)
        with measured() as meter:
            count = self._add(at.corrector.corrected, spots, runs * self._for_a_run)
        at.for_a_spot = meter.seconds / max(count, 1)
        if starts:
            spots = starts_of(known, self._runs(starts, "starts"))
            count += self._add(at.corrector.filled, spots, starts * at.budget.solve_seconds)
        return count

    def _runs(self, count: int, purpose: str) -> list[tuple[Scenario, Run]]:
        at, plant = self._at, self._at.validation.plant
        drawn = draw_scenarios(plant, count, "sobol", at.trainer.seed, f"{purpose} {at.rounds}")
        runs = run_all(plant, self._start.policy, drawn, at.trainer.workers)
        return list(zip(drawn, runs, strict=True))

    def _add(
        self, added: Callable[[Dataset, list[Spot]], Dataset], spots: list[Spot], seconds: float
    ) -> int:
        """As many as take about that long: they can be far slower than the dataset's solves."""
        at, first = self._at, spots[: max(_SPOTS * _FEWEST_RUNS, len(spots) // 4)]
        with measured() as meter:
            at.dataset = added(at.dataset, first)
        affordable = _OVERRUN * seconds / max(meter.seconds, 1e-9) * len(first)
        if rest := spots[len(first) : int(affordable)]:
            at.dataset = added(at.dataset, rest)
        return len(first) + len(rest)


class MoreHeads(MoreSolves):
    """Once, where solves have found better branches than the policy takes."""

    gain = 2.0

    @property
    def _heads(self) -> bool:
        return True

    def promise(self) -> float:
        share = self._at.off_branch * (not self._at.heads_tried)
        return gain_by_removing(share) if share > _OFF_BRANCH else 0

    def seconds(self) -> float:
        at = self._at
        solving = self._solving * (at.rounds < at.settings.rounds)
        seconds = solving + 2 * at.fitting + COMPILING
        return seconds if at.budget.allows("more heads", "design", seconds=seconds) else math.inf

    def make(self) -> tuple[str, Candidate]:
        at = self._at
        reason = f"{100 * at.off_branch:.0f} % of the loss is in runs that miss their best branch"
        decided("heads", "the model is asked for several", reason)
        at.heads_tried = True
        count = self._solve() if at.rounds < at.settings.rounds else 0
        at.validate_anew(_MORE)  # a few starts decide the gap of such a law
        assert at.trial
        at.one_miss = at.validation.one_miss(at.trial)
        count_work(COMPILING)
        with measured() as meter:
            candidate = at.best.fitted(Fit(at.dataset, heads=True), at.trainer)
        at.fitting = meter.seconds
        return f"{count} more solves and several heads", candidate
