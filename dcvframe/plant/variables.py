"""The declarations that a plant is made of."""

import math
import os
from collections.abc import Callable, Sequence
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
        own = vars(self)
        for name in own.keys() & {"initial", "values", "bias"}:
            # Two numbers are a range, but an array of two is one number for each of two entries.
            fixed = own.get("size") == 2 and not isinstance(self, Input)
            if fixed and isinstance(own[name], np.ndarray | ca.DM) and np.size(own[name]) == 2:
                own[name] = own[name], own[name]
        own.update({name: _plain(value) for name, value in own.items()})
        for name in own.keys() & {"steps", "delay", "dwell", "every", "preview"}:
            own[name] = _whole(own[name])


def _whole(count: Any) -> Any:
    """A duration over dt is a float, and may miss the whole number by rounding."""
    if isinstance(count, tuple):
        return tuple(map(_whole, count))
    is_near = isinstance(count, float) and math.isfinite(count) and abs(count - round(count)) < 1e-9
    return round(count) if is_near else count


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | ca.DM) or hasattr(value, "to_numpy"):
        value = np.asarray(value).squeeze().tolist()
    if isinstance(value, list | tuple | range):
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


@dataclass(frozen=True)
class Profiles(_Declaration):
    """Recorded courses with one value for each step, of which a scenario follows one.

    `source` is one series, an array with a series in each row, or a table's path. A series that
    is longer than the horizon is cut into profiles. A fifth of the profiles are kept for testing.
    In a table, `column` defaults to the disturbance's name, and a column "run" parts the series.
    `decimal`, `encoding` and `sheet` are as for `dataset=table`.
    """

    source: Any
    _: KW_ONLY
    column: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None

    @property
    def is_file(self) -> bool:
        return isinstance(self.source, str | os.PathLike)

    @property
    def values(self) -> tuple[float, float]:
        """The range of a plant's profiles."""
        return min(map(min, self.source)), max(map(max, self.source))


Process: TypeAlias = Drift | Steps | Profiles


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
    size: int | None = None


class AddedState(State):
    """A state that a plant adds for the time or a past input. Another plant adds its own."""


@dataclass(frozen=True)
class Algebraic(_Declaration):
    """A variable that the plant's `residuals` determine at every moment, sought from `guess`.

    Its `bounds` are kept like a state's. If both are finite, they must hold only one root.
    """

    name: str
    _: KW_ONLY
    guess: float | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)
    unit: str = ""
    size: int | None = None


@dataclass(frozen=True)
class Input(_Declaration):
    """A manipulated input, constant over each interval, within finite `bounds` or among `values`.

    Attributes:
        initial: Its value before a run. With None, the first move is free.
        rate: Its largest move in a step, or the range `(down, up)` of its moves, with down < 0.
        move_cost: The weight on the square of each move.
        delay: The steps until it acts on the plant, which need not be whole.
        dwell: The fewest steps between two switches among its `values`. With no values, it moves
            only in the first step and in every `dwell`-th from there.
        manual: Whether the design learns to make up for its being held at any usual value.
        off: One more value that it can take, below its `bounds`. A `dwell` is then between
            switching on and off.
        lag: The time constant with which its actuator follows, in the horizon's unit. For this and
            the `delay`, a range is an error of the model, whose equations take the lower end.
        gain: The range of an unknown factor on it, about zero or else its bound nearest to zero.
    """

    name: str
    _: KW_ONLY
    bounds: tuple[float, float] = (-math.inf, math.inf)
    unit: str = ""
    size: int | None = None
    initial: float | None = None
    rate: float | tuple[float, float] | None = None
    move_cost: float = 0.0
    delay: float | tuple[float, float] = 0
    values: Sequence[float] | None = None
    dwell: int = 1
    manual: bool = False
    off: float | None = None
    lag: float | tuple[float, float] = 0.0
    gain: float | tuple[float, float] = 1.0


