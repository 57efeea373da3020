"""Equations that switch, such as a set point that steps when a clock state reaches a value."""

import casadi as ca

from .symbols import Expression

_ROUNDING = 1e-10
_COMPARISONS = (ca.OP_LT, ca.OP_LE)
_SWITCHES = {*_COMPARISONS, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_FMOD, ca.OP_REMAINDER}


def has_switch(function: ca.Function) -> bool:
    return bool(_operations(function) & _SWITCHES)


def with_firm_thresholds(function: ca.Function) -> ca.Function:
    """In its comparisons, a value within rounding of a constant counts as equal to it.

    A clock that should read 2.5 may be off in its last digit, and differently so in the solver
    and in the simulation. They would then switch a whole step apart.
    """
    operations = _operations(function)
    if ca.OP_CALL in operations or not operations & set(_COMPARISONS):
        return function
    arguments, result = function.sx_in(), ca.SX(function.sparsity_out(0))
    registers: dict[int, Expression] = {}
    for index in range(function.n_instructions()):
        code, sources = function.instruction_id(index), function.instruction_input(index)
        target = function.instruction_output(index)[-1]
        if code == ca.OP_CONST:
            registers[target] = ca.SX(function.instruction_constant(index))
        elif code == ca.OP_INPUT:
            registers[target] = arguments[sources[0]][sources[1]]
        elif code == ca.OP_OUTPUT:
            result.nz[target] = registers[sources[0]]
        else:
            operands = [registers[each] for each in sources]
            if code in _COMPARISONS:
                slack = _ROUNDING if code == ca.OP_LE else -_ROUNDING
                operands = _shifted(operands[0], operands[1], slack)
            registers[target] = (ca.SX.unary if len(sources) == 1 else ca.SX.binary)(
                code, *operands
            )
    return ca.Function(function.name(), arguments, [result])


def _shifted(left: Expression, right: Expression, slack: float) -> list[Expression]:
    if right.is_constant():
        return [left, right * (1 + slack * ca.sign(right))]
    return [left * (1 - slack * ca.sign(left)) if left.is_constant() else left, right]


def _operations(function: ca.Function) -> set[int]:
    return {function.instruction_id(index) for index in range(function.n_instructions())}
