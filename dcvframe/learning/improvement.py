"""The one loop of improvement: each move is kept if the policy then does better in validation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..evaluation.performance import BROKEN
from ..execution.budget import OutOfTimeError
from ..execution.decisions import decided
from ..plant.model_errors import ModelErrors
from ..policy.policy import Policy
from ..solving.horizon import with_steps
from .candidates import Candidate
from .descent import Descent
from .hedging import Hedging, settles
from .more_solves import MoreHeads, MoreSolves
from .moves import BackingOff, Descending, Move
from .standing import Standing
from .structure import ControlStructure
from .validation import Rank, Trial, Validation

_LEAST_GAIN, _MOST_GAIN = 0.15, 2.0  # that a move must promise, and that it is credited with
_MEMORY = 0.1, 0.5  # of a move's earlier gains: usually, and where one try says little
_DIMINISHING = 0.4  # of a sound hedge's gain: what the next and longer descent promises
_NEAR, _LOST = 1, 10  # points above MPC: a law is then ready for the real loop; or poor in any
_SETBACK = 2  # times the gap
_LONGER, _WIDE = 1.7, 0.5  # times the usual work, for jumps or a gap above this many percent
_CALM_RUNS = 8
_FOR_A_LAST_LOOK = 0.12  # of the work so far
_REACHED = "the target was reached"
_NO_LOOP = "neither a static map nor a table's rows are improved in closed loop"
_WORTH_A_WORD = 0.05  # of the gap
_FOR_ERRORS = 0.5  # of a budget for the design
_PATIENCE = 1 / 6  # of the design's work: what a gain the size of the target is worth


class _Attempt(NamedTuple):
    """A move's result, with the ranks of the best policy `before` it and of its own `after`.

    Attributes:
        is_on_trial: Whether it has heads, and the best policy has none.
        is_rehearsal: Whether it descended with the state measured, where the real loop differs.
            What the real loop does then says nothing of that descent.
        is_descent: Whether the move was any other descent.
    """

    move: Move
    candidate: Candidate
    trial: Trial
    before: Rank
    after: Rank
    is_better: bool
    is_on_trial: bool
    is_rehearsal: bool
    is_descent: bool

    @property
    def is_worse(self) -> bool:
        return bool(self.after.excess > _SETBACK * max(self.before.excess, 0.1))

    @property
    def is_setback(self) -> bool:
        return self.is_descent and self.is_worse and not self.is_on_trial


class Improvement:
    """Its scenarios have random streams of their own, so the test scenarios play no part.

    `tell` gets each piece of news, with the policy if that is the new best.

    Attributes:
        nominal: The best policy for the exact model, where the design went on for its errors.
    """

    def __init__(self, standing: Standing, tell: Callable[[str, Policy | None], None]) -> None:
        self._at, self._tell = standing, tell
        self._descending = Descending(standing)
        self._shared: dict[str, Any] = {}
        self._last_hedged: Rank | None = None
        self.nominal: Policy | None = None
        self._moves: tuple[Move, ...] = (
            MoreSolves(standing),
            MoreHeads(standing),
            self._descending,
            BackingOff(standing),
        )
        self._history: list[dict[str, Any]] = []

    def run(self, structure: ControlStructure, errors: ModelErrors | None) -> dict[str, Any]:
        """Leaves the best candidate in the standing, and gives the `validation` metrics.

        Where the state is estimated, the aim is what MPC attains with the same estimate, or
        less where that is much. With `errors` of the model, it then goes on for those.
        """
        at = self._at
        try:
            at.budget.reserved = _FOR_ERRORS * bool(errors)
            may_hedge = structure.is_hedged and at.settings.tuning and Descent.takes(at.best.policy)
            at.validation.is_unfiltered = bool(at.validation.risk and may_hedge)
            at.validate_anew()
            assert at.trial
            if structure.is_estimated and not self._is_reached:
                at.validation.compare_with_mpc(at.best.policy, at.trial)
            self._note("imitation", at.trial, None, kept=True)
            self._add_descents(hedged=structure.is_hedged)
            ended = self._improve()
            if errors:
                ended = self._hedge_against(errors)
        except KeyboardInterrupt:
            ended, at.budget.interrupted = "it was interrupted", True
        except OutOfTimeError:
            ended = "the budget was spent"
            at.budget.cut("further improvement")
        at.budget.reserved = 0
        decided("end of the design", f"after {max(0, len(self._history) - 1)} moves", ended)
        return self._metrics(ended)

    def _add_descents(self, *, hedged: bool) -> None:
        at = self._at
        assert at.trial
        if at.settings.tuning and (cost := at.trial.performance.typical_cost) > 0:
            self._shared = {
                "law": at.best.policy.law,
                "samples": at.dataset.samples,
                "cost": cost,
                "solver": at.corrector.solver,
                "tail": at.corrector.tail,
                "check": at.budget.check,
            }
            at.is_astray = bool(at.dataset.optima) and at.rank.excess - at.validation.room > _LOST
            backs_off = bool(at.trainer.around.back_off)
            at.descent = Descent(plant=at.trainer.plant, backs_off=backs_off, **self._shared)
            at.hedging = self._hedging(None) if hedged else None

    def _hedging(self, errors: ModelErrors | None) -> Hedging:
        """An infinite horizon is as long as the one that is solved."""
        at = self._at
        plant = with_steps(at.validation.plant, at.trainer.plant.horizon.steps)
        scenarios = at.validation.reference.scenarios[:_CALM_RUNS]
        rests = bool(errors) and settles(plant, at.best.policy, scenarios, at.trainer.workers)
        own: Any = {"risk": at.validation.risk, "errors": errors, "must_settle": rests}
        return Hedging(plant=plant, **own, **self._shared)

    def _hedge_against(self, errors: ModelErrors) -> str:
        """Go on from the best policy for the exact model, with as much work again."""
        at = self._at
        if not (at.descent and Descent.takes(at.best.policy)):
            decided("errors of the model", "not designed for", "that takes descent")
            return "nothing more could be done without descent"
        at.budget.start_again()
        at.validation.add_errors(errors)
        self.nominal, at.latest, at.hedging = at.best.policy, at.best, self._hedging(errors)
        at.caution, at.boldness, at.descent_harmed = 0, 1.0, False
        at.trial = at.tried(at.best)
        self._note("adding the model's errors", at.trial, None, kept=True)
        self._descending.start_over()
        self._last_hedged = None
        self._moves = self._descending, BackingOff(at)
        return self._improve()

    def _improve(self) -> str:
        """Make moves for as long as they are worth it, and say why they ended."""
        at = self._at
        if at.validation.plant.horizon.steps == 1 or not at.dataset.scenarios:
            return _REACHED if self._is_reached else _NO_LOOP
        while True:
            while not self._is_reached and (move := self._next()):
                self._judge(move, *move.make())
            if not self._finds_rare_failures():
                return _REACHED if self._is_reached else "no move promised enough for its time"

    def _finds_rare_failures(self) -> bool:
        """Of what no filter guards, in many more runs. With noise, some are to be expected."""
        at, plant = self._at, self._at.validation.plant
        is_unguarded = plant.constrained and not at.best.policy.law.prediction
        can_fail = is_unguarded or plant.terminal_names or plant.horizon.kind == "free"
        seconds = _FOR_A_LAST_LOOK * at.budget.meter.seconds
        if not (can_fail and at.descent and not at.hedging and at.rank.is_sound):
            return False
        if at.left < 2 * seconds or not at.validation.look_further(at.best.policy, seconds):
            return False
        at.latest, at.trial = at.best, (trial := at.tried(at.best))
        if at.rank.is_sound:
            return False
        self._note("further runs", trial, None, kept=True)
        self._learn_from(trial)
        self._descending.start_over()
        return True

    def _learn_from(self, trial: Trial) -> None:
        """Later descents keep wider margins, and run the scenarios that it broke."""
        at = self._at
        at.caution += 1
        at.shortfall += at.validation.shortfall(trial)
        at.failures = tuple(dict.fromkeys([*at.failures, *at.validation.failures(trial)]))

    def _next(self) -> Move | None:
        """The one that promises most for its work. Safety is worth any time that is left."""
        at, rates = self._at, {}
        rank = at.rank
        is_hard = at.latest.fit.heads or rank.failed or rank.excess > _WIDE
        at.budget.extension = _LONGER if is_hard else 1
        is_close = rank.is_sound and rank.excess - at.validation.room < _LOST
        is_due = at.hedging and not at.latest.policy.law.hedge and at.falls_short and is_close
        at.budget.is_generous = bool(at.validation.risk or is_due)
        patience = _PATIENCE * at.budget.design_seconds
        for move in self._moves:
            if (gain := move.promise()) > _LEAST_GAIN and math.isfinite(seconds := move.seconds()):
                seconds += at.checking
                worth = (rank.excess + at.unseen) * -math.expm1(-gain) * patience
                if not rank.is_sound or worth >= seconds * at.settings.target_gap:
                    rates[move] = gain / max(seconds, 1e-9)
        return max(rates, key=rates.__getitem__, default=None)

    def _judge(self, move: Move, name: str, candidate: Candidate) -> None:
        at = self._at
        trial = at.tried(candidate)
        before, after = at.rank, at.validation.rank(trial)
        is_rehearsal = bool(at.hedging and candidate.last_descent is at.descent)
        attempt = _Attempt(
            *(move, candidate, trial, before, after),
            is_better=after.beats(before) or (after.is_sound and self._is_safer(candidate)),
            is_on_trial=candidate.fit.heads and not at.best.fit.heads,
            is_rehearsal=is_rehearsal,
            is_descent=move is self._descending and not is_rehearsal,
        )
        self._credit(attempt)
        self._adapt_descent(attempt)
        self._choose_latest(attempt)
        if attempt.is_better:
            at.best, at.trial = candidate, trial
            at.validation.adjust_attainable(trial)
        self._note(name, trial, candidate.policy, kept=attempt.is_better)

    def _credit(self, attempt: _Attempt) -> None:
        """What the move promises from now on."""
        at, (move, candidate, _, before, after, *_) = self._at, attempt
        # A few runs decide a violation or a jump, so one try says less there.
        is_noisy = (
            attempt.is_setback
            or attempt.is_on_trial
            or not before.is_sound
            or (candidate.fit.heads and move is not self._descending)
        )
        kept = _MEMORY[is_noisy]
        # A step that makes the loop chatter ruins a descent, and says nothing of a gentler one.
        is_ruined = attempt.is_setback and after.excess > before.excess + _LOST
        if attempt.is_descent and at.hedging and not is_ruined:
            self._credit_hedging(before, after, kept)
        elif attempt.is_rehearsal and move is self._descending:
            at.rehearsal_pays = rehearsal_pays(before, after, at.validation)
        else:
            move.gain = kept * move.gain + (1 - kept) * _gain(before, after, at.settings.target_gap)

    def _adapt_descent(self, attempt: _Attempt) -> None:
        """The length of the next one's runs, the size of its steps, and its margins."""
        at, (move, candidate, trial, before, after, *_) = self._at, attempt
        ends_short_runs = at.is_astray and move is self._descending and not attempt.is_better
        at.is_astray &= not ends_short_runs
        if ends_short_runs and at.best.was_astray and before.excess < _LOST:
            self._descending.start_over()  # they have brought the law near enough for whole ones
        elif attempt.is_setback and self._has_collapsed(candidate, before, after):
            at.is_astray = True
            self._descending.start_over()
        elif attempt.is_setback:
            at.descent_harmed = True
            self._descending.step_back()
            move.gain *= not candidate.fit.heads  # runs cross its jumps, which no gradient sees
            if at.dataset.optima and not at.heads_tried:  # it has shown what a wrong branch costs
                at.one_miss = at.validation.one_miss(trial)
        elif attempt.is_descent and after.violation > before.violation > 0:
            self._descending.step_back()  # large steps undo what rare runs have taught
        has_descended = candidate.has_descended and not isinstance(move, BackingOff)
        if has_descended and after.violation and not attempt.is_rehearsal:
            self._learn_from(trial)

    def _choose_latest(self, attempt: _Attempt) -> None:
        """The candidate from which descent goes on."""
        at, candidate, is_on_trial = self._at, attempt.candidate, attempt.is_on_trial
        is_new_kind = candidate.fit.heads and not at.latest.fit.heads
        is_fair = candidate.has_descended or not (at.best.has_descended or is_new_kind)
        has_gained = attempt.is_better or attempt.after.excess < attempt.before.excess
        if is_on_trial and is_fair and attempt.is_worse and not attempt.is_better:
            at.heads_failed, at.latest = True, at.best
        elif has_gained or is_on_trial or attempt.is_rehearsal:
            at.latest = candidate
            if is_new_kind:
                for each in self._moves:
                    each.start_over()
                self._descending.step_back()  # large steps take runs across the jumps

    def _is_safer(self, candidate: Candidate) -> bool:
        """Where validation cannot tell. Only a law with a hedge has learned to keep a risk."""
        at = self._at
        is_first = candidate.policy.law.hedge and not at.best.policy.law.hedge
        return bool(is_first and at.validation.hides_the_risk)

    def _has_collapsed(self, candidate: Candidate, before: Rank, after: Rank) -> bool:
        """Whether whole runs have ruined a fair law, which short ones may then improve."""
        at = self._at
        may_be_short = candidate.last_descent is at.descent and not at.descent_harmed
        return (
            (may_be_short and at.trainer.plant.horizon.kind == "infinite")
            and not (candidate.fit.heads or candidate.was_astray)
            and before.excess < _LOST < after.excess
        )

    def _credit_hedging(self, before: Rank, after: Rank, kept: float) -> None:
        """Beyond MPC no target is known to be attainable, so the gain is that on the last try.

        The gap of a law that broke a limit is too low to compare with. At a risk, where the aim is
        to narrow the margins, coming to keep the limits therefore calls for another try.
        """
        move, target = self._descending, self._at.settings.target_gap
        earlier, self._last_hedged = self._last_hedged or before, after
        if after.is_sound:
            earlier = earlier if self._at.validation.risk else earlier._replace(violation=0)
            move.gain = _DIMINISHING * _gain(earlier, after, target)
        else:
            move.gain = kept * move.gain + (1 - kept) * _gain(earlier, after, target)

    @property
    def _is_reached(self) -> bool:
        return self._is_within(-self._at.unseen)

    def _is_within(self, more: float) -> bool:
        """Of the target, and so many points `more`."""
        at = self._at
        return bool(
            at.trial and at.rank.is_sound and at.rank.excess <= at.settings.target_gap + more
        )

    def _note(self, name: str, trial: Trial, policy: Policy | None, *, kept: bool) -> None:
        validation = self._at.validation
        rank, loss = validation.rank(trial), validation.current(trial).loss_percent
        self._history.append(
            {
                "move": name,
                "kept": kept,
                "failed_share": rank.failed,
                "scaled_violation": rank.violation,
                "loss_percent": loss,
                "score": self._score(trial),
                "work_seconds": self._at.budget.meter.seconds,
            }
        )
        text = f"after {name}, the validation gap is {loss:.3g} %"
        if validation.attainable is not None:
            text += f" ({validation.attainable:.3g} % is attainable)"
        text += f", the model's errors add {trial.for_errors:.3g} points" * bool(trial.for_errors)
        if abs(rare := validation.rare_loss(trial)) > _WORTH_A_WORD * abs(loss):
            text += f", rare costly runs correct that by {rare:+.2g} points"
        text += f", and {100 * rank.failed:.3g} % of runs fail" * bool(rank.failed)
        if misses := validation.misses(trial):
            name = max(misses, key=misses.__getitem__)
            text += f", and a run passes '{name}' by {100 * misses[name]:.3g} % of its scale"
        self._tell(text + "; not kept" * (not kept), policy if kept else None)

    def _score(self, trial: Trial) -> float:
        """What a sweep minimises: the gap, or over `BROKEN` if a constraint was broken."""
        validation = self._at.validation
        rank, loss = validation.rank(trial), validation.current(trial).loss_percent
        if rank.failed:
            return math.inf
        return BROKEN * (1 + rank.violation) + max(loss, 0) if rank.violation else min(loss, BROKEN)

    def _metrics(self, ended: str) -> dict[str, Any]:
        at = self._at
        found = at.validation.current(at.trial) if at.trial else None
        for_errors = at.trial.for_errors if at.trial else 0
        fits = [each["score"] for each in self._history if "descent" not in each["move"]]
        return {
            "score": self._score(at.trial) if at.trial else math.nan,
            "loss_percent": found.loss_percent if found else math.nan,
            "gap_percent": 100 * found.gap if found else math.nan,
            "attainable_percent": at.validation.attainable,
            "worst_violation": found.violation if found else math.nan,
            "target_percent": at.settings.target_gap,
            "reached": self._is_within(at.validation.room + for_errors / 2),
            "rounds": at.rounds,
            "score_by_round": {str(number): each for number, each in enumerate(fits)},
            "tuning_steps": sum(getattr(each, "iterations", 0) for each in at.best.steps),
            "moves": self._history,
            "ended_because": ended,
        }


def rehearsal_pays(before: Rank, after: Rank, validation: Validation) -> bool:
    """Whether a descent with the state measured calls for another: the law is still at fault, and
    not the estimator. Of a sound law only MPC's gap can tell that."""
    old, new = (each.excess - validation.room for each in (before, after))
    is_the_laws = validation.attainable is not None if after.is_sound else new > _LOST
    return is_the_laws and _NEAR < new < old * math.exp(-_LEAST_GAIN)


def _gain(before: Rank, after: Rank, target: float) -> float:
    """In the gap or in the first of the other figures that is not zero, whichever is more."""

    def shrunk(old: float, new: float) -> float:
        return min(math.log(old / new), _MOST_GAIN) if 0 < new < old else _MOST_GAIN * (new < old)

    gap = shrunk(*(max(each.excess, target / 2) for each in (before, after)))
    safety = shrunk(*(each.failed if before.failed else each.violation for each in (before, after)))
    return max(gap, safety)
