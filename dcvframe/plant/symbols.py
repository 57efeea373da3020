"""Turning a user's Python functions into CasADi expressions."""

import math
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca

from ..base.errors import DCVError, unknown

Expression: TypeAlias = Any
"""A CasADi scalar expression, or a number."""


class Symbols:
    """A plant's variables by name: `v.feed`, or `v["feed rate"]` for any other text."""

    def __init__(self, symbols: Mapping[str, Expression]) -> None:
        self.__symbols = dict(symbols)

    def __getitem__(self, name: str) -> Expression:
        if name not in self.__symbols:
            raise DCVError(unknown("variable", name, self.__symbols))
        return self.__symbols[name]

    def __getattr__(self, name: str) -> Expression:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


def trace(what: str, function: Callable[[Symbols], Any], symbols: Symbols) -> Any:
    """Call the user's `function` on symbols, and say where it went wrong if it does."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # CasADi's, on numpy.exp and the like
            return function(symbols)
    except DCVError as error:
        raise DCVError(f"in {what}: {error}") from error
    except Exception as error:
        line = traceback.extract_tb(error.__traceback__)[1:2]
        where = "".join(f" at line {frame.lineno}" for frame in line)
        raise DCVError(
            f"{what} raised {type(error).__name__}{where}: {_explained(error)}"
        ) from error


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
    return f"{reason}. It gets CasADi symbols: use casadi.exp and the like, not math or numpy."


def scalar(what: str, value: Any) -> Expression:
    """`value` as one CasADi expression."""
    try:
        expression = ca.SX(value)
    except (NotImplementedError, TypeError):
        expression = None
    if expression is None or expression.shape != (1, 1):
        raise DCVError(f"{what} is {value!r}; return one number or expression.")
    if _holds_nan(expression):
        raise DCVError(
            f"{what} holds a NaN. Functions from `math` turn symbols into NaN; "
            "use those of casadi, such as casadi.exp."
        )
    return ca.densify(expression)


def by_state(what: str, values: Any, names: Sequence[str]) -> Expression:
    """A dict of one expression for each state, as a column in the order of `names`."""
    if not isinstance(values, Mapping) or set(values) != set(names):
        found = list(values) if isinstance(values, Mapping) else f"a {type(values).__name__}"
        missing = [
            f" '{n}' is missing." for n in names if isinstance(values, Mapping) and n not in values
        ]
        raise DCVError(
            f"{what} must return a dict with the keys {list(names)}, not {found}."
            + "".join(missing[:1])
        )
    return ca.vertcat(*(scalar(f"{what} of '{name}'", values[name]) for name in names))


def violation(what: str, relation: Any) -> Expression:
    """The amount by which the inequality `relation` is broken: at most zero where it holds."""
    if not _is_operation(relation, ca.OP_LE, ca.OP_LT):
        raise DCVError(f"{what} must be an inequality on the variables, such as `v.T <= 80`.")
    return scalar(what, relation.dep(0) - relation.dep(1))


def violation_or_miss(what: str, relation: Any) -> tuple[Expression, bool]:
    """Like `violation`, but an equality is allowed too; the flag says whether it was one."""
    if _is_operation(relation, ca.OP_EQ):
        return scalar(what, relation.dep(0) - relation.dep(1)), True
    return violation(what, relation), False


def named(what: str, relations: Any) -> dict[str, Any]:
    """The user's constraints, checked to be a dict by name."""
    if not isinstance(relations, Mapping):
        raise DCVError(f'{what} must return a dict by name, such as {{"limit": v.T <= 80}}.')
    return dict(relations)


def _holds_nan(expression: Expression) -> bool:
    function = ca.Function("probe", ca.symvar(expression), [expression])
    return any(
        function.instruction_id(index) == ca.OP_CONST
        and math.isnan(function.instruction_constant(index))
        for index in range(function.n_instructions())
    )


def _is_operation(value: Any, *codes: int) -> bool:
    return isinstance(value, ca.SX) and value.is_scalar() and value.op() in codes
