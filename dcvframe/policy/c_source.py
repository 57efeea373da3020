"""The runtime as one C source: generated macros, types and equations, then the files in `c/`."""

import functools
import importlib.resources
import math
from typing import get_args

import casadi as ca

from ..base.arrays import Record
from ..signals.features import COVERED
from ..signals.scaling import LIMIT
from ..signals.tape import to_tape
from . import branches, rollout, safety_filter
from .c_model import model_data, sizes
from .law import HYSTERESIS, Law
from .network import Activation
from .online_solver import Search, Status

_WITH_CONSTANTS = Search, branches, rollout, safety_filter
# The constants that the C has in common with the NumPy step.
_SHARED = {
    **{"LIMIT": LIMIT, "COVERED": COVERED, "HYSTERESIS": HYSTERESIS},
    **{
        n: v
        for each in _WITH_CONSTANTS
        for n, v in vars(each).items()
        if n.isupper() and type(v) is not bool
    },
    **{status.name: status.value for status in Status},
    **{name.upper(): number for number, name in enumerate(get_args(Activation))},
}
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
    features, model = law.features, model_data(law)
    functions = {"plant_estimate": features.estimator} if sizes(law)["N_Z"] else {}
    if features.forecast:
        functions["plant_forecast"] = features.forecast.with_slopes
    if law.rollout:
        functions["plant_ahead"] = law.rollout.advance
    if law.prediction:
        functions |= {"plant_advance": law.prediction.advance, "plant_rows": law.prediction.rows}
    macros = "".join(f"#define {name} {value}\n" for name, value in (sizes(law) | _SHARED).items())
    types = [memory, c_struct("network", model["h"]), c_struct("model", model)]
    equations = [_c_function(name, function) for name, function in functions.items()]
    roots = ["branches.c"] if isinstance(law.dcv, branches.BranchDCV) else ["newton.c", "search.c"]
    files = map(c_file, ["network.c", *roots, "filter.c", "step.c"])
    return "\n".join([macros, *types, c_file("common.c"), *equations, *files])


def c_struct(name: str, members: Record) -> str:
    """The type of a record, whose own records are networks."""
    lines = [
        f"    {'network' if each.dtype.names else 'double'} {member}"
        + "".join(f"[{size}]" for size in each.shape)
        for member in members.dtype.names or ()
        for each in [members[member]]
    ]
    return "typedef struct {\n" + "".join(f"{line};\n" for line in lines) + f"}} {name};\n"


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
