"""A search for the worst case over starts, disturbances and noise, within their declarations."""

import itertools
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..execution.work import measured
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, draw_scenarios, random_stream
from ..plant.variables import Process, Profiles, Steps, quantile
from .bench import Bench, Case, Cause
from .many_runs import Tally, nearest_to_each_limit

_CORNERS, _CHILDREN, _GENERATIONS = 64, 48, (2, 24)
_MOVES = 0.01, 0.5  # of a range; their size is drawn evenly in its logarithm
_ANEW = 0.25  # the chance that a course is drawn again, or pushed to its ends


def search(bench: Bench, tally: Tally, seconds: float) -> dict[Case, Cause | None]:
    """The worst runs found, each with its cause if it is broken. None has an infeasible start.

    It starts from the worst of the tally and from the corners, and varies the worst run for each
    limit, or else the costliest. A broken run is varied only once it is known to be feasible.
    """
    plant, rng = bench.plant, random_stream(bench.seed, "worst case")
    found: dict[Case, Cause | None] = dict.fromkeys(
        bench.on_the_model([*tally.nearest, *tally.costliest])
    )
    found |= {each: tally.causes[each] for each in tally.confirmed if not each.scenario.errors}
    with measured() as meter:
        for generation in range(_GENERATIONS[1]):
            if not found or (generation >= _GENERATIONS[0] and meter.seconds > seconds):
                break
            parents, purpose = _worst(bench, list(found)), f"verification search {generation}"
            fresh = draw_scenarios(plant, _CORNERS, "random", bench.seed, purpose)
            if generation:
                pairs = zip(itertools.cycle(parents), fresh[:_CHILDREN])
                tried = [_varied(plant, each.scenario, other, rng) for each, other in pairs]
            else:
                tried = _corners(plant, fresh, rng)
            cases = bench.cases(tried, "the worst case")
            broken = sorted((each for each in cases if not bench.keeps(each)), key=bench.depth)
            broken = [each for each in broken if bench.depth(each) > max(map(bench.depth, parents))]
            judged = list(dict.fromkeys(broken[:1] + broken[-1:]))
            found = {each: found[each] for each in parents}
            found |= dict.fromkeys(filter(bench.keeps, cases))
            causes = zip(judged, bench.causes(judged), strict=True)
            found |= {case: cause for case, cause in causes if cause is not Cause.INFEASIBLE}
    return {each: found[each] for each in _worst(bench, list(found))} if found else {}


def _worst(bench: Bench, cases: list[Case]) -> list[Case]:
    """The worst of all comes first."""
    first = max(cases, key=lambda each: (bench.depth(each), each.run.cost))
    nearest = zip(nearest_to_each_limit(cases), bench.limits.physical, strict=True)
    return list(dict.fromkeys([first, *(case for case, counts in nearest if counts)]))


def _ranges(plant: Plant) -> Array:
    """The ends of the initial states and then of the disturbances, shape (2, n)."""
    spread = [each.initial for each in plant.states] + [each.values for each in plant.disturbances]
    return np.array([[quantile(each, share) for each in spread] for share in (0, 1)])


def _corners(plant: Plant, fresh: list[Scenario], rng: np.random.Generator) -> list[Scenario]:
    """All of them if they are few. A disturbance that jumps does so between its ends."""
    low, high = _ranges(plant)
    count = np.count_nonzero(high > low)
    sides = np.zeros((len(fresh), len(low)), bool)
    if 2**count <= len(fresh):
        sides[:, high > low] = np.arange(len(fresh))[:, None] >> np.arange(count) & 1
    else:
        sides = rng.random(sides.shape) < 0.5
    pairs = zip(fresh, np.where(sides, high, low), strict=True)
    return [_with(plant, each, point, pushed=1e9) for each, point in pairs]


def _varied(plant: Plant, parent: Scenario, fresh: Scenario, rng: np.random.Generator) -> Scenario:
    """Noise and drifts are only ever drawn anew, so that they stay as likely as any."""
    low, high = _ranges(plant)
    size = np.exp(rng.uniform(*np.log(_MOVES)))
    point = np.append(parent.x0, parent.d[0]) + size * (high - low) * rng.normal(size=len(low))
    anew = rng.random(len(plant.disturbances)) < _ANEW
    recorded = np.array([isinstance(each.values, Profiles) for each in plant.disturbances], bool)
    anew[recorded] = rng.random() < _ANEW  # a scenario takes the same profile of each
    d = np.where(anew, fresh.d, parent.d)
    noise = np.where(rng.random(len(plant.measurements)) < _ANEW, fresh.noise, parent.noise)
    pushed = 2 if rng.random() < _ANEW else 1
    return _with(plant, Scenario(parent.x0, d, noise), point.clip(low, high), pushed)


def _with(plant: Plant, scenario: Scenario, point: Array, pushed: float) -> Scenario:
    """With that start and those constant disturbances, and with jumps `pushed` times as wide."""
    n, d = len(plant.states), scenario.d.copy()
    for column, (each, ends) in enumerate(
        zip(plant.disturbances, _ranges(plant).T[n:], strict=True)
    ):
        if each.varying or isinstance(each.values, Steps):
            d[:, column] = (ends.mean() + pushed * (d[:, column] - ends.mean())).clip(*ends)
        elif not isinstance(each.values, Process):
            d[:, column] = point[n + column]
    return Scenario(point[:n], d, scenario.noise)


def by_name(plant: Plant, scenario: Scenario) -> dict[str, Any]:
    """As `Result.simulate` takes it. A course that is constant is one number."""

    def courses(variables: Any, columns: Array) -> dict[str, Any]:
        pairs = zip(variables, columns.T, strict=True)
        return {v.name: own.tolist() if np.ptp(own) else float(own[0]) for v, own in pairs}

    return {
        "x0": courses(plant.states[: plant.declared], scenario.x0[None, : plant.declared]),
        "disturbances": courses(plant.disturbances, scenario.d),
        "noise": courses(plant.measurements, scenario.noise),
        "steps": scenario.steps,
    }
