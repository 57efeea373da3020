"""The runtime as one C source: sizes and the plant's equations, then the files in `c/`."""

import functools
import importlib.resources
import math

import casadi as ca

from ..signals.tape import to_tape
from .c_model import sizes
from .law import Law

_FILES = ("model.c", "network.c", "newton.c", "search.c", "filter.c", "step.c")
# The other operations are functions of the same name in libm.
_EXPRESSIONS = {
    "ASSIGN": "{0}",
    "NEG": "-{0}",
    "SQ": "{0} * {0}",
    "TWICE": "2 * {0}",
    "INV": "1 / {0}",
    "NOT": "{0} == 0",
    "SIGN": "{0} < 0 ? -1 : {0} > 0 ? 1 : {0}",
    "ADD": "{0} + {1}",
    "SUB": "{0} - {1}",
    "MUL": "{0} * {1}",
    "DIV": "{0} / {1}",
    "CONSTPOW": "pow({0}, {1})",
    "LT": "{0} < {1}",
    "LE": "{0} <= {1}",
    "EQ": "{0} == {1}",
    "NE": "{0} != {1}",
    "AND": "{0} != 0 && {1} != 0",
    "OR": "{0} != 0 || {1} != 0",
    "IF_ELSE_ZERO": "{0} != 0 ? {1} : 0",
}


@functools.cache
def c_file(name: str) -> str:
    return importlib.resources.files(__package__).joinpath("c", name).read_text("utf-8")


def runtime_source(law: Law, memory: str) -> str:
    """All static functions up to `decide`. `memory` is C that defines the type of that name."""
    functions = {}
    if law.features.forecast:
        functions["plant_forecast"] = law.features.forecast.with_slopes
    if law.safety and (prediction := law.safety.prediction):
        functions |= {"plant_advance": prediction.advance, "plant_rows": prediction.rows}
    macros = "".join(f"#define {name} {int(size)}\n" for name, size in sizes(law).items())
    equations = [_c_function(name, function) for name, function in functions.items()]
    return "\n".join([macros, memory, c_file(_FILES[0]), *equations, *map(c_file, _FILES[1:])])


def c_number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def _c_function(name: str, function: ca.Function) -> str:
    """Only numbers and known operations get into the code, whatever a stored policy holds."""
    tape = to_tape(function)
    arguments = range(len(tape["arguments"]))
    lines = [" ".join(f"(void)in{index};" for index in arguments)]
    for operation, target, *operands in tape["instructions"]:
        registers = [f"r[{each}]" for each in operands]
        if operation == "CONST":
            value = c_number(float(operands[0]))
        elif operation == "INPUT":
            value = f"in{operands[0]}[{operands[1]}]"
        elif operation in _EXPRESSIONS:
            value = _EXPRESSIONS[operation].format(*registers)
        elif operation == "OUTPUT":
            value = registers[0]
        else:
            value = f"{operation.lower()}({', '.join(registers)})"
        lines.append(f"{'out' if operation == 'OUTPUT' else 'r'}[{target}] = {value};")
    parameters = "".join(f"const double *in{index}, " for index in arguments)
    body = "".join(f"    {line}\n" for line in [f"double r[{max(1, function.sz_w())}];", *lines])
    return f"static void {name}({parameters}double *out)\n{{\n{body}}}\n"
