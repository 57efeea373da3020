"""Scenarios: the initial states, disturbances and noise that a plant may meet."""

import itertools
import math
import zlib
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..base import limits
from ..base.arrays import Array, Mask
from ..base.errors import DCVError
from .plant import Plant
from .profiles import chosen_profile
from .variables import (
    Distribution,
    Disturbance,
    Drift,
    Process,
    Profiles,
    Steps,
    is_uncertain,
    quantile,
)

Sampling: TypeAlias = Literal["random", "sobol", "grid"]


class Errors(NamedTuple):
    """How the actuators and previews of a run differ from the model's. Solvers do not see them.

    Each is one number for all inputs, or one for each. Times are in steps, and need not be whole.

    Attributes:
        centre: The input that the `gain` leaves as it is.
        lag: The whole time constant, of which the plant's equations have the `modelled_lag`.
        delay: Besides that of the equations.
        previews: What is added to each disturbance where its value in a step is foretold.
    """

    centre: Array | float = 0.0
    gain: Array | float = 1.0
    lag: Array | float = 0.0
    delay: Array | float = 0.0
    modelled_lag: Array | float = 0.0
    previews: Array | None = None


@dataclass(frozen=True, eq=False)
class Scenario:
    """One run's circumstances, in plant units.

    Attributes:
        x0: The initial state, shape (n_x,).
        d: The disturbances in each step that remains, shape (steps, n_d).
        noise: What is added to the measurements in each step, with their bias, shape (steps, n_y).
        errors: None where the model is exact.
    """

    x0: Array
    d: Array
    noise: Array
    errors: Errors | None = None

    @property
    def steps(self) -> int:
        return len(self.d)


def check_scenario(plant: Plant, scenario: Scenario) -> None:
    """One that was made by hand may lack the states and disturbances that a plant adds."""
    for name, variables, count in (
        ("x0", plant.states, np.size(scenario.x0)),
        ("a row of d", plant.disturbances, math.prod(np.shape(scenario.d)[1:])),
    ):
        if count != len(variables):
            names = ", ".join(each.name for each in variables) or "none"
            raise DCVError(
                f"In this scenario, {name} has {count} values, but '{plant.name}' needs "
                f"{len(variables)} ({names}). Start from a scenario of draw_scenarios."
            )


