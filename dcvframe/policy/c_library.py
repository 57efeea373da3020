"""The compiled runtime, loaded into this process."""

import ctypes
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Record, record
from ..execution.compiler import NoCompilerError, shared_library
from .c_model import model_data, sizes
from .c_source import c_file, c_struct, runtime_source
from .c_work import work_types
from .law import Law

FLAGS = ["-std=c99", "-O3", "-fno-trapping-math", "-fno-math-errno", "-ffp-contract=fast"]
_ALIGNMENT = 64


class Engine(NamedTuple):
    """A law's memory and arguments, and what makes a step with them and gives the status or -1.

    `step` reads only the measurements among the arguments.
    """

    memory: Record
    given: Record
    step: Callable[[], int]
    unusual_step: Callable[[], int]


def load_native(law: Law) -> Engine:
    """The code depends on the sizes and the plant's equations only.

    The weights are data, so a policy that is trained again needs no compiling.
    """
    parts = record({"m": model_data(law), "s": law.blank_memory(), "given": law.blank_arguments()})
    types = c_struct("memory", parts["s"]) + work_types(sizes(law), "")
    library = _library(runtime_source(law, types) + c_file("library.c"))
    library.block_size.restype = ctypes.c_size_t  # with the work space, which only the C reads
    room = np.zeros(library.block_size() + _ALIGNMENT, np.uint8)
    block: Record = np.ndarray((), parts.dtype, room, -room.ctypes.data % _ALIGNMENT)
    block[()], address = parts, ctypes.c_void_p(block.ctypes.data)
    steps = (
        functools.partial(f, address) for f in (library.block_step, library.block_unusual_step)
    )
    return Engine(block["s"], block["given"], *steps)


@functools.lru_cache(maxsize=64)
def _library(source: str) -> ctypes.PyDLL:
    path = shared_library(source, FLAGS, native=True)
    try:
        return ctypes.PyDLL(str(path))  # keeps the interpreter's lock: a step is too short for it
    except OSError as error:
        raise NoCompilerError(
            f"Cannot load {error}. Set DCVFRAME_CACHE to another folder."
        ) from error
