"""The measurements and inputs that a caller passes, in whichever container."""

import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Real
from operator import length_hint
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, Mask
from ..base.errors import DCVError, unknown
from ..plant.vectors import meant
from ..signals.ports import Ports, Signal

Values: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
Previews: TypeAlias = Mapping[str, ArrayLike]
Held: TypeAlias = Mapping[str, float | tuple[float, float]]


class PreviewReader:
    """Writes the previews of a step `into` an array, with NaN for those that are not given."""

    def __init__(self, ports: Ports, into: Array) -> None:
        self._into, self._count = into, len(ports.present)
        self._names = [each.name for each in ports.readings[self._count :]]
        ends = itertools.accumulate(steps for _, steps in ports.previews)
        self._parts = {
            n: into[e - steps : e] for (n, steps), e in zip(ports.previews, ends, strict=True)
        }

    def __call__(self, y: Any, preview: Previews | None) -> Any:
        """The measurements in y, after which it may have previews too."""
        into = self._into
        into.fill(np.nan)
        if hasattr(y, "keys") and (given := set(self._names).intersection(y.keys())):
            into[:] = [y[name] if name in given else np.nan for name in self._names]
            y = {name: y[name] for name in y.keys() if name not in given}  # noqa: SIM118
        elif len(into) and length_hint(y) == self._count + len(into) and not hasattr(y, "keys"):
            y, into[:] = y[: self._count], np.ma.filled(y[self._count :], np.nan)
        elif preview is None:
            return y
        if preview is not None:
            if not hasattr(preview, "items"):
                raise DCVError('Pass the preview by name, as in preview={"price": [0.2, 0.3]}.')
            for name, values in preview.items():
                self._write(name, values)
        if not {math.inf, -math.inf}.isdisjoint(into.tolist()):
            raise DCVError("A preview is infinite; pass finite numbers.")
        return y

    def _write(self, name: str, values: Any) -> None:
        if not self._parts:
            raise DCVError("This policy takes no preview; declare one with Disturbance(preview=8).")
        own = [name] if name in self._parts else meant(name, self._parts)
        if own[0] not in self._parts:
            raise DCVError(unknown("preview", name, self._parts))
        try:
            table = np.asarray(values, float).reshape(len(values), len(own))
            usable = not math.isnan(sum(table.ravel().tolist()))
        except (TypeError, ValueError):
            usable = False
        if not usable:
            each = "a finite number" if len(own) == 1 else f"a row of {len(own)} finite numbers"
            raise DCVError(f"The preview of '{name}' must list {each} for each of the next steps.")
        for column, entry in enumerate(own):
            part = self._parts[entry]
            part[: len(table)] = table[: len(part), column]


def settings(values: Mapping[str, Any], ports: Ports) -> dict[str, float]:
    """New values of parameters, checked."""
    ranges = {each.name: each.within for each in ports.parameters}
    if values and not ranges:
        raise DCVError(
            'This policy has no parameters; declare Parameter("name", 1, within=(0, 2)).'
        )
    for name, value in values.items():
        if name not in ranges:
            raise DCVError(unknown("parameter", name, ranges))
        if not (isinstance(value, Real) and ranges[name][0] <= float(value) <= ranges[name][1]):
            raise DCVError(
                f"The parameter '{name}' cannot be {value!r}; give a number within {ranges[name]}, "
                "or design the policy for a wider range."
            )
    return {name: float(value) for name, value in values.items()}


def held_ranges(held: Held, ports: Ports) -> Array:
    """The least and the most of each input, within its bounds; NaN for one that is free."""
    names, found = [each.name for each in ports.inputs], np.full((2, len(ports.inputs)), np.nan)
    if not hasattr(held, "items"):
        raise DCVError(
            f"Pass `held` by name, as in held={{{names[0]!r}: {ports.lower_bounds[0]}}}."
        )
    for given in held.items():
        for name, value in _entries("held input", *given, names):
            if name not in names:
                raise DCVError(unknown("input", name, names))
            try:
                low, high = np.broadcast_to(np.array(value, float), 2)
            except (TypeError, ValueError):
                low = high = math.nan
            if not low <= high:
                raise DCVError(f"'{name}' is held at {value!r}; give a number, or (low, high).")
            found[:, names.index(name)] = low, high
    return found.clip(ports.lower_bounds, ports.upper_bounds)


