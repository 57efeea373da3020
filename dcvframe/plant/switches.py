"""Equations that switch, such as a set point that steps when a clock state reaches a value."""

import casadi as ca

from .rewriting import operations, rewritten
from .symbols import Expression

_ROUNDING = 1e-10
_COMPARISONS = (ca.OP_LT, ca.OP_LE)
_SWITCHES = {*_COMPARISONS, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_FMOD, ca.OP_REMAINDER}


def has_switch(function: ca.Function) -> bool:
    return bool(operations(function) & _SWITCHES)


def with_firm_thresholds(function: ca.Function) -> ca.Function:
    """In its comparisons, a value within rounding of a constant counts as equal to it.

    A clock that should read 2.5 may be off in its last digit, and differently so in the solver
    and in the simulation. They would then switch a whole step apart.
    """
    if not operations(function) & set(_COMPARISONS):
        return function

    def firm(code: int, operands: list[Expression]) -> Expression | None:
        if code not in _COMPARISONS:
            return None
        slack = _ROUNDING if code == ca.OP_LE else -_ROUNDING
        return ca.SX.binary(code, *_shifted(operands[0], operands[1], slack))

    arguments = function.sx_in()
    return ca.Function(function.name(), arguments, [rewritten(function, arguments, firm)])


def _shifted(left: Expression, right: Expression, slack: float) -> list[Expression]:
    if right.is_constant():
        return [left, right * (1 + slack * ca.sign(right))]
    return [left * (1 - slack * ca.sign(left)) if left.is_constant() else left, right]
