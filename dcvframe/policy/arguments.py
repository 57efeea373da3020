"""The measurements and inputs that a caller passes, in whichever container."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.errors import DCVError
from ..signals.ports import Signal

Values: TypeAlias = ArrayLike | Mapping[str, float]


def checked(what: str, values: Any, signals: tuple[Signal, ...]) -> Array:
    """One finite number for each signal, in their order."""
    names = [signal.name for signal in signals]
    ordered = _in_order(what, values, names)
    try:
        listed = isinstance(ordered, list | tuple)
        array = np.array(
            [*map(_unmasked, ordered)] if listed else _unmasked(ordered), float, ndmin=1
        )
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.size != len(names) or array.size != max(array.shape):
        raise DCVError(f"Pass one number for each {what} ({', '.join(names)}), not {values!r}.")
    array = array.ravel()
    if not np.isfinite(array).all():
        row = int(np.argmin(np.isfinite(array)))
        state = "nan or masked" if np.isnan(array[row]) else array[row]
        raise DCVError(f"The {what} '{names[row]}' is {state}; pass a finite number.")
    return array


def _unmasked(values: Any) -> Any:
    return values.astype(float).filled(np.nan) if hasattr(values, "filled") else values


def _in_order(what: str, values: Any, names: list[str]) -> Any:
    """Mappings, pandas objects, named tuples and structured arrays have labels."""
    if hasattr(values, "_asdict") and set(values._fields) & set(names):
        values = values._asdict()
    fields = getattr(getattr(values, "dtype", None), "names", None)
    labels = list(fields or (values.keys() if hasattr(values, "keys") else ()))
    if isinstance(values, Mapping) or set(labels) & set(names):
        for name in names:
            if labels.count(name) != 1:
                raise DCVError(f"The {what} '{name}' must be once among the labels {labels}.")
        return [values[name] for name in names]
    if any(isinstance(each, str) for each in labels):
        message = f"The labels {labels} name no {what}, so they are read in the order {names}."
        warnings.warn(message, stacklevel=4)
    return values