class LabelReader:
    """Reads values by name or in order, and warns once of each label that it has no use for."""

    def __init__(self) -> None:
        self._warned: set[Any] = set()

    def checked(self, what: str, values: Any, signals: tuple[Signal, ...]) -> Array:
        """One finite number for each signal, in their order."""
        return _numbers(what, values, [each.name for each in signals], optional=False)[0]

    def readable(
        self, values: Any, signals: tuple[Signal, ...], *, bridged: bool
    ) -> tuple[Array, Mask]:
        """The measurements, and which are present. Only if they are `bridged` may some be lost."""
        names = [each.name for each in signals]
        found = _numbers("measurement", values, names, optional=bridged)
        labels = list(values.keys()) if hasattr(values, "keys") else []
        others = [each for each in labels if meant(str(each), names)[0] not in names]
        if len(others) < len(labels) and (new := [n for n in others if n not in self._warned]):
            self._warned.update(new)
            warnings.warn(
                f"The policy has no measurement or parameter called {', '.join(map(repr, new))}, "
                "so that has no effect. To change a limit at run time, declare it as a Parameter.",
                stacklevel=4,
            )
        return found


def _numbers(what: str, values: Any, names: list[str], *, optional: bool) -> tuple[Array, Mask]:
    ordered = _in_order(what, values, names, optional=optional)
    try:
        parts = ordered if isinstance(ordered, list | tuple) else [ordered]
        numbers, masks = zip(*map(_unmasked, parts), strict=True)
        array, lost = np.concatenate(numbers), np.concatenate(masks)
    except (TypeError, ValueError, OverflowError):
        array = lost = np.empty(0)
    if array.size != len(names) or array.size != max(array.shape):
        raise DCVError(f"Pass one number for each {what} ({', '.join(names)}), not {values!r}.")
    array, lost = array.ravel(), lost.ravel()
    for name, value, masked in zip(names, array, lost, strict=True):
        if (masked and not optional) or not np.isfinite(value):
            state = "nan or masked" if masked or np.isnan(value) else value
            if optional:
                raise DCVError(
                    f"The {what} '{name}' is {value}; mask it or leave it out if it is lost."
                )
            raise DCVError(f"The {what} '{name}' is {state}; pass a finite number.")
    return array, ~lost


def _unmasked(values: Any) -> tuple[Array, Mask]:
    if hasattr(values, "filled"):
        masked: Any = np.ma.array(values, float, ndmin=1)
        return masked.filled(0), np.ma.getmaskarray(masked)
    array = np.array(values, float, ndmin=1)
    return array, np.zeros(array.shape, bool)


def _entries(what: str, name: Any, value: Any, names: list[str]) -> Iterable[tuple[Any, Any]]:
    """A vector may be given whole."""
    if name in names or (own := meant(name, names)) == [name]:
        return [(name, value)]
    if np.size(value) != len(own):
        raise DCVError(
            f"The {what} '{name}' has {len(own)} entries; pass that many, not {value!r}."
        )
    return zip(own, np.ma.ravel(value), strict=True)


def _in_order(what: str, values: Any, names: list[str], *, optional: bool) -> Any:
    """Mappings, pandas objects, named tuples and structured arrays have labels."""
    if hasattr(values, "_asdict") and set(values._fields) & set(names):
        values = values._asdict()
    if isinstance(values, Mapping):
        values = dict(pair for each in values.items() for pair in _entries(what, *each, names))
    fields = getattr(getattr(values, "dtype", None), "names", None)
    labels = list(fields or (values.keys() if hasattr(values, "keys") else ()))
    if isinstance(values, Mapping) or set(labels) & set(names):
        others = {str(each).lower() for each in labels if each not in names}
        for name in (each for each in names if labels.count(each) != 1):
            # A reading under a wrong name must not pass for a lost one.
            misspelt = len(others) == len(labels) > 0 or get_close_matches(
                name.lower(), others, 1, 0.75
            )
            if name in labels or misspelt or not optional:
                raise DCVError(f"The {what} '{name}' must be once among the labels {labels}.")
        return [values[name] if name in labels else np.ma.masked for name in names]
    if any(isinstance(each, str) for each in labels):
        message = f"The labels {labels} name no {what}, so they are read in the order {names}."
        warnings.warn(message, stacklevel=6)
    return values
