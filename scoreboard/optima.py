"""A row's test scenarios and their optima, in one small file.

Costs and inputs are kept in single precision. The states serve only as guesses when a run's end
state is priced, so they are rounded to 4,096 levels, and stored as differences that compress well.
"""

import json

import numpy as np

import dcvframe as dcv

from .internals import Reference

VERSION = 1
_LEVELS = 4095


class StaleError(Exception):
    """The stored optima are missing, or belong to another plant."""


def save(file, reference, seed, notes):
    """Write the reference, with `notes` on how it was checked."""
    runs, owners = list(reference.best), list(range(len(reference.best)))
    if reference.plant.horizon.steps == 1:  # every branch of a static map is a right answer
        for index, optima in enumerate(reference.optima):
            ties = [mode.trajectory for mode in optima.modes[1:] if mode.is_global]
            runs, owners = runs + ties, owners + [index] * len(ties)
    x = np.vstack([run.x for run in runs])
    low, level = x.min(axis=0), np.maximum(np.ptp(x, axis=0), 1e-12) / _LEVELS
    levels = np.rint((x - low) / level).astype(np.int16)
    file.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(
        file,
        notes=json.dumps({"version": VERSION, **notes}),
        digest=digest(reference.plant, seed),
        x0=[each.x0 for each in reference.scenarios],
        d=[each.d for each in reference.scenarios],
        noise=np.float32([each.noise for each in reference.scenarios]),
        owners=owners,
        steps=[run.steps for run in runs],
        ends=[run.t[-1] for run in runs],
        x_scaling=[low, level],
        x=np.diff(levels, axis=0, prepend=np.int16(0)).T.copy(),
        u=np.vstack([run.u for run in runs]).T.astype(np.float32, order="C"),
        costs=np.concatenate([run.costs for run in runs]).astype(np.float32),
    )


def notes(file):
    """Read what was stored beside the optima; nothing if there are none."""
    if not file.exists():
        return {}
    with np.load(file) as arrays:
        return json.loads(arrays["notes"].item())


def load(file, plant, solver, seed):
    """Read the reference, or raise `StaleError`."""
    fix = f"Run `python -m scoreboard optima {file.stem}`."
    if notes(file).get("version") != VERSION:
        raise StaleError(f"There are no stored optima of version {VERSION}. {fix}")
    with np.load(file) as archive:
        stored = dict(archive)
    now, then = digest(plant, seed), stored["digest"]
    if now.shape != then.shape or not np.allclose(now, then, 1e-8, 1e-10, equal_nan=True):
        raise StaleError(f"The plant or its seed has changed since its optima were stored. {fix}")
    parts = stored["x0"], stored["d"], stored["noise"].astype(float)
    scenarios = tuple(map(dcv.Scenario, *parts))
    runs = _trajectories(stored, plant.horizon.dt)
    modes = [[] for _ in scenarios]
    for owner, run in zip(stored["owners"], runs, strict=True):
        within = run.part(0, min(run.steps, plant.horizon.steps))
        modes[owner].append(dcv.Mode(within, frozenset(), is_global=True))
    optima = tuple(dcv.Optima(dcv.SolveStatus.SOLVED, tuple(each)) for each in modes)
    return Reference(plant, solver, scenarios, optima, tuple(runs[: len(scenarios)]))


def digest(plant, seed):
    """Sum up a plant by the values of its equations, limits and ranges at some random points.

    A hash of its text would change with a comment, and one of its objects with their classes.
    """
    rng, horizon = np.random.default_rng(0), plant.horizon
    parts = [[horizon.steps, horizon.dt, ["fixed", "free", "infinite"].index(horizon.kind)]]
    parts += [plant.input_bounds, plant.state_bounds, [each.dwell for each in plant.inputs]]
    parts += [[(each.every, each.delay) for each in plant.measurements]]
    parts += [[each.preview for each in plant.disturbances]]
    parts += [each.values or () for each in plant.inputs]
    for scenario in dcv.draw_scenarios(plant, 4, "random", seed, "test"):
        parts += [scenario.x0, scenario.d.sum(axis=0), scenario.noise.sum(axis=0)]
        x, d = scenario.x0 * rng.uniform(0.5, 1.5) + rng.uniform(0, 0.1), scenario.d[-1]
        u = rng.uniform(*plant.input_bounds.clip(-1e6, 1e6))
        parts += [each(x, u, d) for each in (plant.dynamics, plant.running_cost, plant.step_cost)]
        parts += [each(x, d) for each in (plant.terminal_cost, plant.measure, plant.terminal)]
        parts += [plant.path(x, u, d, x), plant.soft(x, u, d, x), plant.stop(x, d)]
    return np.concatenate([np.ravel(np.array(each, float)) for each in parts])


def _trajectories(stored, dt):
    (low, level), steps = stored["x_scaling"], stored["steps"]
    x = np.split(low + level * stored["x"].T.cumsum(axis=0), np.cumsum(steps + 1)[:-1])
    u, costs = (
        np.split(np.ascontiguousarray(stored[name].T, float), np.cumsum(steps)[:-1])
        for name in ("u", "costs")
    )
    t = [np.append(dt * np.arange(n), end) for n, end in zip(steps, stored["ends"], strict=True)]
    return list(map(dcv.Trajectory, t, x, u, costs))
