"""The compiled runtime, loaded into this process."""

import ctypes
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..execution.compiler import NoCompilerError, shared_library
from .c_model import model_data, sizes
from .c_source import c_file, runtime_source
from .law import Law

_PORTABLE = ["-std=c99", "-O3", "-fno-trapping-math", "-fno-math-errno", "-ffp-contract=fast"]
FAST_FLAGS = [*_PORTABLE, "-march=native"]
_ALIGNMENT = 64


def load_native(law: Law) -> tuple[Array, Array, Callable[[], int]]:
    """The memory, a place for the measurements, and the function that makes a step with them.

    The code depends on the sizes and the plant's equations only. The weights are data, so a
    policy that is trained again needs no compiling.
    """
    library = _library(runtime_source(law, c_file("memory.c")) + c_file("library.c"))
    data = np.concatenate([each.ravel() for each in _arrays(model_data(law))])
    ends = np.cumsum([len(data), len(law.blank_memory()), sizes(law)["N_Y"]])
    if ends[-1] != library.block_size():
        raise RuntimeError("c/model.c and c_model.py disagree on the layout of a model")
    room = np.zeros(ends[-1] + _ALIGNMENT)
    model, memory, y, _ = np.split(room[-room.ctypes.data % _ALIGNMENT // 8 :], ends)
    model[:] = data
    return memory, y, functools.partial(library.block_step, ctypes.c_void_p(model.ctypes.data))


@functools.lru_cache(maxsize=64)
def _library(source: str) -> ctypes.PyDLL:
    try:
        path = shared_library(source, FAST_FLAGS)
    except NoCompilerError:  # not every compiler knows the machine that it runs on
        path = shared_library(source, _PORTABLE)
    try:
        return ctypes.PyDLL(str(path))  # keeps the interpreter's lock: a step is too short for it
    except OSError as error:
        raise NoCompilerError(
            f"Cannot load {error}. Set DCVFRAME_CACHE to another folder."
        ) from error


def _arrays(data: Mapping[str, Any]) -> Iterator[Array]:
    for value in data.values():
        yield from (
            _arrays(value) if isinstance(value, Mapping) else [np.asarray(value, dtype=float)]
        )
