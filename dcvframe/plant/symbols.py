"""A plant's variables as symbols, and checks on the expressions that a user makes of them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ..base.errors import DCVError, unknown

Expression: TypeAlias = Any
"""A CasADi scalar expression, or a number."""


class Symbols:
    """A plant's variables by name: `v.feed`, or `v["feed rate"]` for any other text.

    `refused` says, for declared names that cannot be used here, why not.
    """

    def __init__(
        self, symbols: Mapping[str, Expression], refused: Mapping[str, str] | None = None
    ) -> None:
        self.__symbols, self.__refused = dict(symbols), dict(refused or {})

    def __getitem__(self, name: str) -> Expression:
        if name not in self.__symbols:
            raise DCVError(self.__refused.get(name) or unknown("variable", name, self.__symbols))
        return self.__symbols[name]

    def __getattr__(self, name: str) -> Expression:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


def scalar(what: str, value: Any) -> Expression:
    """`value` as one CasADi expression."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    try:
        expression = ca.SX(value)
    except (NotImplementedError, TypeError):
        expression = None
    if expression is None or expression.shape != (1, 1):
        raise DCVError(f"{what} is {value!r}; return one number or expression.")
    if _holds_nan(expression):
        raise DCVError(
            f"{what} holds a NaN. Check the constants in it, and keep symbols out of casadi.DM."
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
    """The user's constraints, checked to be a dict by name, less those with an infinite limit."""
    if not isinstance(relations, Mapping):
        raise DCVError(f'{what} must return a dict by name, such as {{"limit": v.T <= 80}}.')
    return {name: each for name, each in relations.items() if not _is_unlimited(each)}


def _is_unlimited(relation: Any) -> bool:
    return _is_operation(relation, ca.OP_LE, ca.OP_LT) and any(
        relation.dep(side).is_constant() and float(relation.dep(side)) == limit
        for side, limit in enumerate((-math.inf, math.inf))
    )


def _holds_nan(expression: Expression) -> bool:
    function = ca.Function("probe", ca.symvar(expression), [expression])
    return any(
        function.instruction_id(index) == ca.OP_CONST
        and math.isnan(function.instruction_constant(index))
        for index in range(function.n_instructions())
    )


def _is_operation(value: Any, *codes: int) -> bool:
    return isinstance(value, ca.SX) and value.is_scalar() and value.op() in codes
