"""A verification from start to end, within a share of the run's work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from ..base.errors import DCVError
from ..evaluation.performance import Performance, evaluate
from ..evaluation.reference import Reference, solve_reference
from ..evaluation.settings import EvaluationSettings
from ..execution.decisions import decided
from ..execution.work import measured
from ..execution.workers import Workers
from ..plant.scenarios import Scenario
from ..policy.policy import Policy
from .bench import Bench, Case, Cause
from .between import between_instants
from .long_runs import HORIZONS, long_runs
from .many_runs import Tally, figures, find_causes, many_runs
from .tolerances import runs_for_tolerances, tolerances
from .worst_case import by_name, search

# Shares of the work, and the most seconds that any but the runs take.
_FOR_RUNS, _FOR_CAUSES, _FOR_SEARCH, _FOR_LONG, _FOR_TOLERANCES = 0.45, 0.12, 0.1, 0.08, 0.25
_MOST_SECONDS = 60
_LONG_STARTS, _STARTS = (1, 8), (4, 16)
_COSTLIEST = 2
_RARE = 20  # runs that would be broken at the full risk; enough to confirm a third of it
_LEEWAY = 3  # times the violations that the filter's back-off for noise lets through


@dataclass(frozen=True, eq=False)
class Evidence:
    """Its part of `metrics.json`, the worst case that it found, and where the long runs start."""

    metrics: Mapping[str, Any]
    bench: Bench
    worst: Case | None
    start: Scenario | None


def verified(
    policy: Policy,
    tested: Performance,
    settings: EvaluationSettings,
    workers: Workers,
    seed: int,
    seconds: float,
    risk: float | None = None,
) -> Evidence:
    """Look for what the solved scenarios have missed, in about so many seconds of counted work."""
    reference, plant = tested.reference, tested.plant
    bench = Bench.of(policy, reference, settings, workers, seed)
    count = settings.runs if reference.held_out else 1
    with measured() as meter:
        tally = many_runs(
            bench, count, _FOR_RUNS * seconds, int(_RARE / risk) if risk and seconds else 0
        )
    each, seconds = meter.seconds / tally.runs, max(seconds, min(meter.seconds, _MOST_SECONDS))
    if not count:
        decided("runs without a solve", str(tally.runs), f"each takes about {1e3 * each:.2g} ms")
    find_causes(bench, tally, _FOR_CAUSES * seconds)
    worst = search(bench, tally, _FOR_SEARCH * seconds)
    first = next(iter(worst), None)
    starts = list(dict.fromkeys([*tally.ordinary[:1], *tally.nearest, *tally.ordinary]))
    deepest = max(tally.confirmed, key=bench.depth, default=None)
    found = figures(tally, settings.confidence)
    found |= {
        "risk_percent": risk and 100 * risk,
        "as_the_filter_allows": _is_allowed(bench, tally, found["broken"]),
        "worst_run": deepest and _described(bench, deepest, tally.causes[deepest]),
        "worst_found": first and _described(bench, first, worst[first]),
        "limits": _margins(bench, [*tally.nearest, *tally.confirmed, *worst], starts),
        "costliest": _costliest(bench, tally, reference),
        "long": None,
        "tolerances": None,
    }
    lost = None
    if starts and plant.horizon.kind == "infinite":
        count = int(np.clip(_FOR_LONG * seconds / (2 * HORIZONS * each), *_LONG_STARTS))
        found["long"], lost = long_runs(bench, starts[:count])
    if starts and settings.stress and not lost and plant.horizon.steps > 1:
        costs = {n: each * runs_for_tolerances(bench, n) for n in _STARTS}
        if costs[_STARTS[0]] <= max(seconds, _FOR_TOLERANCES * _MOST_SECONDS):
            count = _STARTS[costs[_STARTS[1]] <= _FOR_TOLERANCES * seconds]
            found["tolerances"] = tolerances(bench, starts[:count])
        else:
            decided("tolerances", "not measured", f"they take about {costs[_STARTS[0]]:.0f} s")
    first = lost or first
    metrics = {"verification": found, "worst_case": first and by_name(plant, first.scenario)}
    return Evidence(metrics, bench, first, starts[0].scenario if starts else None)


def _is_allowed(bench: Bench, tally: Tally, broken: int) -> bool:
    """Whether noise alone breaks the limits, and no more often than `safety.sigmas` lets it."""
    guard = bench.policy.law.prediction
    chance = NormalDist().cdf(-getattr(guard, "sigmas", np.inf)) if guard else 0
    only_noise = Cause.POLICY not in tally.causes.values()
    return bool(only_noise and broken <= _LEEWAY * chance * tally.steps + bool(chance))


def _described(bench: Bench, case: Case, cause: Cause | None) -> dict[str, Any]:
    """With the limit that it passes furthest or comes nearest to, if there is any."""
    found = {"scenario": case.label, "failed": not case.run.finished, "cost": case.run.cost}
    found |= {"is_broken": not bench.keeps(case), "by_noise": cause is Cause.NOISE}
    if bench.limits.physical.any():
        limits, row = bench.limits, bench.limits.worst(case.run.highest)
        found |= {"limit": limits.names[row], "unit": limits.units[row]}
        found |= {"amount": float(case.run.highest[row]), "depth": limits.depth(case.run.highest)}
    return found


def _margins(bench: Bench, cases: Sequence[Case], kept: Sequence[Case]) -> dict[str, Any]:
    """Each limit's least margin in the `cases`, and between instants in the `kept` ones."""
    limits, found = bench.limits, dict[str, Any]()
    between, labels = between_instants(bench.plant, kept)
    for name in dict.fromkeys(
        n for n, own in zip(limits.names, limits.physical, strict=True) if own
    ):
        rows = np.flatnonzero(np.array(limits.names) == name)
        if not cases:
            break
        case = max(cases, key=lambda each, rows=rows: each.run.highest[rows].max())  # type: ignore[misc]
        row, inner = rows[case.run.highest[rows].argmax()], rows[between[rows].argmax()]
        found[name] = {
            "unit": limits.units[row],
            "scale": float(limits.scales[row]),
            "margin": -float(case.run.highest[row]),
            "scenario": case.label,
            "margin_between": -float(between[inner]),
            "scenario_between": labels[inner],
        }
    return found


def _costliest(bench: Bench, tally: Tally, known: Reference) -> dict[str, Any] | None:
    """The worst gap among the dearest runs."""
    cases, plant = bench.on_the_model(tally.costliest[:_COSTLIEST]), bench.plant
    if not cases or plant.horizon.steps == 1:
        return None
    try:
        reference = solve_reference(
            plant,
            bench.solver,
            [each.scenario for each in cases],
            training=(),
            starts=bench.settings.starts,
            workers=bench.workers,
            known=list(zip(known.scenarios, known.trajectories, strict=True))
            * bool(known.counts.multimodal),
            policy=bench.policy,
        )
    except DCVError:  # the solver fails on them all
        return None
    gaps = evaluate(bench.policy, reference, bench.workers).gaps
    worst = next(e for e in cases if e.scenario is reference.scenarios[int(gaps.argmax())])
    return {"scenario": worst.label, "gap_percent": 100 * float(gaps.max())}
