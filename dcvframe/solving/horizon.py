"""Finding out whether an infinite horizon is long enough."""

import functools
from dataclasses import replace

import numpy as np

from ..execution.decisions import decided
from ..execution.work import measured
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario, draw_scenarios, remainder, stretch
from ..plant.variables import Profiles
from ..plant.variants import changed
from .accuracy import solve_from
from .multistart import find_optima
from .ocp_solver import OCPSolver

_SCENARIOS, _DOUBLINGS, _SHORTEST = 3, 3, 8
_SHOWS = 0.03  # of an input's range: a change that the end of the horizon must not cause
_FADES = 0.5  # a longer horizon is a remedy if it leaves less than this share of that change
_QUICK = 0.08  # seconds; a problem whose solves take longer is not doubled


def with_steps(plant: Plant, steps: int) -> Plant:
    if steps == plant.horizon.steps:
        return plant
    return changed(plant, horizon=replace(plant.horizon, steps=steps), is_lengthened=True)


def sufficient_steps(
    plant: Plant, solver: OCPSolver, seed: int, tail: float, workers: Workers
) -> int:
    """An infinite horizon is doubled while its end shows in the inputs before the last `tail`.

    Where that is no remedy, as for an optimum that never settles, or too slow, it stays as it is.
    """
    given, changes = plant.horizon.steps, list[float]()
    recorded = any(isinstance(each.values, Profiles) for each in plant.disturbances)
    if plant.horizon.kind != "infinite" or recorded or given < _SHORTEST:
        return given
    scenarios = draw_scenarios(plant, _SCENARIOS, "sobol", seed, "horizon")
    for doubling in range(1 + _DOUBLINGS):
        longer = with_steps(plant, given * 2**doubling)
        measure = functools.partial(_end_effect, longer, solver, tail)
        with measured() as meter:
            found = workers.solve(measure, scenarios, "Trying the horizon", None)
        if not (known := [each for each in found if each is not None]):
            break
        changes.append(float(np.median(known)))
        if changes[-1] < _SHOWS or meter.seconds > _QUICK * meter.solves:
            break
    if not changes or changes[0] < _SHOWS:
        return given
    first, last = (f"{100 * changes[k]:.2g} %" for k in (0, -1))
    shows = f"the end of {given} steps moves the inputs by {first} of their range"
    if changes[-1] > max(_SHOWS, _FADES * changes[0]):
        why = "more steps do not help" if len(changes) > 1 else "more steps would take too long"
        decided("horizon", f"the given {given} steps", f"{shows}, but {why}")
        return given
    steps = int(given * 2 ** (len(changes) - 1))
    decided("horizon", f"{steps} steps", f"{shows}, and the end of these by {last}")
    return steps


def _end_effect(plant: Plant, solver: OCPSolver, tail: float, start: Scenario) -> float | None:
    """How far the last inputs that are used move once the end is further off.

    It is the largest share of an input's range, in the root mean square over those steps.
    """
    n = plant.horizon.steps
    scenario, shift, end = stretch(plant, start, 0, n), n // 4, max(n // 2, int((1 - tail) * n))
    scenario = replace(scenario, d=np.tile(scenario.d[0], (n, 1)))  # so that the rest is no news
    if not (modes := find_optima(plant, solver, scenario, [0], all_modes=False).modes):
        return None
    first = modes[0].trajectory
    ahead = remainder(plant, scenario, shift, first.x[shift])
    if not (later := solve_from(plant, solver, ahead, first.part(shift, end)).trajectory):
        return None
    apart = (first.u[shift:end] - later.u[: end - shift])[-max(1, n // 6) :]
    return float((np.sqrt(np.mean(apart**2, axis=0)) / np.ptp(scales(plant).u, axis=0)).max())
