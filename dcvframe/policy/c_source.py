"""The runtime as one C source: generated macros, types and equations, then the files in `c/`."""

import functools
import importlib.resources
import math
from typing import get_args

import casadi as ca

from ..base.arrays import Record
from ..signals import observer
from ..signals.features import COVERED
from ..signals.scaling import LIMIT
from ..signals.tape import to_tape
from . import branches, least_change, plan, rollout, safety_filter, switching
from .c_model import model_data, sizes
from .c_single import EXACT, Build
from .guard import Guard
from .held_inputs import HeldInputs
from .law import HYSTERESIS, NEWTON_STEPS, Law
from .network import Activation
from .online_solver import Search, Status

_WITH_CONSTANTS = Search, branches, least_change, observer, plan, rollout, safety_filter, switching
# The constants that the C has in common with the NumPy step.
_SHARED = {
    **{"LIMIT": LIMIT, "COVERED": COVERED, "HYSTERESIS": HYSTERESIS, "NEWTON_STEPS": NEWTON_STEPS},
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


def runtime_source(law: Law, types: str, build: Build = EXACT) -> str:
    """All static functions up to `decide`. `types` defines `memory` and the work space's types."""
    model, (functions, files) = model_data(law, build), _parts(law)
    constants = sizes(law, build) | _SHARED | build.constants
    macros = "".join(f"#define {name} {value}\n" for name, value in constants.items())
    structs = [types, c_struct("network", model["h"]), c_struct("model", model)]
    equations = [_c_function(f"plant_{name}", each) for name, each in functions.items() if each]
    own = [c_file(f"{name}.c") for name in files]
    return build.code("\n".join([macros, *structs, c_file("common.c"), *equations, *own]))


def _parts(law: Law) -> tuple[dict[str, ca.Function | None], list[str]]:
    """The equations and the files that it needs, and no others, which a compiler would warn of."""
    features, guard = law.features, law.prediction
    functions = {
        "estimate": features.estimator if sizes(law)["N_Z"] else None,
        "forecast": features.forecast.with_slopes if features.forecast else None,
        "touch_up": law.touch_up,
        "ahead": law.rollout.advance if law.rollout else None,
    }
    search = ["direct"] if sizes(law)["DIRECT"] else ["newton", "search"]
    files = ["previews", "network", *(["branches"] if sizes(law)["N_BRANCHES"] else search)]
    if isinstance(guard, HeldInputs):
        functions |= {"advance": guard.advance, "rows": guard.rows}
        files += ["held_inputs"]
    if own := law.observer:
        functions |= {f"sloped_{name}": each for name, each in own.model.sloped.items()}
        functions |= {"sloped_sense": own.sloped_sense, "view": own.view if own.feeds else None}
        functions["resume"] = own.resume
        files += ["observer"]
    if own and isinstance(guard, Guard):
        functions |= {name: getattr(own.model, name) for name in own.model.sloped}
        functions |= {"rows": guard.rows, "sloped_rows": guard.sloped_rows}
        files += ["guard"]
        if guard.lookahead > 1:
            functions["view"] = own.view
            files += ["expectation", "plan"]
    return functions, [*files, "filter", *["switching"] * bool(law.switching), "step"]


def c_struct(name: str, members: Record, *more: str) -> str:
    """The type of a record, whose own records are networks, with `more` members."""
    lines = [
        f"    {'network' if each.dtype.names else 'double'} {member}"
        + "".join(f"[{size}]" for size in each.shape)
        for member in members.dtype.names or ()
        for each in [members[member]]
    ]
    lines += [f"    {each}" for each in more]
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
    count = 1 + max((each[1] for each in tape["instructions"] if each[0] != "OUTPUT"), default=0)
    body = "".join(f"    {line}\n" for line in [f"double r[{count}];", "(void)r;", *lines])
    return f"static void {name}({parameters}double *out)\n{{\n{body}}}\n"
