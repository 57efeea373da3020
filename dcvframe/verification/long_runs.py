"""Runs of many horizons: whether the loop settles, and whether it goes on keeping its limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array, Mask
from ..evaluation.end_state import solve_near
from ..plant.calls import call_rows
from ..plant.periods import clocks, periods
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario, calmed, course, random_stream, stretch
from ..plant.trajectory import Trajectory, limit_rows
from ..plant.variables import Drift, Steps
from .bench import Bench, Case

HORIZONS, _WINDOW = 50, 10  # in a run, and in each of the two stretches that are compared
_LASTING, _GROWING = 0.9, 1.05  # of a motion in the stretch before
_DRIFT, _CYCLE = 1e-3, 2e-3  # of a variable's size


def long_runs(bench: Bench, starts: Sequence[Case]) -> tuple[dict[str, Any], Case | None]:
    """From each start, one run with its noise and moving disturbances, and one without.

    Also gives the worst of the latter, if that breaks a limit.
    """
    plant, steps = bench.plant, HORIZONS * bench.plant.horizon.steps
    quiet = [calmed(bench.plant, steps, each.scenario) for each in starts]
    noisy = [continued(bench, each.scenario, number) for number, each in enumerate(starts)]
    calm = bench.cases(quiet, "a long run with constant disturbances and no noise")
    rough = bench.cases(noisy, "a long run")
    found: dict[str, Any] = {"runs": 2 * len(starts), "steps": steps, "drifts": [], "cycles": []}
    sizes = variable_sizes(plant, [each.run.trajectory for each in starts])
    for case in (each for each in calm if each.run.finished):
        for kind, names in _motions(bench, case, sizes).items():
            found[kind] = list(dict.fromkeys([*found[kind], *names]))
    broken = [each for each in calm if not bench.keeps(each)]
    worst = max(broken or [e for e in rough if not bench.keeps(e)], key=bench.depth, default=None)
    if not worst:
        return found | {"broken": None}, None
    by_noise = not broken and bench.keeps(*bench.cases([bench.noiseless(worst.scenario)], ""))
    kinds = {"is_quiet": bool(broken), "by_noise": by_noise}
    return found | {"broken": _breach(bench, worst) | kinds}, worst if broken else None


def continued(bench: Bench, scenario: Scenario, number: int) -> Scenario:
    """For `HORIZONS` times as long, with new noise, and with steps and drifts that go on."""
    plant, rng = bench.plant, random_stream(bench.seed, "long runs", number)
    longer = stretch(plant, bench.noiseless(scenario), 0, HORIZONS * plant.horizon.steps)
    for column, each in enumerate(plant.disturbances):
        if each.varying or isinstance(each.values, Steps | Drift):
            longer.d[:, column] = course(each, np.full(longer.steps, scenario.d[0, column]), rng)
    noise = rng.normal(longer.noise, [each.noise for each in plant.measurements])
    return Scenario(scenario.x0, longer.d, noise)


def variable_sizes(plant: Plant, runs: Sequence[Trajectory]) -> Array:
    """Of the declared states, by their range in those runs, and then of the inputs."""
    own = scales(plant)
    spread = np.maximum(np.ptp(np.vstack([each.x for each in runs]), axis=0), 0.01 * own.x)
    return np.append(spread[: plant.declared], np.ptp(own.u, axis=0))


def scaled_variables(plant: Plant, run: Trajectory, sizes: Array) -> Array:
    """By steps. An angle or a clock, which may go on for ever, is left at zero."""
    resting = ~(clocks(plant) | (periods(plant) > 0))
    return np.asarray(np.hstack([(run.x[1:] * resting)[:, : plant.declared], run.u]) / sizes)


def _motions(bench: Bench, case: Case, sizes: Array) -> dict[str, list[str]]:
    """The variables that still drift or cycle at the end, and no less than before."""
    plant, run = bench.plant, case.run.trajectory
    length = _WINDOW * plant.horizon.steps
    before, last = np.split(scaled_variables(plant, run, sizes)[-2 * length :], 2)
    (earlier, change), swing = (each[-1] - each[0] for each in (before, last)), np.ptp(last, axis=0)
    one_way = np.abs(change) > 0.9 * np.abs(np.diff(last, axis=0)).sum(axis=0)
    lasting = np.abs(change) > np.where(_matter(plant), _LASTING, _GROWING) * np.abs(earlier)
    drifts = one_way & lasting & (np.abs(change) > _DRIFT)
    cycles = ~one_way & (swing > _CYCLE) & (swing > _LASTING * np.ptp(before, axis=0))
    if cycles.any() and _should_cycle(bench, case, sizes, swing[cycles].max()):
        cycles[:] = False
    names = np.array(
        [v.name for own in (plant.states[: plant.declared], plant.inputs) for v in own]
    )
    return {"drifts": names[drifts].tolist(), "cycles": names[cycles].tolist()}


def _matter(plant: Plant) -> Mask:
    """The declared states that a cost or a limit reads, and the inputs. Another state may just
    count, as the distance that a vehicle has gone does."""
    read = [(each, 0) for each in (plant.running_cost, plant.step_cost)]
    read += [(limit_rows(plant).function, place) for place in (0, 3)]
    rows = [row for each, place in read for row in each.jac_sparsity(0, place).get_col()]
    return np.append(np.isin(range(plant.declared), rows), np.ones(len(plant.inputs), bool))


def _should_cycle(bench: Bench, case: Case, sizes: Array, swing: float) -> bool:
    """An input with allowed values must, and so may the optimum from where the run ends."""
    plant, run = bench.plant, case.run.trajectory
    if any(each.values for each in plant.inputs):
        return True
    n = plant.horizon.steps
    guess = run.part(run.steps - n, run.steps)
    ahead = Scenario(guess.x[0], case.scenario.d[:n], case.scenario.noise[:n])
    if not (optimum := solve_near(plant, bench.solver, ahead, guess)):
        return False
    middle = scaled_variables(plant, optimum, sizes)[n // 3 : 1 + 3 * n // 4]
    return bool(np.ptp(middle, axis=0).max() > swing / 3)


def _breach(bench: Bench, case: Case) -> dict[str, Any]:
    """The limit and the step in which it is first broken, or else the step that failed."""
    run, rows = case.run.trajectory, limit_rows(bench.plant)
    found = {"scenario": case.label, "failed": not case.run.finished, "step": run.steps + 1}
    if not run.steps:
        return found
    values = call_rows(rows.function, run.x[:-1], run.u, case.scenario.d[: run.steps], run.x[1:])
    values[:, rows.running :] = -np.inf
    if (over := np.argwhere(values > bench.settings.tolerance)).size:
        step, row = over[0].tolist()
        amount, limits = float(np.nanmax(values[:, row])), bench.limits
        found |= {"step": step + 1, "limit": limits.names[row], "unit": limits.units[row]}
        found |= {"amount": amount, "depth": amount / limits.scales[row]}
    return found
