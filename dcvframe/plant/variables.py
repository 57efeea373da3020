"""The declarations that a plant is made of."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np

from .symbols import Expression, Symbols

_TRUNCATION = 3.0

_TIME_UNITS = {
    "ms millisecond": 1e-3,
    "s sec second": 1.0,
    "min minute": 60.0,
    "h hr hour": 3600.0,
    "d day": 86400.0,
}


class _Declaration:
    """Holds plain Python values, also where NumPy's or CasADi's were given."""

    def __post_init__(self) -> None:
        vars(self).update({name: _plain(value) for name, value in vars(self).items()})


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | ca.DM):
        value = np.asarray(value).squeeze().tolist()
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    return float(value) if isinstance(value, Real) and not isinstance(value, int) else value


@dataclass(frozen=True)
class Normal(_Declaration):
    """A normal distribution, cut off at three standard deviations so that it has extremes."""

    mean: float
    std: float


Distribution: TypeAlias = float | tuple[float, float] | Normal
"""One value, a uniform range `(low, high)` or a `Normal`."""


@dataclass(frozen=True)
class Drift(_Declaration):
    """A random walk within the range `values`, whose steps have the standard deviation `std`."""

    values: Distribution
    std: float


@dataclass(frozen=True)
class Steps(_Declaration):
    """Drawn anew from `values` after `every` steps: a number, or a range `(fewest, most)`."""

    values: Distribution
    every: int | tuple[int, int]


Process: TypeAlias = Drift | Steps


def quantile(distribution: Distribution | Process, share: float) -> float:
    """The value that `share` of the distribution lies below; 0 and 1 give its extremes."""
    if isinstance(distribution, Process):
        return quantile(distribution.values, share)
    if isinstance(distribution, Normal):
        tail = NormalDist().cdf(-_TRUNCATION)
        deviation = NormalDist().inv_cdf(tail + share * (1 - 2 * tail))
        return distribution.mean + distribution.std * deviation
    if isinstance(distribution, tuple):
        low, high = distribution
        return low + share * (high - low)
    return float(distribution)


def is_uncertain(distribution: Distribution | Process) -> bool:
    return quantile(distribution, 0) < quantile(distribution, 1)


@dataclass(frozen=True)
class State(_Declaration):
    """A state, drawn from `initial` and kept within `bounds` at the sampling instants.

    Values a `period` apart are the same state. One of 2π, 360 or 1 is found without being declared.
    """

    name: str
    _: KW_ONLY
    initial: Distribution
    bounds: tuple[float, float] = (-math.inf, math.inf)
    unit: str = ""
    period: float | None = None


@dataclass(frozen=True)
class Input(_Declaration):
    """A manipulated input, constant over each sampling interval. Its bounds must be finite."""

    name: str
    _: KW_ONLY
    bounds: tuple[float, float] = (-math.inf, math.inf)
    unit: str = ""


@dataclass(frozen=True)
class Disturbance(_Declaration):
    """An uncertain quantity, drawn from `values` once a scenario or, if `varying`, each step.

    With `Drift` or `Steps` as its `values`, it moves within a scenario as those say.
    """

    name: str
    _: KW_ONLY
    values: Distribution | Process
    varying: bool = False
    measured: bool = False
    unit: str = ""


@dataclass(frozen=True)
class Measurement(_Declaration):
    """A sensor with Gaussian noise of standard deviation `noise`, in its own unit.

    It reads the state or disturbance of the same name, or else `value`, an expression of them.
    It takes a reading `every` so many steps, which arrives `delay` steps later. Its constant `bias`
    is drawn once a scenario.
    """

    name: str
    _: KW_ONLY
    value: Callable[[Symbols], Expression] | None = None
    noise: float = 0.0
    unit: str = ""
    every: int = 1
    delay: int = 0
    bias: Distribution = 0.0


@dataclass(frozen=True)
class Horizon(_Declaration):
    """How long the plant runs, in `steps` sampling intervals of length `dt`.

    A "fixed" horizon ends after `steps`. For an "infinite" one, `steps` must be long enough to
    settle. A "free" one ends when the plant's `stop` condition holds, after `steps` at most.
    """

    kind: Literal["fixed", "infinite", "free"]
    _: KW_ONLY
    steps: int
    dt: float = 1.0
    unit: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        # A duration over dt is a float, and may miss the whole number by rounding.
        if isinstance(steps := self.steps, float) and 0 < steps < math.inf:
            vars(self)["steps"] = round(steps) if abs(steps - round(steps)) < 1e-9 else steps

    @property
    def seconds(self) -> float | None:
        """The sampling time in seconds, if `unit` is ms, s, min, h or d, or one spelled out."""
        return in_seconds(self.dt, self.unit)


def in_seconds(duration: float, unit: str) -> float | None:
    """None if the unit is unknown."""
    spelled = {name: size for names, size in _TIME_UNITS.items() for name in names.split()}
    size = spelled.get(unit.lower()) or spelled.get(unit.lower().removesuffix("s"))
    return duration * size if size else None
