"""What a policy reads and sets."""

import functools
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..plant.plant import Plant
from ..plant.vectors import preview_names
from ..tape.routines import routine
from ..tape.tracing import by_precision


@dataclass(frozen=True)
class Signal:
    """The name and unit of a measurement or an input."""

    name: str
    unit: str


@dataclass(frozen=True)
class Setting(Signal):
    """A parameter, with its first value and the range that was designed for."""

    value: float
    within: tuple[float, float]


@dataclass(frozen=True)
class Ports:
    """How a policy connects to its plant: what it reads and sets, in order, and how often.

    `previews` has the name of each disturbance whose next values it is told, and their number.
    `anchored` names the inputs whose first move counts from a declared initial value.
    `manual` names those whose being held was designed for.
    """

    plant: str
    measurements: tuple[Signal, ...]
    inputs: tuple[Signal, ...]
    lower_bounds: tuple[float, ...]
    upper_bounds: tuple[float, ...]
    dt: float
    time_unit: str
    previews: tuple[tuple[str, int], ...] = ()
    anchored: tuple[str, ...] = ()
    parameters: tuple[Setting, ...] = ()
    manual: tuple[str, ...] = ()

    @staticmethod
    def of(plant: Plant) -> "Ports":
        low, high = plant.input_bounds.tolist()
        sensors = plant.measurements[: len(plant.measurements) - len(plant.parameters)]
        return Ports(
            plant.name,
            tuple(Signal(each.name, each.unit) for each in sensors),
            tuple(Signal(each.name, each.unit) for each in plant.inputs),
            tuple(low),
            tuple(high),
            plant.horizon.dt,
            plant.horizon.unit,
            tuple((each.name, each.preview) for each in plant.disturbances if each.preview),
            tuple(each.name for each in plant.inputs if each.initial is not None),
            tuple(Setting(p.name, p.unit, p.value, p.within) for p in plant.parameters),
            tuple(each.name for each in plant.inputs if each.manual),
        )

    @property
    def present(self) -> tuple[Signal, ...]:
        """The measurements, and then the parameters."""
        return (*self.measurements, *self.parameters)

    @property
    def readings(self) -> tuple[Signal, ...]:
        """The measurements, the parameters, and then each value of each preview."""
        units = {each.name: each.unit for each in self.measurements}
        ahead = (Signal(e, units[n]) for n, steps in self.previews for e in preview_names(n, steps))
        return (*self.present, *ahead)

    @property
    def radius(self) -> Array:
        """Half of each input's range."""
        return np.asarray(np.subtract(self.upper_bounds, self.lower_bounds) / 2)

    @routine
    def unscale(self, u: Array) -> Array:
        """Inputs between -1 and 1 in plant units; exactly on a bound where they are."""
        bounds = np.array([self.lower_bounds, self.upper_bounds])
        low, high = by_precision(bounds, self._single_bounds)
        inside: Array = (bounds.mean(axis=0) + self.radius * u).clip(low, high)
        return np.where(u <= -1, low, np.where(u >= 1, high, inside))

    @functools.cached_property
    def _single_bounds(self) -> Array:
        """The widest bounds in single precision that lie within the true ones."""
        bounds = np.array([self.lower_bounds, self.upper_bounds])
        with np.errstate(over="ignore"):
            rounded, inwards = bounds.astype("f"), np.array([[np.inf], [-np.inf]], "f")
        outside = (rounded - bounds) * np.sign(inwards) < 0
        return np.array(np.where(outside, np.nextafter(rounded, inwards), rounded), float)