def random_stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """A generator that depends on nothing but its arguments, so not on the order of work."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), index])


def draw_scenarios(
    plant: Plant, count: int, sampling: Sampling, seed: int, purpose: str
) -> list[Scenario]:
    """Draw scenarios; different purposes, such as training and test, get independent ones.

    `sampling` spreads the initial states and constant disturbances. A grid includes the ends
    of each range and is the largest with at most `count` points, but has at least two a range.
    Later values of disturbances, noise and sensors' biases are always random.
    """
    return _drawn(plant, count, sampling, seed, purpose, np.ones(1))


def with_extremes(plant: Plant, count: int, seed: int, purpose: str) -> list[Scenario]:
    """Random ones, of which every third has about half of its ranges at their ends.

    A law is weakest at the corners, which random scenarios of many ranges seldom come near.
    """
    return _drawn(plant, count, "random", seed, purpose, np.array([1, 1, 2]))


def _drawn(
    plant: Plant, count: int, sampling: Sampling, seed: int, purpose: str, stretches: Array
) -> list[Scenario]:
    """In turn, a scenario lies so many times as far from the middle, or else on the boundary."""
    spread = list(map(is_uncertain, _distributions(plant)))
    for row, disturbance in enumerate(plant.disturbances, len(plant.states)):
        spread[row] &= not disturbance.varying
        spread[row] |= isinstance(disturbance.values, Profiles)
    drawn = max(count, 2 ** sum(spread) * (sampling == "grid"))
    limits.check(
        "The number of scenarios", drawn, limits.SCENARIOS, "draw fewer, and not on a grid"
    )
    steps = drawn * plant.horizon.steps
    limits.check("Scenarios times steps", steps, limits.SCENARIO_STEPS, "draw fewer scenarios")
    points = _unit_points(count, sum(spread), sampling, random_stream(seed, f"{purpose} design"))
    shares = np.full((len(points), len(spread)), 0.5)
    further = np.resize(stretches - 1, len(points))[:, None] * (points - 0.5)
    shares[:, spread] = (points + further).clip(0, 1)
    return [
        _scenario(plant, row, random_stream(seed, purpose, index), purpose)
        for index, row in enumerate(shares)
    ]


def nominal_scenario(plant: Plant) -> Scenario:
    """Every initial state and disturbance at its median, and no noise."""
    medians = np.array([quantile(each, 0.5) for each in _distributions(plant)])
    x0, d = np.split(medians, [len(plant.states)])
    steps = plant.horizon.steps
    return Scenario(x0, np.tile(d, (steps, 1)), np.zeros((steps, len(plant.measurements))))


def remainder(plant: Plant, scenario: Scenario, step: int, x: Array) -> Scenario:
    """What lies ahead from the state `x` at `step`. Only a fixed horizon gets shorter."""
    end = scenario.steps + (0 if plant.horizon.kind == "fixed" else step)
    return replace(stretch(plant, scenario, step, end), x0=x)


def changing(plant: Plant) -> Mask:
    """Which of the disturbances change within a run."""
    return np.array([d.varying or isinstance(d.values, Process) for d in plant.disturbances], bool)


def calmed(plant: Plant, steps: int, scenario: Scenario) -> Scenario:
    """From its start for so many steps, with exact sensors and constant disturbances."""
    varying = np.array([each.varying for each in plant.disturbances], bool)
    d = np.where(varying, nominal_scenario(plant).d[0], scenario.d[0])
    return Scenario(scenario.x0, np.tile(d, (steps, 1)), np.zeros((steps, len(plant.measurements))))


def stretch(plant: Plant, scenario: Scenario, start: int, end: int) -> Scenario:
    """Those steps. Past its own, noise and `varying` disturbances repeat, and the others hold."""
    steps = np.arange(start, end)
    again, held = steps % scenario.steps, np.minimum(steps, scenario.steps - 1)
    varying = np.array([each.varying for each in plant.disturbances], bool)
    d = np.where(varying, scenario.d[again], scenario.d[held])
    return Scenario(scenario.x0, d, scenario.noise[again], scenario.errors)


def _distributions(plant: Plant) -> list[Distribution | Process]:
    return [state.initial for state in plant.states] + [d.values for d in plant.disturbances]


def _unit_points(
    count: int, dimensions: int, sampling: Sampling, rng: np.random.Generator
) -> Array:
    if sampling == "random" or dimensions == 0:
        return rng.random((count, dimensions))
    if sampling == "sobol":
        from scipy.stats import qmc  # slow to import, and a running policy has no use for it

        points = qmc.Sobol(dimensions, rng=rng).random_base2(math.ceil(math.log2(count)))
        return np.asarray(points[:count])
    side = max(2, int(count ** (1 / dimensions) + 1e-9))
    return np.array(list(itertools.product(np.linspace(0, 1, side), repeat=dimensions)))


def _scenario(plant: Plant, shares: Array, rng: np.random.Generator, purpose: str) -> Scenario:
    values = np.array([quantile(*pair) for pair in zip(_distributions(plant), shares, strict=True)])
    x0, first = np.split(values, [len(plant.states)])
    steps = plant.horizon.steps
    d = np.tile(first, (steps, 1))
    recorded = [isinstance(each, Profiles) for each in _distributions(plant)]
    for column, disturbance in enumerate(plant.disturbances):
        if isinstance(disturbance.values, Profiles):  # all from the same day, say
            d[:, column] = chosen_profile(disturbance.values, shares[recorded][0], purpose)
        else:
            d[:, column] = course(disturbance, d[:, column], rng)
    noise = rng.normal(0, [m.noise for m in plant.measurements], (steps, len(plant.measurements)))
    return Scenario(x0, d, noise + [quantile(m.bias, rng.random()) for m in plant.measurements])


def course(disturbance: Disturbance, constant: Array, rng: np.random.Generator) -> Array:
    """Its value in each step, where a constant one would have those given."""
    values, steps, taken = disturbance.values, len(constant), constant.copy()
    if disturbance.varying:
        return np.array([quantile(values, share) for share in rng.random(steps)])
    if isinstance(values, Drift) and is_uncertain(values):
        low, width = quantile(values, 0), quantile(values, 1) - quantile(values, 0)
        taken[1:] += rng.normal(0, values.std, steps - 1).cumsum()
        return low + width - np.abs((taken - low) % (2 * width) - width)  # reflected at the ends
    if isinstance(values, Steps):
        fewest, most = np.broadcast_to(values.every, 2)
        step = 0
        while (step := step + int(rng.integers(fewest, most + 1))) < steps:
            taken[step:] = quantile(values, rng.random())
    return taken
