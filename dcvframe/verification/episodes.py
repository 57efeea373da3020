"""A policy's run on an outside simulator, and what the plant's equations make of it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import Array, Mask
from ..base.errors import DCVError
from ..loop.accurate import Run
from ..plant.calls import call
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, nominal_scenario, stretch
from ..plant.simulation import integrator, simulate
from ..plant.trajectory import Trajectory, highest_rows, limit_rows
from ..plant.variables import is_uncertain
from ..policy.policy import Policy
from ..policy.status import Status
from .simulators import Sample, Simulator

_DEVIATIONS = 5


@dataclass(eq=False)
class Episode:
    """There is one more sample than inputs. `failure` says what the simulator did wrong."""

    samples: list[Sample] = field(default_factory=list)
    inputs: list[Array] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    failure: str = ""


def episode(
    plant: Plant, policy: Policy, simulator: Simulator, seed: int, scenario: Scenario
) -> Episode:
    """For the scenario's steps, or until the simulator or the plant's `stop` ends it."""
    found, u = Episode(), None
    policy.reset()
    while True:
        try:
            sample = simulator.start(seed, scenario) if u is None else simulator.advance(u)
        except DCVError:
            raise
        except Exception as error:
            return replace(found, failure=f"it raised {type(error).__name__}: {error}"[:300])
        missing = [e.name for e in policy.ports.measurements if e.name not in sample.readings]
        if missing and not found.samples:
            raise DCVError(
                f"The policy reads {missing}, and the simulator gives {list(sample.signals)}. Use "
                "the names of the plant's measurements."
            )
        if failure := _not_finite(plant, sample):
            return replace(found, failure=failure)
        found.samples.append(sample)
        found.inputs += [] if u is None else [u]
        if sample.has_ended or len(found.inputs) == scenario.steps or _stops(plant, sample):
            return found
        try:
            decision = policy.step(sample.readings)
        except ValueError as error:  # a reading is left out, and there is no estimator
            return replace(found, failure=str(error))
        found.statuses.append(decision.status)
        u = decision.u


def _not_finite(plant: Plant, sample: Sample) -> str:
    states = {v.name: sample.truth[v.name] for v in plant.states if v.name in sample.truth}
    for own in (sample.readings, states, {"reward": sample.reward or 0}):
        for name in (name for name, each in own.items() if not math.isfinite(each)):
            return f"it gave {own[name]} for '{name}'"
    return ""


def _stops(plant: Plant, sample: Sample) -> bool:
    """What the simulator does not tell is NaN, for which no `stop` holds."""
    if plant.horizon.kind != "free" or not plant.modelled:
        return False
    x, d = (
        [sample.signals.get(v.name, np.nan) for v in own]
        for own in (plant.states, plant.disturbances)
    )
    return bool(call(plant.stop, np.array(x), np.array(d))[0] <= 0)


def told(plant: Plant, episode: Episode, *, truly: bool) -> Mask:
    """Which states, and then disturbances, are known in every step, or are at least read."""
    names = set.intersection(*(set(e.truth if truly else e.signals) for e in episode.samples))
    states = [each.name in names for each in plant.states[: plant.declared]]
    others = [each.name in names or not is_uncertain(each.values) for each in plant.disturbances]
    return np.array([*states, *[True] * len(plant.kept), *others])


def checkable(plant: Plant, known: Mask) -> Mask:
    """The rows of the limits that read only what is `known`."""
    function, n = limit_rows(plant).function, len(plant.states)
    found = np.ones(function.size1_out(0), bool)
    for place, first in ((0, 0), (2, n), (3, 0)):
        rows, columns = map(np.array, function.jac_sparsity(0, place).get_triplet())
        found[rows[~known[first + columns]] if len(rows) else []] = False
    return found


def blur(plant: Plant, read: Mask, scenario: Scenario, run: Run) -> Array:
    """How far noise may move each row of the limits, through the states that are only `read`."""
    noise, path = {each.name: each.noise for each in plant.measurements}, run.trajectory
    squares = np.zeros(len(run.highest))
    for row in np.flatnonzero(read[: len(plant.states)]):
        moved = path.x + noise.get(plant.states[row].name, 0) * (np.arange(path.x.shape[1]) == row)
        change = highest_rows(plant, scenario, replace(path, x=moved))[0] - run.highest
        squares += np.nan_to_num(change, posinf=0, neginf=0) ** 2
    return np.asarray(_DEVIATIONS * np.sqrt(squares))


def as_run(plant: Plant, episode: Episode, drawn: Scenario) -> tuple[Scenario, Run]:
    """Each interval's cost, and whatever the simulator does not tell, come from the equations."""
    steps, nominal, u = len(episode.inputs), nominal_scenario(plant), np.array(episode.inputs)
    variables = [each.name for group in (plant.states, plant.disturbances) for each in group]
    signals = [each.signals for each in episode.samples]
    z = np.array([[each.get(name, np.nan) for name in variables] for each in signals])
    x, d = np.split(z, [len(plant.states)], axis=1)
    x[:, plant.declared :] = np.nan
    x[0], d = np.where(np.isnan(x[0]), nominal.x0, x[0]), np.where(np.isnan(d), nominal.d[0], d)
    stepper, lengths = integrator(plant), np.full(steps, plant.horizon.dt)
    for k in range(steps * bool(np.isnan(x).any())):
        [predicted] = stepper.advance_each(x[k : k + 1], u[k : k + 1], d[k : k + 1], lengths[:1])
        x[k + 1] = np.where(np.isnan(x[k + 1]), predicted[:-1], x[k + 1])
    costs = stepper.advance_each(x[:-1], u, d[:-1], lengths)[:, -1]
    path = Trajectory(plant.horizon.dt * np.arange(steps + 1), x, u, costs)
    scenario = Scenario(x[0], d[:-1], stretch(plant, drawn, 0, steps).noise)
    kind, whole = plant.horizon.kind, not episode.failure
    if kind == "free" and whole and _stops(plant, episode.samples[-1]):
        last = Scenario(x[-2], d[-2:-1], scenario.noise[-1:])
        end, stopped = simulate(plant, last, lambda step, _: u[-1])
        path = path.part(0, steps - 1).then(end) if stopped else path
    elif kind == "infinite" and steps >= plant.horizon.steps:
        costs[plant.horizon.steps - 1] += call(plant.terminal_cost, x[plant.horizon.steps], d[0])[0]
    elif kind == "fixed" and steps == plant.horizon.steps:
        costs[-1] += call(plant.terminal_cost, x[-1], d[-2])[0]
    else:
        whole = False
    return scenario, Run.of(plant, scenario, path, tuple(episode.statuses), finished=whole)
