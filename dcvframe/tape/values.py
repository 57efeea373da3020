"""Arrays that write statements on a tape where NumPy's would compute.

Arithmetic by entries is only noted, and becomes one loop where its result is stored.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .tape import CONSTANTS, Node, literal, places
from .writer import writer

Index = tuple[Node, ...]
# NumPy's functions for traced values. `arithmetic.py` fills it.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}


class NotTraceableError(TypeError):
    """The code does something that a tape cannot hold."""


class Value(NDArrayOperatorsMixin):
    """An array or a scalar whose numbers are not known until the tape runs.

    Attributes:
        entry: Gives the expression of the entry at an index.
        whole: Whether the entries are whole numbers or truth values, and not reals.
        strides: Between entries, if they are stored in a variable; otherwise None.
    """

    def __init__(
        self,
        shape: Sequence[int],
        entry: Callable[[Index], Node],
        *,
        whole: bool = False,
        strides: Sequence[int] | None = None,
    ) -> None:
        self.shape, self.entry, self.whole, self.strides = tuple(shape), entry, whole, strides
        self.ndim, self.size = len(self.shape), math.prod(shape)

    @property
    def first(self) -> Node:
        return self.entry((0,) * self.ndim)

    @property
    def is_packed(self) -> bool:
        """Whether the entries are stored one after the other."""
        both = zip(self.shape, self.strides or (), _packed(self.shape), strict=False)
        return self.strides is not None and all(n == 1 or own == best for n, own, best in both)

    @property
    def T(self) -> "Value":
        strides = self.strides and self.strides[::-1]
        return Value(
            self.shape[::-1], lambda i: self.entry(i[::-1]), whole=self.whole, strides=strides
        )

    def copy(self, hint: str = "t") -> "Value":
        new = variable(self.shape, hint, whole=self.whole)
        new[...] = self
        return new

    def packed(self) -> "Value":
        return self if self.is_packed else self.copy()

    def reshape(self, *shape: Any) -> "Value":
        _, name, offset = self.packed().first
        return stored(name, np.broadcast_to(0, self.shape).reshape(*shape).shape, offset)

    def ravel(self) -> "Value":
        return self.reshape(-1)

    def __getattr__(self, name: str) -> Any:
        """Methods such as `sum` and `clip` are NumPy's functions of the same name."""
        if name.startswith("_") or (function := getattr(np, name, len)) not in FUNCTIONS:
            raise AttributeError(f"a tape has no array method '{name}'")
        return lambda *arguments, **options: function(self, *arguments, **options)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Value"]:
        return (self[row] for row in range(len(self)))

    def __bool__(self) -> bool:
        raise NotTraceableError("a branch depends on the numbers; write it with np.where")

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise NotTraceableError("traced values cannot become a NumPy array; use np.stack")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # so `a += b` makes a new value
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self.__array_function__(function, (), inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            raise NotTraceableError(f"a tape has no np.{function.__name__}")
        return FUNCTIONS[function](*arguments, **options)

    def __getitem__(self, key: Any) -> "Value":
        keys = list(key) if isinstance(key, tuple) else [key]
        rest = [slice(None)] * (self.ndim - sum(k is not None and k is not ... for k in keys))
        at = next((place for place, each in enumerate(keys) if each is ...), len(keys))
        keys[at : at + 1] = rest
        shape: list[int] = []
        strides: list[int] = []
        picks: list[tuple[Any, int]] = []  # for each old axis: what is taken, along which new one
        for each in keys:
            axis = len(picks)
            if each is None:
                shape, strides = [*shape, 1], [*strides, 0]
                continue
            if isinstance(each, slice):
                taken: Any = range(self.shape[axis])[each]
                strides.append(taken.step * (self.strides[axis] if self.strides else 0))
            elif not (taken := lifted(each)).ndim:
                picks.append((_position(taken, self.shape[axis]), -1))
                continue
            if not isinstance(each, slice) and (_is_mask(each) or len(strides) < len(shape)):
                raise NotTraceableError(
                    "a tape takes one list of indices, and no mask; use np.where"
                )
            picks.append((taken, len(shape)))
            shape.append(len(taken))
        regular = self.strides is not None and len(strides) == len(shape)
        return Value(
            shape,
            lambda index: self.entry(tuple(_picked(*each, index) for each in picks)),
            whole=self.whole,
            strides=strides if regular else None,
        )

    def __setitem__(self, key: Any, value: Any) -> None:
        target, source = self[key], lifted(value)
        if self.strides is None:
            raise NotTraceableError("an entry of a result cannot be assigned; use np.where")
        if target.whole and not source.whole:
            raise NotTraceableError("a variable that began as a whole number gets a real one")
        if np.broadcast_shapes(target.shape, source.shape) != target.shape:
            raise ValueError(f"cannot store the shape {source.shape} in {target.shape}")
        anywhere = tuple(("at", f"#{axis}", 0) for axis in range(target.ndim))
        written = target.entry(anywhere)
        read = places(source.entry(source.within(anywhere)))
        if target.size > 1 and any(each[1] == written[1] and each != written for each in read):
            source = source.copy()  # or an entry might be read after it has changed
        with writer().over(target.shape) as index:
            writer().emit("set", *target.entry(index)[1:], source.entry(source.within(index)))

    def within(self, index: Index) -> Index:
        """Its own index, for that of a larger array to which it is broadcast."""
        own = index[len(index) - self.ndim :]
        return tuple(0 if n == 1 else each for n, each in zip(self.shape, own, strict=True))


def stored(name: str, shape: Sequence[int], offset: Node = 0, *, whole: bool = False) -> Value:
    strides = _packed(shape)

    def entry(index: Index) -> Node:
        at = offset
        for position, stride in zip(index, strides, strict=True):
            at = plus(at, times(position, stride))
        return ("at", name, at)

    return Value(shape, entry, whole=whole, strides=strides)


def variable(
    shape: Sequence[int], hint: str = "t", *, whole: bool = False, parameter: bool = False
) -> Value:
    """A new one. Only a scalar can be whole: an array holds whole numbers as reals."""
    kind = math.prod(shape) if shape else "int" if whole else "real"
    name = writer().declare(hint, kind, parameter=parameter)
    return stored(name, shape, whole=kind == "int")


def scalar(expression: Node, *, whole: bool = False) -> Value:
    return Value((), lambda _: expression, whole=whole)


def lifted(value: Any) -> Value:
    """Python's numbers become part of the code, and NumPy's part of the constants."""
    if isinstance(value, Value):
        return value
    if isinstance(value, int | np.integer | np.bool_):
        return scalar(int(value), whole=True)
    if type(value) is float:
        return scalar(literal(value))
    if isinstance(value, list | tuple) and _has_traced(value):
        parts = [lifted(each) for each in value]
        stacked = variable((len(parts), *parts[0].shape))
        for row, part in enumerate(parts):
            stacked[row] = part
        return stacked
    array = np.array(value, float)
    for plain in (0.0, 1.0):
        if (array == plain).all():
            return Value(array.shape, lambda _, plain=plain: plain)  # type: ignore[misc]
    return stored(CONSTANTS, array.shape, writer().place_of(array))


def plus(a: Node, b: Node) -> Node:
    """The sum of two indices."""
    if type(a) is int and type(b) is int:
        return a + b
    return b if a == 0 else a if b == 0 else ("ADD", a, b)


def times(a: Node, factor: int) -> Node:
    return a * factor if type(a) is int else a if factor == 1 else factor and ("MUL", a, factor)


def _position(index: Value, length: int) -> Node:
    """One that depends on a variable is copied, so that a view stays where it was taken."""
    at = index.first if index.whole else ("INT", index.first)
    if type(at) is int:
        return range(length)[at]
    steady = all(each[1] in writer().frame.counters for each in places(at))
    return 0 if length == 1 else at if steady else scalar(at, whole=True).copy("at").first


def _picked(taken: Any, axis: int, index: Index) -> Node:
    if isinstance(taken, range):
        return plus(times(index[axis], taken.step), taken.start)
    return ("INT", taken.entry((index[axis],))) if isinstance(taken, Value) else taken


def _is_mask(key: Any) -> bool:
    return isinstance(key, Value) or np.asarray(key).dtype == bool


def _has_traced(value: Any) -> bool:
    nested = isinstance(value, list | tuple)
    return any(map(_has_traced, value)) if nested else isinstance(value, Value)


def _packed(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
