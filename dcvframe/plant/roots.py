"""Square roots and other fractional powers, which have no value below zero."""

from collections.abc import Sequence

import casadi as ca

from .rewriting import operations, rewritten
from .symbols import Expression

POWERS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}


def root_exponent(code: int, operands: Sequence[Expression]) -> float | None:
    """The exponent, if the operation is a positive and fractional power."""
    if code == ca.OP_SQRT:
        return 0.5
    exponent = float(operands[1]) if code in POWERS and operands[1].is_constant() else 0.0
    return exponent if exponent > 0 and exponent % 1 else None


def with_roots_from(
    function: ca.Function, arguments: Sequence[Expression], lowest: float
) -> Expression:
    """Its output, in which the root of a number between `lowest` and zero is zero."""
    if not operations(function) & POWERS:
        return function(*arguments)

    def extended(code: int, operands: list[Expression]) -> Expression | None:
        if (exponent := root_exponent(code, operands)) is None:
            return None
        base = operands[0]
        return ca.if_else(ca.logic_and(lowest < base, base <= 0), 0, base**exponent)

    return rewritten(function, arguments, extended)
