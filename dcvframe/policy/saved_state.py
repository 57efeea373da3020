"""A policy's memory as bytes, in the form that the exported C has too."""

import struct
import zlib

import numpy as np

from ..base.arrays import Record
from ..base.errors import DCVError
from ..signals.ports import Ports

MARK, VERSION = b"DCVS", 1
_HEADER = struct.Struct("<4sIII")  # the mark, the version, the layout's number and the data's CRC


def layout_number(ports: Ports, memory: Record) -> int:
    """The same for two policies if the state of one means the same to the other."""
    names = [each.name for each in (*ports.readings, *ports.inputs)]
    fields = [(name, memory[name].shape) for name in memory.dtype.names or ()]
    return zlib.crc32(repr((ports.plant, float(ports.dt), names, fields)).encode())


def saved(ports: Ports, memory: Record) -> bytes:
    data = np.frombuffer(memory.tobytes()).astype("<f8").tobytes()
    return _HEADER.pack(MARK, VERSION, layout_number(ports, memory), zlib.crc32(data)) + data


def restored(ports: Ports, blank: Record, state: bytes) -> Record:
    if not isinstance(state, bytes | bytearray | memoryview):
        raise DCVError(f"A state is the bytes that `state()` gave, not {type(state).__name__}.")
    header, data = bytes(state[: _HEADER.size]), bytes(state[_HEADER.size :])
    mark, version, layout, checksum = _HEADER.unpack(header.ljust(_HEADER.size, b"\0"))
    if mark != MARK:
        problem = "was not written by a policy's `state()`"
    elif version != VERSION:
        problem = f"has version {version}, and this policy reads version {VERSION}"
    elif layout != layout_number(ports, blank):
        problem = "is that of another policy"
    elif len(data) != blank.nbytes or zlib.crc32(data) != checksum:
        problem = "is damaged or cut short"
    else:
        return np.frombuffer(data, "<f8").astype(float).view(blank.dtype).reshape(())
    raise DCVError(f"The state {problem}. Nothing has changed; start anew, and pass `applied`.")
