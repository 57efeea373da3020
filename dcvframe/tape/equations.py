"""CasADi functions as plain lists of arithmetic, so that a stored policy holds no code."""

import functools
from collections.abc import Mapping
from typing import Any

import casadi as ca

from ..base.errors import DCVError

_UNARY = (
    "ASSIGN NEG EXP LOG SQRT SQ TWICE SIN COS TAN ASIN ACOS ATAN NOT FLOOR CEIL FABS SIGN ERF "
    "INV SINH COSH TANH ASINH ACOSH ATANH LOG1P EXPM1"
)
_BINARY = (
    "ADD SUB MUL DIV POW CONSTPOW LT LE EQ NE AND OR FMOD COPYSIGN IF_ELSE_ZERO FMIN FMAX "
    "ATAN2 HYPOT REMAINDER"
)
# Names are stored because CasADi's numbers for them may change.
_CODES = {name: getattr(ca, f"OP_{name}") for name in f"{_UNARY} {_BINARY}".split()}
_NAMES = {code: name for name, code in _CODES.items()}


class NotStorableError(DCVError):
    """An equation calls a function that is no list of arithmetic."""


@functools.lru_cache(maxsize=256)
def to_tape(function: ca.Function) -> dict[str, Any]:
    """A function of dense columns with one dense output, as JSON data.

    Each instruction is `[operation, target, *operands]`, and targets are registers. INPUT reads
    (argument, row), CONST a number given as text, and OUTPUT's target is a row of the result.
    """
    instructions = []
    for index in range(function.n_instructions()):
        code, operands = function.instruction_id(index), function.instruction_input(index)
        target = function.instruction_output(index)[-1]
        if code == ca.OP_CONST:
            instructions.append(["CONST", target, repr(function.instruction_constant(index))])
        elif code in (ca.OP_INPUT, ca.OP_OUTPUT):
            instructions.append(["INPUT" if code == ca.OP_INPUT else "OUTPUT", target, *operands])
        elif code in _NAMES:
            instructions.append([_NAMES[code], target, *operands])
        else:
            raise NotStorableError(
                "The plant's equations call a function that a policy cannot store, such as a "
                "very large table. Write it with elementary functions, or set window.forecast=0."
            )
    sizes = [function.size1_in(index) for index in range(function.n_in())]
    return {"arguments": sizes, "rows": function.size1_out(0), "instructions": instructions}


def from_tape(tape: Mapping[str, Any]) -> ca.Function:
    """The function that `to_tape` described."""
    arguments = [ca.SX.sym("argument", size) for size in tape["arguments"]]
    result = ca.SX.zeros(tape["rows"])
    registers = {}
    for operation, target, *operands in tape["instructions"]:
        if operation == "CONST":
            registers[target] = ca.SX(float(operands[0]))
        elif operation == "INPUT":
            registers[target] = arguments[operands[0]][operands[1]]
        elif operation == "OUTPUT":
            result[target] = registers[operands[0]]
        else:
            apply = ca.SX.unary if len(operands) == 1 else ca.SX.binary
            registers[target] = apply(_CODES[operation], *(registers[each] for each in operands))
    return ca.Function("tape", arguments, [result])


def is_storable(*functions: ca.Function) -> bool:
    """Whether a policy can hold these equations."""
    try:
        for function in functions:
            to_tape(function)
    except NotStorableError:
        return False
    return True


@functools.lru_cache(maxsize=256)
def with_jacobian(function: ca.Function, arguments: int) -> ca.Function:
    """Gives its value, and then row by row its Jacobian by so many of its first arguments."""
    symbols = function.sx_in()
    value = function(*symbols)
    jacobian = ca.jacobian(value, ca.vertcat(*symbols[:arguments]))
    both = ca.densify(ca.vertcat(value, ca.vec(jacobian.T)))
    return ca.Function("linearised", symbols, [both], {"cse": True})
