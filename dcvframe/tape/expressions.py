"""Python's own operators and functions for traced values, where no class can overload them."""

import ast
import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arithmetic import apply, truth
from .tape import Node
from .values import Value, lifted, variable
from .writer import writer


class Range(NamedTuple):
    """The expressions of a loop."""

    start: Node
    stop: Node
    step: int


def evaluated(expression: ast.expr, names: dict[str, Any]) -> Any:
    """An expression of a routine's own source."""
    return eval(_compiled(expression), names)


def is_numeric(value: Any) -> bool:
    return isinstance(value, Value | np.ndarray | np.generic | int | float)


def truth_of(value: Any) -> Value | bool:
    if isinstance(value, Value) and not isinstance(value.first, int | float):
        return truth(value)
    return bool(value.first if isinstance(value, Value) else value)


def _either(test: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """`first() if test else second()`, in which only the chosen one is computed."""
    if not isinstance(test := truth_of(test), Value):
        return first() if test else second()
    blocks, values = [], []
    for branch in (first, second):
        with writer().block() as block:
            values.append(lifted(branch()))
        blocks.append(block)
    if not any(blocks):
        if type(values[0].first) is int and values[0].first == values[1].first:
            return values[0].first  # so that `traced and False` is known to be false
        return apply("WHERE", test, *values)
    shape = np.broadcast_shapes(*(each.shape for each in values))
    result = variable(shape, whole=all(each.whole for each in values))
    for block, value in zip(blocks, values, strict=True):
        with writer().block() as last:
            result[...] = value
        block += last
    writer().emit("if", test.first, *blocks)
    return result


def _and(first: Any, second: Callable[[], Any]) -> Any:
    if not isinstance(first, Value):
        return first and second()
    return _either(first, lambda: truth_of(second()), lambda: False)


def _or(first: Any, second: Callable[[], Any]) -> Any:
    if not isinstance(first, Value):
        return first or second()
    return _either(first, lambda: True, lambda: truth_of(second()))


def _not(value: Any) -> Any:
    return apply("NOT", test) if isinstance(test := truth_of(value), Value) else not test


def _item(container: Any, key: Any) -> Any:
    traced = any(isinstance(each, Value) for each in (key if isinstance(key, tuple) else [key]))
    return (lifted(container) if traced else container)[key]


def _range(*ends: Any) -> range | Range:
    if not any(isinstance(each, Value) for each in ends):
        return range(*ends)
    start, stop, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
    return Range(lifted(start).first, lifted(stop).first, step)


def _or_else(own: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: (traced if any(isinstance(v, Value) for v in values) else own)(*values)


BUILTINS: dict[str, Callable[..., Any]] = {
    "int": _or_else(int, lambda value: value if value.whole else apply("INT", value)),
    "float": _or_else(float, lambda value: apply("REAL", value) if value.whole else value),
    "bool": truth_of,
    "min": _or_else(min, lambda *values: functools.reduce(np.minimum, values)),
    "max": _or_else(max, lambda *values: functools.reduce(np.maximum, values)),
    "range": _range,
    **{f"_traced{each.__name__}": each for each in (_either, _and, _or, _not, _item)},
}


class _AsCalls(ast.NodeTransformer):
    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        return self._call("either", node.test, _deferred(node.body), _deferred(node.orelse))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        first, *others = node.values
        rest = others[0] if len(others) == 1 else ast.BoolOp(node.op, others)
        return self._call(type(node.op).__name__.lower(), first, _deferred(rest))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        is_not = isinstance(node.op, ast.Not)
        return self._call("not", node.operand) if is_not else self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        return self._call("item", node.value, node.slice)

    def visit_Slice(self, node: ast.Slice) -> ast.expr:
        ends = (node.lower, node.upper, node.step)
        own = [self.visit(each) if each else ast.Constant(None) for each in ends]
        return ast.Call(ast.Name("slice", ast.Load()), own, [])

    def _call(self, name: str, *arguments: ast.expr) -> ast.expr:
        own = [self.visit(each) for each in arguments]
        return ast.Call(ast.Name(f"_traced_{name}", ast.Load()), own, [])


def _deferred(body: ast.expr) -> ast.expr:
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), body)


@functools.cache
def _compiled(expression: ast.expr) -> Any:
    """By way of text, so that the target of an assignment can be read too."""
    text = ast.unparse(_AsCalls().visit(copy.deepcopy(expression)))
    return compile(text, "<traced>", "eval")
