"""Tracing NumPy code with its loops and branches, so that one source serves every runtime.

A function marked `@routine` is plain Python until a tape is traced. Then its statements are read:
whatever is known by then is computed at once, and the rest is written on the tape. It may use:

- `if`, `and`, `or`, `not`, `break`, `continue` and `return`, but no `while`;
- `for` over a `range`, which becomes a loop, or over anything fixed, which is written out;
- the functions in `arithmetic.py`, slices with fixed ends, and any function that has no branch;
- arrays, numbers, fixed objects, and tuples or named tuples of these, as arguments and results.

A name that is assigned more than once is one variable of one shape, whole or real throughout.
"""

import ast
import functools
import inspect
import operator
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .expressions import BUILTINS, Range, evaluated, is_numeric, truth_of
from .tape import Routine, places
from .values import NotTraceableError, Value, lifted, stored, variable
from .writer import TRACING, Frame, numbered, writer

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_AUGMENTED = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv"}


def routine(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @functools.wraps(function)
    def called(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Any:
        if TRACING.get() is None:
            return function(*arguments, **options)
        given = inspect.signature(function).bind(*arguments, **options)
        given.apply_defaults()
        return call_routine(*translated(function, given.arguments), tuple(given.arguments.values()))

    return called


def translated(function: Callable[..., Any], arguments: dict[str, Any]) -> tuple[int, Any]:
    """The number of the routine for arguments of this kind, and a pattern of its results."""
    tape, key = writer(), (function, _signature(tuple(arguments.values())))
    if key not in tape.known:
        tape.frames.append(frame := Frame())
        results = _Translation(function, arguments).results
        tape.frames.pop()
        name = numbered(f"run_{function.__name__.strip('_')}", number := len(tape.routines))
        tape.routines.append(Routine(name, frame.parameters, frame.variables, frame.blocks[0]))
        tape.known[key] = number, results, arguments  # which keeps the arguments' identities
    return tape.known[key][:2]  # type: ignore[no-any-return]


def call_routine(number: int, results: Any, arguments: Sequence[Any]) -> Any:
    given = [lifted(each) for each in _leaves(arguments) if _is_passed(each)]
    passed = [each.first if each.whole and not each.ndim else each.packed().first for each in given]

    def received(result: Value) -> Value:
        passed.append((room := variable(result.shape or (1,))).first)
        return room if result.ndim else BUILTINS["int" if result.whole else "float"](room[0])

    found = _mapped(lambda each: received(each[0]) if isinstance(each, list) else each, results)
    writer().emit("call", number, passed)
    return found


class _Translation:
    """Writes the body of one function. In `results`, each numeric one is an example in a list."""

    def __init__(self, function: Callable[..., Any], arguments: dict[str, Any]) -> None:
        body, self._rebound, self._changed = _parsed(function)
        self._names = {**function.__globals__, **BUILTINS}
        self._variables: dict[str, Any] = {}
        self._outputs: list[Value] = []
        self.results: Any = None
        own = {
            name: _mapped(functools.partial(_parameter, name), value)
            for name, value in arguments.items()
        }
        for name, value in own.items():
            if name in self._rebound or name in self._changed:
                self._bind(name, value)
            else:
                self._names[name] = value
        self._block(body)

    def _block(self, body: Sequence[ast.stmt]) -> bool:
        """Says whether it always ends with a jump, after which nothing is read."""
        for statement in body:
            try:
                if self._statement(statement):
                    return True
            except Exception as error:
                error.add_note(f"It was traced from: {ast.unparse(statement).splitlines()[0]}")
                raise
        return False

    def _statement(self, statement: ast.stmt) -> bool:
        match statement:
            case ast.Expr(value):
                evaluated(value, self._names)
            case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                self._assign(target, evaluated(value, self._names))
            case ast.AugAssign(target, operation, value):
                combine = getattr(operator, _AUGMENTED[type(operation)])
                change, own = (evaluated(each, self._names) for each in (value, target))
                own[...] = combine(own, change)
            case ast.If(test, body, other):
                return self._branch(truth_of(evaluated(test, self._names)), body, other)
            case ast.For(target, values, body, []):
                self._loop(target, evaluated(values, self._names), body)
            case ast.Assert():
                pass
            case ast.Return(value):
                self._return(value and evaluated(value, self._names))
                return True
            case ast.Break() | ast.Continue():
                writer().emit(type(statement).__name__.lower())
                return True
            case _:
                raise NotTraceableError("a tape has no such statement")
        return False

    def _branch(self, test: Any, body: list[ast.stmt], other: list[ast.stmt]) -> bool:
        if not isinstance(test, Value):
            return self._block(body if test else other)
        with writer().block() as first:
            jumps = self._block(body)
        with writer().block() as second:
            jumps &= self._block(other)
        writer().emit("if", test.first, first, second)
        return jumps

    def _loop(self, target: ast.expr, values: Any, body: list[ast.stmt]) -> None:
        jumps = any(isinstance(n, ast.Break | ast.Continue) for s in body for n in ast.walk(s))
        if isinstance(values, range) and len(values) > 1 - jumps:
            values = Range(values.start, values.stop, values.step)
        if isinstance(values, Range) and isinstance(target, ast.Name):
            with writer().loop(*values, hint=target.id) as counter:
                self._names[target.id] = stored(counter[1], (), whole=True)
                self._block(body)
            return
        for each in values:
            names = [n.id for n in ast.walk(target) if isinstance(n, ast.Name)]
            self._names.update(zip(names, each if len(names) > 1 else [each], strict=True))
            self._block(body)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._bind(target.id, value)
        elif isinstance(target, ast.Subscript):
            evaluated(target.value, self._names)[evaluated(target.slice, self._names)] = value
        elif isinstance(target, ast.Tuple):
            # Python reads all of the right side first.
            written = {n.id for t in target.elts for n in ast.walk(t) if isinstance(n, ast.Name)}
            own = _variables_of([self._names.get(name) for name in written])
            values = [_mapped(lambda v: v.copy() if _reads(v, own) else v, each) for each in value]
            for each in zip(target.elts, values, strict=True):
                self._assign(*each)
        else:
            raise NotTraceableError("only a name or an entry can be assigned")

    def _bind(self, name: str, value: Any) -> None:
        def copied(each: Any) -> Any:
            return lifted(each).copy(name) if is_numeric(each) else each

        def kept(each: Any) -> Any:
            """A view stays one, unless it is of a variable that will stand for something else."""
            if not isinstance(each, Value):
                return copied(each) if name in self._changed else each
            changing = _variables_of(list(self._variables.values()))
            is_view = each.ndim and each.strides is not None and not _reads(each, changing)
            return each if is_view else copied(each)

        if name in self._variables:
            for own, each in zip(_leaves(self._variables[name]), _leaves(value), strict=True):
                own[...] = each
        elif name in self._rebound:
            self._names[name] = self._variables[name] = _mapped(copied, value)
        elif name != "_":
            self._names[name] = _mapped(kept, value)

    def _return(self, value: Any) -> None:
        found = [lifted(each) for each in _leaves(value) if is_numeric(each)]
        if self.results is None:
            self.results = _mapped(lambda v: [lifted(v)] if is_numeric(v) else v, value)
            self._outputs = [variable(v.shape or (1,), "result", parameter=True) for v in found]
        examples = (each for each in _leaves(self.results) if isinstance(each, list))
        for output, example, each in zip(self._outputs, examples, found, strict=True):
            output[...] = each
            example[0] = each if example[0].whole else example[0]
        writer().emit("return")


@functools.cache
def _parsed(function: Callable[..., Any]) -> tuple[list[ast.stmt], set[str], set[str]]:
    """Its statements, the names that it assigns again, and those whose entries it changes."""
    [definition] = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    assert isinstance(definition, ast.FunctionDef)
    assigned, changed = Counter(list(inspect.signature(function).parameters)), set()
    for node in ast.walk(definition):
        if isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign):
            [target] = node.targets if isinstance(node, ast.Assign) else [node.target]
            for each in target.elts if isinstance(target, ast.Tuple) else [target]:
                if isinstance(each, ast.Name) and not isinstance(node, ast.AugAssign):
                    assigned[each.id] += 1
                else:
                    changed.add(ast.unparse(each).partition("[")[0])
    rebound = {name for name, count in assigned.items() if count > 1 and name != "_"}
    return definition.body, rebound, changed


def _mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    if not isinstance(tree, tuple):
        return function(tree)
    return getattr(tree, "_make", tuple)([_mapped(function, each) for each in tree])


def _leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, tuple):
        for each in tree:
            yield from _leaves(each)
    else:
        yield tree


def _is_passed(value: Any) -> bool:
    return isinstance(value, Value | np.ndarray | np.floating) and value.size > 0


def _parameter(name: str, value: Any) -> Any:
    if not _is_passed(value):
        return np.zeros(value.shape) if isinstance(value, Value) else value
    return variable(value.shape, name, whole=getattr(value, "whole", False), parameter=True)


def _signature(value: Any) -> Any:
    if isinstance(value, tuple):
        return type(value), tuple(map(_signature, value))
    if isinstance(value, Value | np.ndarray | np.floating):
        return value.shape, getattr(value, "whole", False) and not value.ndim
    return type(value), value if isinstance(value, int | float | str) else id(value)


def _variables_of(trees: list[Any]) -> set[str]:
    values = (each for each in _leaves(tuple(trees)) if isinstance(each, Value))
    return {each.first[1] for each in values if each.strides is not None}


def _reads(value: Any, variables: set[str]) -> bool:
    return isinstance(value, Value) and any(each[1] in variables for each in places(value.first))
