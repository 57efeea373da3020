"""Any number of random runs in constant memory, and what they prove about all others."""

import heapq
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..evaluation.confidence import least_share
from ..execution.progress import progress
from ..execution.work import measured
from ..plant.model_errors import with_declared_errors
from ..plant.scenarios import draw_scenarios, random_stream
from .bench import Bench, Case, Cause

_FIRST, _MOST = 64, 1024  # runs at a time
_NUMBERS = 2_000_000  # in those runs' states
_ENOUGH_FAILURES = 32  # each is tried again in the slow simulator, and the verdict is clear
_FOR_A_RISK = 60  # seconds
_SAMPLE, _EXTREMES, _ORDINARY, _BLOCK = 512, 4, 32, 4


@dataclass(eq=False)
class Tally:
    """A run is *broken* if it failed or passed a limit.

    Attributes:
        sample: The first broken runs, which are a random sample of all.
        shallowest: Of the broken runs, as are the `deepest`.
        nearest: For each row of the limits, the unbroken run that comes nearest to it.
        ordinary: The first unbroken runs, and `costliest` the dearest of all those.
        causes: Of the broken runs that have been looked into.
    """

    runs: int = 0
    steps: int = 0
    broken: int = 0
    failed: int = 0
    sample: list[Case] = field(default_factory=list)
    shallowest: list[Case] = field(default_factory=list)
    deepest: list[Case] = field(default_factory=list)
    nearest: list[Case] = field(default_factory=list)
    ordinary: list[Case] = field(default_factory=list)
    costliest: list[Case] = field(default_factory=list)
    causes: dict[Case, Cause] = field(default_factory=dict)

    @property
    def confirmed(self) -> list[Case]:
        """The broken runs that are known to count against the policy."""
        return [case for case, cause in self.causes.items() if cause is not Cause.INFEASIBLE]


def many_runs(bench: Bench, count: int | None, seconds: float, wanted: int = 0) -> Tally:
    """So many, or else as many as take those seconds of counted work, or up to a minute for those
    that are `wanted`.

    Run number n is the same for any count. Each has the declared errors of the model.
    """
    plant, tally = bench.plant, Tally()
    most = int(np.clip(_NUMBERS / (plant.horizon.steps * len(plant.states)), _FIRST, _MOST))
    with measured() as meter, progress("Runs", count or 0) as bar:
        while tally.runs < (count or np.inf) and tally.failed < _ENOUGH_FAILURES:
            if tally.runs and not count:
                rate = tally.runs / meter.seconds
                count = max(tally.runs, int(rate * seconds), min(wanted, int(rate * _FOR_A_RISK)))
                bar.total = count
                continue
            size = min(max(tally.runs, _FIRST), most)
            drawn = draw_scenarios(plant, size, "random", bench.seed, f"verification {tally.runs}")
            rng = random_stream(bench.seed, "verification errors", tally.runs)
            drawn = with_declared_errors(plant, drawn, rng)
            cases = bench.cases(drawn[: count and count - tally.runs], "run {}", tally.runs)
            _add(bench, tally, cases)
            bar.update(len(cases))
    return tally


def _add(bench: Bench, tally: Tally, cases: list[Case]) -> None:
    kept, broken = ([e for e in cases if bench.keeps(e) is side] for side in (True, False))
    tally.runs, tally.broken = tally.runs + len(cases), tally.broken + len(broken)
    tally.steps += sum(each.run.trajectory.steps for each in cases)
    tally.failed += sum(not each.run.finished for each in broken)
    tally.sample = (tally.sample + broken)[:_SAMPLE]
    tally.shallowest = heapq.nsmallest(_EXTREMES, tally.shallowest + broken, bench.depth)
    tally.deepest = heapq.nlargest(_EXTREMES, tally.deepest + broken, bench.depth)
    tally.ordinary = (tally.ordinary + kept)[:_ORDINARY]
    tally.costliest = heapq.nlargest(_EXTREMES, tally.costliest + kept, lambda e: e.run.cost)
    tally.nearest = nearest_to_each_limit(tally.nearest + kept)


def nearest_to_each_limit(cases: list[Case]) -> list[Case]:
    places = np.argmax([each.run.highest for each in cases], axis=0).tolist() if cases else []
    return [cases[each] for each in places]


def find_causes(bench: Bench, tally: Tally, seconds: float) -> None:
    """Of the extreme broken runs, and of as many of the sample as take those seconds."""
    waiting = list(dict.fromkeys([*tally.shallowest, *tally.deepest[:1], *tally.sample]))
    with measured() as meter:
        while waiting and (len(tally.causes) < 3 * _BLOCK or meter.seconds < seconds):
            size = max(_BLOCK, len(tally.causes) // 2)
            block, waiting = waiting[:size], waiting[size:]
            tally.causes |= dict(zip(block, bench.causes(block), strict=True))


def figures(tally: Tally, confidence: float) -> dict[str, Any]:
    """Where only a sample of the broken runs was looked into, the counts are estimates.

    The bound then joins three, on the shares of broken runs, of unbroken ones and of feasible ones
    in the sample. The first two fail together.
    """
    causes = [tally.causes.get(each) for each in tally.sample]
    causes = causes[: causes.index(None)] if None in causes else causes
    feasible, kept = sum(each is not Cause.INFEASIBLE for each in causes), tally.runs - tally.broken
    broken = max(round(tally.broken * feasible / (len(causes) or 1)), len(tally.confirmed))
    if len(causes) == tally.broken:
        least = least_share(kept, kept + broken, confidence)
    else:
        level = (1 + confidence) / 2
        good = least_share(kept, tally.runs, level)
        bad = (1 - good) * (1 - least_share(len(causes) - feasible, len(causes), level))
        least = max(good / (good + bad or 1), good)
    return {
        "runs": tally.runs,
        "steps": tally.steps,
        "infeasible": tally.broken - broken,
        "broken": broken,
        "failed": sum(not each.run.finished for each in tally.confirmed),
        "estimated": len(causes) < tally.broken,
        "level_percent": 100 * confidence,
        "least_kept_percent": 100 * least,
        "least_broken_percent": 100 * least_share(broken, kept + broken, confidence),
    }
