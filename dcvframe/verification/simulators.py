"""Somebody else's simulator behind one interface: a Python object or a Gymnasium environment."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..plant.plant import Plant
from ..plant.scenarios import Scenario


class Sample(NamedTuple):
    """A simulator's answer, by the signals' names.

    Attributes:
        readings: What the policy gets.
        truth: The true values that it tells.
    """

    readings: dict[str, float]
    truth: dict[str, float]
    reward: float | None = None
    has_ended: bool = False

    @property
    def signals(self) -> dict[str, float]:
        """A reading stands in for a true value that is not told."""
        return self.readings | self.truth


class Simulator(ABC):
    """`steps` is the most that it can take in a run, if it says so."""

    name: str
    steps: int | None = None

    @abstractmethod
    def start(self, seed: int, scenario: Scenario) -> Sample:
        """Only one whose variables can be set follows the scenario."""

    @abstractmethod
    def advance(self, u: Array) -> Sample: ...

    def close(self) -> None:  # noqa: B027 (optional on purpose)
        """Give back what was opened for the test."""


class PythonObject(Simulator):
    """It has `reset(seed)` and `step(u)`, which both give the readings."""

    def __init__(self, own: Any, plant: Plant) -> None:
        self._own, self._plant, self.name = own, plant, type(own).__name__
        if not all(callable(getattr(own, name, None)) for name in ("reset", "step")):
            raise DCVError(
                f"A {self.name} is no simulator. Pass an object with reset(seed) and step(u), a "
                "Gymnasium environment or its id, or the path of an FMU."
            )

    def start(self, seed: int, scenario: Scenario) -> Sample:
        return _sample(self._own.reset(seed), self._plant)

    def advance(self, u: Array) -> Sample:
        return _sample(self._own.step(u.copy()), self._plant)


class Environment(Simulator):
    """Gymnasium's. The numbers in its `info` count as true values."""

    def __init__(self, own: Any, plant: Plant) -> None:
        self._own, self._plant, spec = own, plant, getattr(own, "spec", None)
        self.name = spec.id if spec else type(own.unwrapped).__name__
        self.steps = spec and spec.max_episode_steps
        space, names = own.action_space, [each.name for each in plant.inputs]
        if hasattr(space, "keys"):
            fits = set(space.keys()) == set(names)
        elif hasattr(space, "n"):
            fits = (
                len(names) == 1
                and np.size(space.n) == 1
                and len(plant.inputs[0].values or ()) == space.n
                and plant.inputs[0].off is None
            )
        else:
            fits = np.prod(space.shape) == len(names)
        if not fits:
            raise DCVError(
                f"The actions of {self.name} are {space}, and the policy sets {names}. Wrap it in "
                "gymnasium.wrappers.TransformAction."
            )

    def start(self, seed: int, scenario: Scenario) -> Sample:
        return self._sample(*self._own.reset(seed=seed))

    def advance(self, u: Array) -> Sample:
        observation, reward, terminated, truncated, info = self._own.step(self._action(u))
        sample = self._sample(observation, info)
        return sample._replace(reward=float(reward), has_ended=bool(terminated or truncated))

    def _action(self, u: Array) -> Any:
        space, inputs = self._own.action_space, self._plant.inputs

        def fitted(values: Any, own: Any) -> Any:
            return np.asarray(values, own.dtype).reshape(own.shape)

        if hasattr(space, "keys"):
            return {v.name: fitted(each, space[v.name]) for v, each in zip(inputs, u, strict=True)}
        if hasattr(space, "n"):  # the allowed values, in rising order
            return int(np.abs(u[0] - inputs[0].values).argmin() + getattr(space, "start", 0))
        return fitted(u, space)

    def _sample(self, observation: Any, info: Mapping[Any, Any]) -> Sample:
        sample = _sample(observation, self._plant)
        return sample._replace(truth=sample.truth | _by_entry(info))


def _sample(y: Any, plant: Plant) -> Sample:
    """The reading of a sensor that has errors is no true value, which may come as "true NAME"."""
    signals = _signals(y, plant)
    poor = {
        m.name for m in plant.measurements if (m.noise, m.bias, m.delay, m.every) != (0, 0, 0, 1)
    }
    truth = {name.removeprefix("true "): each for name, each in signals.items() if name not in poor}
    return Sample({name: signals[name] for name in plant.reading_names if name in signals}, truth)


def _signals(y: Any, plant: Plant) -> dict[str, float]:
    """From a mapping by name, and from anything else in the order of the readings."""
    if hasattr(y, "keys"):
        return _by_entry({name: y[name] for name in y.keys()})  # noqa: SIM118
    values, names = np.ravel(np.asarray(y, float)).tolist(), plant.reading_names
    if len(values) not in (len(names), len(plant.measurements)):
        raise DCVError(
            f"The simulator gives {len(values)} numbers, and the policy reads {names}. Give those, "
            "in that order or in a mapping by name."
        )
    return dict(zip(names, values, strict=False))


def _by_entry(signals: Mapping[Any, Any]) -> dict[str, float]:
    """A vector also has its entries' names. What is no number is left out."""
    found: dict[str, float] = {}
    for name, value in signals.items():
        if isinstance(value, float | int | np.number | np.ndarray | Sequence):
            try:
                values = np.ravel(np.asarray(value, float)).tolist()
            except (TypeError, ValueError):
                continue
            found |= {f"{name}[{place}]": each for place, each in enumerate(values)}
            found |= {str(name): values[0]} if len(values) == 1 else {}
    return found
