"""A plant's variables as symbols, and checks on the expressions that a user makes of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from ..base.errors import DCVError, unknown

Expression: TypeAlias = Any
"""A CasADi expression, or a number."""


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


@dataclass(frozen=True)
class Formula:
    """A traced function of the variables `names`. Unlike a lambda, it can be pickled."""

    names: tuple[str, ...]
    serialized: str = field(repr=False)

    def __call__(self, v: Symbols) -> Expression:
        return ca.Function.deserialize(self.serialized).call([v[name] for name in self.names])[0]


def column(what: str, value: Any, size: int | None = None) -> Expression:
    """`value` as a CasADi column, of that `size` if one is given."""
    try:
        if isinstance(value, np.ndarray) and value.size == max(value.shape, default=1):
            value = value.ravel().tolist()
        parts = [ca.SX(each) for each in (value if isinstance(value, list | tuple) else [value])]
    except (NotImplementedError, TypeError):
        parts = []
    expression = ca.vertcat(ca.SX(0, 1), *map(ca.vec, parts))
    found = expression.shape[0] * all(each.is_vector() for each in parts)
    if not found or size not in (None, found):
        wanted = "one number or expression" if size == 1 else f"a vector of {size or 'expressions'}"
        shown = f"has {found} entries" if found else f"is {' '.join(repr(value).split())[:80]}"
        raise DCVError(f"{what} {shown}; return {wanted}.")
    if _holds_nan(expression):
        raise DCVError(
            f"{what} holds a NaN. Check the constants in it, and keep symbols out of casadi.DM."
        )
    return ca.densify(expression)


def by_name(what: str, values: Any, sizes: Mapping[str, int]) -> Expression:
    """A dict with an expression for each name, or else all of them in order, as a column."""
    if isinstance(values, ca.SX | np.ndarray | list | tuple):
        return column(what, values, sum(sizes.values()))
    wanted = f"{what} must return a dict with the keys {list(sizes)}"
    if not isinstance(values, Mapping):
        raise DCVError(f"{wanted}, not a {type(values).__name__}.")
    if set(values) != set(sizes):
        missing = next((f" '{name}' is missing." for name in sizes if name not in values), "")
        raise DCVError(f"{wanted}, not {list(values)}.{missing}")
    return ca.vertcat(*(column(f"{what} of '{n}'", values[n], size) for n, size in sizes.items()))


class Relation(NamedTuple):
    """`amount` is at most zero where an inequality holds, and zero where an equality does."""

    name: str
    amount: Expression
    is_equality: bool
    place: int = 0
    tolerance: float | None = None


def relations(what: str, name: str, value: Any, *, equalities: bool) -> list[Relation]:
    """Each entry of a comparison, less those with an infinite limit."""
    vector = isinstance(value, ca.SX | np.ndarray | list | tuple)
    entries = ca.vertsplit(column(what, value)) if vector else [value]
    found = []
    for place, entry in enumerate(entries):
        is_equality = equalities and _is_operation(entry, ca.OP_EQ)
        if not (is_equality or _is_operation(entry, ca.OP_LE, ca.OP_LT)):
            raise DCVError(f"{what} must be an inequality on the variables, such as `v.T <= 80`.")
        if is_equality or not _is_unlimited(entry):
            own = f"{name}[{place}]" if len(entries) > 1 else name
            amount = column(what, entry.dep(0) - entry.dep(1), 1)
            found.append(Relation(own, amount, is_equality, place))
    return found


def _is_unlimited(relation: Expression) -> bool:
    return any(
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
