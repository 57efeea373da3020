"""Where things are kept between runs, and building there safely."""

import contextlib
import os
import shutil
import zlib
from collections.abc import Callable
from pathlib import Path

import platformdirs
from filelock import FileLock

COMPLETE = ".complete"


def cache_root() -> Path:
    """`DCVFRAME_CACHE`, or else the user's cache folder."""
    if chosen := os.environ.get("DCVFRAME_CACHE"):
        return Path(chosen).expanduser().resolve()
    return platformdirs.user_cache_path("dcvframe")


def cache_folder(name: str, build: Callable[[Path], None] | None = None) -> Path:
    """The folder `name` in the user's cache, which `build` fills once.

    Processes that ask together wait for the first. What an interrupted build left is cleared,
    and a folder that has lost part of a file since is built again.
    """
    folder = cache_root() / name
    if build is None:
        return folder
    if _is_complete(folder):
        with contextlib.suppress(OSError):
            os.utime(folder)  # so that pruning sees it as recently used
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not _is_complete(folder):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            build(folder)
            (folder / COMPLETE).write_text(_contents(folder))
    return folder


def discard(name: str) -> None:
    """Have that folder built again when it is next asked for."""
    with contextlib.suppress(OSError):
        (cache_root() / name / COMPLETE).unlink()


def _is_complete(folder: Path) -> bool:
    try:
        return (folder / COMPLETE).read_text() == _contents(folder)
    except (OSError, ValueError):
        return False


def _contents(folder: Path) -> str:
    """A checksum of the files at the top, which is where compiled libraries lie."""
    files = sorted(each for each in folder.iterdir() if each.is_file() and each.name != COMPLETE)
    return " ".join(["crc32", *(str(zlib.crc32(each.read_bytes())) for each in files)])
