"""Declarations with a `size`, taken apart into one declaration for each entry."""

import itertools
import re
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from ..base.errors import DCVError
from .variables import (
    Algebraic,
    Disturbance,
    Drift,
    Input,
    Measurement,
    Normal,
    Profiles,
    State,
    Steps,
)

_Declared = TypeVar("_Declared", State, Input, Disturbance, Algebraic, Measurement)
_RANGES = ("initial", "bounds", "values", "bias", "every", "gain", "preview_error")
_ENTRY = re.compile(r"(.*)\[(\d+)\]", re.DOTALL)


def entries(declarations: Iterable[_Declared]) -> tuple[_Declared, ...]:
    """Named x[0], x[1] and so on. A declaration with no size stays as it is."""
    found = []
    for each in declarations:
        for place in range(each.size or 0):
            own = _entry(each, each.name, place, each.size or 0)
            found.append(replace(own, name=f"{each.name}[{place}]", size=None))
        found += [each] * (each.size is None)
    return tuple(found)


def strays(declarations: Sequence[Any]) -> set[str]:
    """The names that look like an entry of a vector beside them, but are declared apart from it."""
    vectors = {each.name for each in declarations if each.size}
    return {each.name for each in declarations if (vector_of(each.name) or ("",))[0] in vectors}


def vector_sizes(
    names: Sequence[str], strays: set[str], apart: Container[str] = ()
) -> dict[str, int]:
    """Joins x[0], x[1] and so on into the vector x, unless one of them is to stay `apart`."""
    vectors = {name: "" if name in strays else (vector_of(name) or ("",))[0] for name in names}
    counts, sizes = Counter(vectors.values()), dict[str, int]()
    for vector, run in itertools.groupby(names, vectors.__getitem__):
        own = list(run)
        whole = own == [f"{vector}[{place}]" for place in range(counts[vector])]
        joined = whole and vector not in vectors and not any(name in apart for name in own)
        sizes |= {vector: len(own)} if joined else dict.fromkeys(own, 1)
    return sizes


def preview_names(name: str, steps: int) -> list[str]:
    return [f"{name}[+{lead}]" for lead in range(1, steps + 1)]


def vector_of(name: str) -> tuple[str, int] | None:
    """The vector's name and the place in it, if this names an entry."""
    match = _ENTRY.fullmatch(name)
    return (match[1], int(match[2])) if match else None


def meant(name: str, names: Iterable[str]) -> list[str]:
    """The entries among `names` if `name` is a vector's, and otherwise that name alone."""
    known = list(names)
    own = [each for each in known if (vector_of(each) or ("",))[0] == name]
    return own if own and name not in known else [name]


def _entry(whole: Any, name: str, place: int, size: int) -> Any:
    def one(what: str, value: Any) -> Any:
        if isinstance(value, tuple) and len(value) != size:
            raise DCVError(
                f"`{what}` of '{name}' has {len(value)} entries; give one number for all, or "
                f"{size}, one for each entry."
            )
        return value[place] if isinstance(value, tuple) else value

    own = {}
    for what in (each.name for each in fields(whole)):
        value = getattr(whole, what)
        is_two = isinstance(value, tuple) and len(value) == 2
        is_range = what in _RANGES and is_two
        # Two rates are one for each of two entries, unless the first is a fall.
        is_range |= what == "rate" and is_two and _is_fall(value[0])
        if isinstance(whole, Input) and what in ("lag", "delay") and is_two:
            is_range = size != 2 or isinstance(value[0], tuple)  # else there is one for each entry
        if isinstance(value, Normal | Drift | Steps):
            own[what] = _entry(value, name, place, size)
        elif isinstance(value, Profiles):
            own[what] = _profiles_entry(value, name, place, size)
        elif isinstance(whole, Input) and what in ("values", "initial"):
            own[what] = value if what == "values" else one(what, value)
        elif is_range and (what != "every" or isinstance(whole, Steps)):
            own[what] = one(what, value[0]), one(what, value[1])
        else:
            own[what] = one(what, value)
    return replace(whole, **own)


def _is_fall(rate: Any) -> bool:
    entries = rate if isinstance(rate, tuple) else [rate]
    return all(isinstance(each, int | float) and each <= 0 for each in entries)


def _profiles_entry(profiles: Profiles, name: str, place: int, size: int) -> Profiles:
    if profiles.is_file:
        return replace(profiles, column=profiles.column and f"{profiles.column}[{place}]")
    source = np.array(profiles.source, object)
    if size > 1 and (source.ndim < 2 or source.shape[-1] != size):
        raise DCVError(
            f"the profiles of '{name}' have the shape {source.shape}; give (steps, {size}) or "
            f"(profiles, steps, {size})."
        )
    return replace(profiles, source=source[..., place] if size > 1 else source)
