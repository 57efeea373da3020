"""Calling a user's function on symbols, and catching what would misread the plant."""

import contextlib
import re
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ..base.errors import DCVError
from .symbols import Symbols

_LIBRARIES = Path(ca.__file__).parent, Path(np.__file__).parent, Path(__file__).parents[1]
_PATCHING = threading.RLock()
_CONVERTED = (
    "turns a symbol into a number, which loses it. Use casadi.exp, casadi.sqrt, casadi.fmax and "
    "the like in place of `math`, float and max, and a list in place of a float array such as "
    "numpy.zeros or casadi.DM."
)


def trace(what: str, function: Callable[[Symbols], Any], symbols: Symbols) -> Any:
    """Call the user's `function` on symbols, and say where it went wrong if it does."""
    lost: list[str] = []
    try:
        with warnings.catch_warnings(), _watching_conversions(lost):
            warnings.simplefilter("ignore", FutureWarning)  # CasADi's, on numpy.exp and the like
            result = function(symbols)
    except DCVError as error:
        raise DCVError(f"in {what}: {error}") from error
    except Exception as error:
        if not lost:
            where = _users_line(traceback.extract_tb(error.__traceback__))
            reason = _explained(error)
            raise DCVError(f"{what} raised {type(error).__name__}{where}: {reason}") from error
    if lost:
        raise DCVError(f"{what}{lost[0]} {_CONVERTED}")
    return result


@contextlib.contextmanager
def _watching_conversions(places: list[str]) -> Iterator[None]:
    """CasADi gives NaN for a symbol, which `max`, a comparison or an `except` then hides."""

    def watched(original: Callable[..., Any]) -> Callable[..., Any]:
        def convert(*arguments: Any) -> Any:
            if any(isinstance(a, ca.SX) and not a.is_constant() for a in arguments):
                places.append(_users_line(traceback.extract_stack()))
            return original(*arguments)

        return convert

    with _PATCHING, contextlib.ExitStack() as stack:
        for owner, name in ((ca.SX, "__float__"), (ca.SX, "__int__"), (ca.DM, "__init__")):
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, watched(getattr(owner, name)))
        yield


def _users_line(frames: Iterable[traceback.FrameSummary]) -> str:
    own = [f for f in frames if not any(map(Path(f.filename).is_relative_to, _LIBRARIES))]
    return "".join(f" at line {f.lineno} of {Path(f.filename).name}" for f in own[-1:])


def _explained(error: Exception) -> str:
    reason = str(error).strip().rstrip(".")
    if "truth value" in reason:
        return (
            "a symbol is neither true nor false. In place of `if`, min or max, use "
            "casadi.if_else, casadi.fmin or casadi.fmax; write `a <= x <= b` as two constraints."
        )
    if "for ^" in reason:
        return f"{reason}. Write a power as x**2."
    if isinstance(error, NameError | KeyError | ZeroDivisionError):
        return f"{reason}."
    if (called := re.search(r"numpy\.(\w+)", reason)) and hasattr(ca, called[1]):
        return f"numpy.{called[1]} takes no symbols; use casadi.{called[1]}."
    first = reason.partition("\n")[0].rstrip(".")
    return f"{first}. It gets CasADi symbols: use casadi.exp and the like, not math or numpy."