@dataclass(frozen=True, kw_only=True)
class Echo(Input):
    """No input of its own, but the input or disturbance `source` after another `delay`."""

    source: str


def move_range(variable: Input) -> tuple[float, float]:
    """The least and the most by which it can change in a step."""
    rate, whole = variable.rate, variable.bounds[1] - variable.bounds[0]
    down, up = rate if isinstance(rate, tuple) else (-(rate or whole), rate or whole)
    return max(down, -whole), min(up, whole)


def resting_value(variable: Input) -> float:
    """What an input is taken to have been before a run."""
    if variable.initial is not None:
        return variable.initial
    return nearest_allowed(variable, sum(variable.bounds) / 2)


def nearest_allowed(variable: Input, value: float) -> float:
    """Of a plant's input, whose `values` are the `off` one and its range's lower end, if any."""
    if not variable.values or (variable.off is not None and value >= variable.values[-1]):
        return min(max(value, variable.bounds[0]), variable.bounds[1])
    return min(variable.values, key=lambda each: abs(each - value))


@dataclass(frozen=True)
class Disturbance(_Declaration):
    """An uncertain quantity, drawn from `values` once a scenario or, if `varying`, each step.

    With `Drift`, `Steps` or `Profiles` as its `values`, it moves within a scenario as those say.
    A policy is told the next `preview` values of one that is `measured`, each off by a draw from
    the range `preview_error`.
    """

    name: str
    _: KW_ONLY
    values: Distribution | Process
    varying: bool = False
    measured: bool = False
    unit: str = ""
    size: int | None = None
    preview: int = 0
    preview_error: float | tuple[float, float] = 0.0


@dataclass(frozen=True)
class Parameter(_Declaration):
    """A limit, weight, price or constant that `Policy.set` changes at run time, `within` a range.

    The design covers the whole range. A policy starts with the `value`.
    """

    name: str
    value: float
    _: KW_ONLY
    within: tuple[float, float]
    unit: str = ""


@dataclass(frozen=True)
class Measurement(_Declaration):
    """A sensor with Gaussian noise of standard deviation `noise`, in its own unit.

    It reads the variable of the same name, or else `value`, in which an input is the last to act.
    It takes a reading `every` so many steps, which arrives `delay` steps later. Its constant `bias`
    is drawn once a scenario. Readings a `period` apart are the same; that of a `value` which wraps
    is found without being declared. `sensors` weighs its `price`, and keeps one that is free.
    """

    name: str
    _: KW_ONLY
    value: Callable[[Symbols], Expression] | None = None
    noise: float = 0.0
    unit: str = ""
    every: int = 1
    delay: int = 0
    bias: Distribution = 0.0
    size: int | None = None
    period: float | None = None
    price: float = 1.0


@dataclass(frozen=True, eq=False)
class Hard:
    """A constraint with a `priority`; every other hard one has 1.

    Where no input keeps them all, each violation counts by that, in its constraint's scale.
    A terminal equality holds within its `tolerance`: by default 1 % of its distance at the start.
    """

    relation: Expression
    _: KW_ONLY
    priority: float = 1.0
    tolerance: float | None = None


@dataclass(frozen=True, eq=False)
class Soft:
    """A constraint that may be broken: `weight` times its violation is added to the cost."""

    relation: Expression
    _: KW_ONLY
    weight: float | Expression


class SoftAtInstants(Soft):
    """Its violation is charged at the start of each interval, and not integrated."""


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

    @property
    def seconds(self) -> float | None:
        """The sampling time in seconds, if `unit` is ms, s, min, h or d, or one spelled out."""
        return in_seconds(self.dt, self.unit)


def in_seconds(duration: float, unit: str) -> float | None:
    """None if the unit is unknown."""
    spelled = {name: size for names, size in _TIME_UNITS.items() for name in names.split()}
    size = spelled.get(unit.lower()) or spelled.get(unit.lower().removesuffix("s"))
    return duration * size if size else None
