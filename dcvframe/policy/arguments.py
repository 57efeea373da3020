"""The measurements and inputs that a caller passes, in whichever container."""

import warnings
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, Mask
from ..base.errors import DCVError
from ..signals.ports import Signal

Values: TypeAlias = ArrayLike | Mapping[str, float]


def checked(what: str, values: Any, signals: tuple[Signal, ...]) -> Array:
    """One finite number for each signal, in their order."""
    return _numbers(what, values, [each.name for each in signals], optional=False)[0]


def readable(values: Any, signals: tuple[Signal, ...], *, bridged: bool) -> tuple[Array, Mask]:
    """The measurements, and which are present. Only if they are `bridged` may some be lost."""
    return _numbers("measurement", values, [each.name for each in signals], optional=bridged)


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


def _in_order(what: str, values: Any, names: list[str], *, optional: bool) -> Any:
    """Mappings, pandas objects, named tuples and structured arrays have labels."""
    if hasattr(values, "_asdict") and set(values._fields) & set(names):
        values = values._asdict()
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
