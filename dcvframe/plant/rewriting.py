"""Building a function's expression again, with some of its operations replaced."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import casadi as ca

from .symbols import Expression

Rule: TypeAlias = Callable[[int, list[Expression]], Expression | None]
CallRule: TypeAlias = Callable[[ca.Function, Expression], Expression | None]


def operations(function: ca.Function) -> set[int]:
    return {function.instruction_id(index) for index in range(function.n_instructions())}


def rewritten(
    function: ca.Function,
    arguments: Sequence[Expression],
    rule: Rule = lambda code, operands: None,
    calls: CallRule = lambda called, operands: None,
) -> Expression:
    """Its one output. The rules see each operation in turn, and keep it by giving None."""
    result, nodes = ca.SX(function.sparsity_out(0)), function.instructions_sx()
    registers: dict[int, Expression] = {}
    for index in range(function.n_instructions()):
        code, sources = function.instruction_id(index), function.instruction_input(index)
        targets = function.instruction_output(index)
        if code == ca.OP_CONST:
            registers[targets[0]] = ca.SX(function.instruction_constant(index))
        elif code == ca.OP_INPUT:
            registers[targets[0]] = arguments[sources[0]][sources[1]]
        elif code == ca.OP_OUTPUT:
            result.nz[targets[1]] = registers[sources[0]]
        elif code == ca.OP_CALL:
            called, flat = nodes[index].which_function(), ca.vertcat(*map(registers.get, sources))
            values = _called(called, flat) if (new := calls(called, flat)) is None else new
            registers.update(zip(targets, values.nonzeros(), strict=True))
        else:
            operands = [registers[each] for each in sources]
            if (new := rule(code, operands)) is None:
                new = (ca.SX.unary if len(sources) == 1 else ca.SX.binary)(code, *operands)
            registers[targets[0]] = new
    return result


def _called(function: ca.Function, nonzeros: Expression) -> Expression:
    arguments, used = [], 0
    for pattern in map(function.sparsity_in, range(function.n_in())):
        arguments.append(ca.SX(pattern, nonzeros[used : used + pattern.nnz(), :]))
        used += pattern.nnz()
    return ca.vertcat(*(entry for each in function.call(arguments) for entry in each.nonzeros()))
