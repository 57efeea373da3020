"""Keeping the cache within its size limit."""

import contextlib
import math
import os
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from ..base.errors import DCVError
from .cache import COMPLETE, cache_root

_DEFAULT_GB = 2.0
_LOADING_SECONDS = 60  # a run may be about to load a library that it has just asked for


class Entry(NamedTuple):
    """When it was last used, its bytes, and its file or folder."""

    used: float
    size: int
    path: Path


def cache_limit() -> int:
    """In bytes: `DCVFRAME_CACHE_LIMIT`, which is in GB."""
    text = os.environ.get("DCVFRAME_CACHE_LIMIT") or _DEFAULT_GB
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return int(1e9 * float(text))
    raise DCVError(f"DCVFRAME_CACHE_LIMIT={text} is not valid: give a number of GB, such as 2.")


def entries() -> list[Entry]:
    """Results and built folders, oldest first; no installations, and nobody else's files."""
    root, found = cache_root(), []
    results = (each for each in root.glob("results/*") if re.fullmatch("[0-9a-f]{40}", each.name))
    for path in [*results, *(each.parent for each in root.glob(f"*/*/{COMPLETE}"))]:
        with contextlib.suppress(OSError):  # another run may be pruning too
            size = sum(each.stat().st_size for each in [path, *path.rglob("*")] if each.is_file())
            found.append(Entry(path.stat().st_mtime, size, path))
    return sorted(found)


def prune(limit: int, spare_seconds: float = _LOADING_SECONDS) -> int:
    """Remove the least recently used entries that no run holds, and give the bytes that remain."""
    listed = entries()
    total = sum(each.size for each in listed)
    for used, size, path in listed:
        if total <= limit:
            break
        if path.is_dir() and time.time() - used < spare_seconds:
            continue
        with contextlib.suppress(OSError), FileLock(f"{path}.lock", timeout=0):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
            total -= size
            Path(f"{path}.lock").unlink(missing_ok=True)
    return total
