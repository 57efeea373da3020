"""Each operation of a tape in C and in Python, with its partial derivatives.

The equations' operations need none: CasADi differentiates an equation as a whole.
"""

from typing import NamedTuple


class Operation(NamedTuple):
    """Templates, in which {0} is the first operand. `partials` is in C, with "" for none."""

    c: str
    python: str
    partials: tuple[str, ...] = ()


def _infix(sign: str, *partials: str) -> Operation:
    return Operation(f"({{0}} {sign} {{1}})", f"({{0}} {sign} {{1}})", partials)


def _test(c: str, python: str = "") -> Operation:
    return Operation(f"({c})", f"int({python or c})")


def _libm(name: str, *partials: str, operands: str = "{0}", python: str = "") -> Operation:
    return Operation(f"MATH({name})({operands})", f"{python or f'np.{name}'}({operands})", partials)


_BOTH = "{0}, {1}"
_OF_ONE = "tan asin acos atan floor ceil rint sinh cosh tanh asinh acosh atanh"
OPERATIONS = {
    "INF": Operation("INFINITY", "np.inf"),
    "NAN": Operation("NAN", "np.nan"),
    "SINGLE": Operation("SINGLE", "0"),
    "INT": Operation("((int){0})", "int({0})"),
    "REAL": Operation("((real){0})", "float({0})"),
    "HELD": Operation("{0}", "{0}"),
    "ASSIGN": Operation("{0}", "{0}"),
    "ADD": _infix("+", "1", "1"),
    "SUB": _infix("-", "1", "-1"),
    "MUL": _infix("*", "{1}", "{0}"),
    "DIV": Operation("({0} / {1})", "({0} / real({1}))", ("1 / (real){1}", "-{0} / {1} / {1}")),
    "QUOTIENT": Operation("({0} / {1})", "({0} // {1})"),
    "MODULO": _infix("%"),
    "NEG": Operation("(-{0})", "(-{0})", ("-1",)),
    "SQ": Operation("({0} * {0})", "({0} * {0})", ("2 * {0}",)),
    "TWICE": Operation("(2 * {0})", "(2 * {0})"),
    "INV": Operation("(1 / {0})", "(1 / real({0}))"),
    "SIGN": Operation("({0} < 0 ? -1 : {0} > 0 ? 1 : {0})", "np.sign({0})"),
    "LT": _test("{0} < {1}"),
    "LE": _test("{0} <= {1}"),
    "EQ": _test("{0} == {1}"),
    "NE": _test("{0} != {1}"),
    "NOT": _test("{0} == 0"),
    "AND": _test("{0} != 0 && {1} != 0", "{0} != 0 and {1} != 0"),
    "OR": _test("{0} != 0 || {1} != 0", "{0} != 0 or {1} != 0"),
    "FINITE": _test("isfinite((real){0}) != 0", "math.isfinite({0})"),
    "ISNAN": _test("isnan((real){0}) != 0", "math.isnan({0})"),
    "WHERE": Operation("({0} ? {1} : {2})", "({1} if {0} else {2})", ("", "{0} != 0", "{0} == 0")),
    "IF_ELSE_ZERO": Operation("({0} != 0 ? {1} : 0)", "({1} if {0} != 0 else 0.0)"),
    # These two pass on a NaN in the first operand, where FMIN and FMAX drop one.
    "MIN": Operation("smaller({0}, {1})", "min({0}, {1})", ("{0} <= {1}", "{0} > {1}")),
    "MAX": Operation("larger({0}, {1})", "max({0}, {1})", ("{0} >= {1}", "{0} < {1}")),
    "FMIN": _libm("fmin", "!({0} > {1})", "{0} > {1}", operands=_BOTH),
    "FMAX": _libm("fmax", "!({0} < {1})", "{0} < {1}", operands=_BOTH),
    "QUICK_TANH": Operation(
        "quick_tanh({0})", "np.tanh({0})", ("1 - quick_tanh({0}) * quick_tanh({0})",)
    ),
    "FABS": _libm("fabs", "({0} > 0) - ({0} < 0)"),
    "SQRT": _libm("sqrt", "0.5 / sqrt({0})"),
    "SIN": _libm("sin", "cos({0})"),
    "COS": _libm("cos", "-sin({0})"),
    "EXP": _libm("exp", "exp({0})"),
    "EXPM1": _libm("expm1", "exp({0})"),
    "LOG": _libm("log", "1 / {0}"),
    "LOG1P": _libm("log1p", "1 / (1 + {0})"),
    "POW": _libm("pow", "{1} * pow({0}, {1} - 1)", "log({0}) * pow({0}, {1})", operands=_BOTH),
    "CONSTPOW": _libm("pow", operands=_BOTH),
    "ERF": _libm("erf", python="math.erf"),
    "REMAINDER": _libm("remainder", operands=_BOTH, python="remainder"),
    **{name.upper(): _libm(name) for name in _OF_ONE.split()},
    **{n.upper(): _libm(n, operands=_BOTH) for n in ("fmod", "copysign", "atan2", "hypot")},
}
