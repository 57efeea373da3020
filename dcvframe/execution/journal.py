"""Finished work, written to the user's cache piece by piece so that nothing is done twice."""

import contextlib
import pickle
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle
from filelock import FileLock

from ..base.errors import DCVError

_HEADER = struct.Struct("<4sQI")  # the format's mark, then the record's length and checksum
_MARK = b"dcv1"


class Journal:
    """Values by key, in `entries`. Without a file it only keeps them in memory.

    Each record counts whole or not at all: the first that is torn or corrupt ends the journal,
    and the work from there on is done again.

    Attributes:
        resumed: Whether an earlier process had begun this journal.
    """

    def __init__(self, file: Path | None = None) -> None:
        self._file = file
        self.entries: dict[Any, Any] = {}
        self.resumed = file is not None and file.exists()
        if file is not None:
            with _explained(file), file.open("a+b") as stream:
                stream.seek(0)
                stream.truncate(self._read(stream.read()))
                file.touch()  # so that pruning sees it as recently used

    def write(self, key: Any, value: Any) -> None:
        """Keep `value`, in place of any earlier one for `key`."""
        self.entries[key] = value
        if self._file is not None:
            record = cloudpickle.dumps((key, value))
            with _explained(self._file), self._file.open("ab") as stream:
                stream.write(_HEADER.pack(_MARK, len(record), zlib.crc32(record)) + record)

    def _read(self, content: bytes) -> int:
        """Take in the sound records, and say where they end."""
        end = 0
        while end + _HEADER.size <= len(content):
            mark, length, checksum = _HEADER.unpack_from(content, end)
            record = content[end + _HEADER.size : end + _HEADER.size + length]
            if (mark, length, checksum) != (_MARK, len(record), zlib.crc32(record)):
                break
            try:
                key, value = pickle.loads(record)
            except Exception:  # written with other versions of the libraries
                break
            self.entries[key] = value
            end += _HEADER.size + length
        return end


@contextlib.contextmanager
def open_journal(folder: Path | None, name: str) -> Iterator[Journal]:
    """The journal `name`, once no other process holds it; one in memory if `folder` is None."""
    if folder is None:
        yield Journal()
        return
    with contextlib.ExitStack() as stack:
        with _explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / f"{name}.lock"))
        yield Journal(folder / name)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DCVError(
            f"Cannot write to the cache at '{path}' ({error.strerror or error}). Free some space "
            "and the same command resumes; or set DCVFRAME_CACHE to another folder, or cache=false."
        ) from error
