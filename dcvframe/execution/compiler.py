"""Compiling C into shared libraries, once for each content."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import casadi as ca

from ..base.errors import DCVError
from .cache import cache_folder, discard

# Beyond this many operations, compiling takes longer than it saves in a run.
_WORTH_COMPILING = 20_000


class NoCompilerError(DCVError):
    """There is no C compiler, or it cannot build a shared library."""


def host_compiler() -> list[str]:
    """`CC`, or else the system's."""
    names = [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]
    found = [words for words in map(_words, names) if words and shutil.which(words[0])]
    if not found:
        raise NoCompilerError(
            f"No C compiler was found ({', '.join(names)}). Install gcc or clang."
        )
    return found[0]


def compile_library(
    source: Path, library: Path, flags: Sequence[str], compiler: Sequence[str] = ()
) -> None:
    command = [*(compiler or host_compiler()), *flags, "-shared", "-fPIC", str(source)]
    command += ["-o", str(library), "-lm"]
    done = subprocess.run(command, capture_output=True, errors="replace", check=False)
    if done.returncode:
        raise NoCompilerError(f"The C compiler failed: {done.stderr.strip()[-500:]}")


def _words(command: str) -> list[str]:
    """A program's whole path, or a command line in which a backslash is part of a path."""
    if shutil.which(command):
        return [command]
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", ""
    try:
        words = list(lexer)
        return words if words and shutil.which(words[0]) else shlex.split(command)
    except ValueError:  # an open quote
        return []


def shared_library(source: str, flags: Sequence[str], *, native: bool = False) -> Path:
    """The compiled `source`, from the cache if it is there; with `native`, for this processor."""
    # On Windows, gcc can store AVX registers on a stack that is not aligned for them (bug 54412).
    if native and platform.system() != "Windows":
        with contextlib.suppress(NoCompilerError):  # not every compiler knows its machine
            return shared_library(source, [*flags, "-march=native"])

    def build(folder: Path) -> None:
        (folder / "source.c").write_text(source, encoding="utf-8")
        compile_library(folder / "source.c", folder / "library.so", flags)

    content = source, flags, _compiler(*host_compiler()), _machine(platform.system())
    name = f"compiled/{hashlib.sha256(repr(content).encode()).hexdigest()[:32]}"
    for _ in range(2):  # the first may have been built against libraries that are gone
        try:
            library = cache_folder(name, build) / "library.so"
        except OSError as error:
            message = f"The cache is unusable ({error}). Set DCVFRAME_CACHE."
            raise NoCompilerError(message) from error
        try:
            ctypes.CDLL(str(library))
        except OSError as error:
            reason = error
            discard(name)
        else:
            return library
    raise NoCompilerError(
        f"What the C compiler builds cannot be loaded ({reason}). Set CC to a compiler for this "
        "machine, or DCVFRAME_CACHE to a folder from which programs may run."
    )


def compiled(functions: Sequence[ca.Function]) -> list[ca.Function]:
    """The same CasADi functions, in machine code where that pays and a compiler is present."""
    if sum(function.n_instructions() for function in functions) > _WORTH_COMPILING:
        return list(functions)
    generator = ca.CodeGenerator("functions")
    for function in functions:
        generator.add(function)
    try:
        # Without fused operations the results are those of the interpreter, to the last bit.
        library = shared_library(generator.dump(), ["-O1", "-ffp-contract=off"])
    except NoCompilerError:
        return list(functions)
    return [ca.external(function.name(), str(library)) for function in functions]


def _compiler(program: str, *options: str) -> tuple[object, ...]:
    """What tells one compiler from another, also behind a wrapper or after an upgrade."""
    file = Path(shutil.which(program) or program).resolve()
    return file, file.stat().st_mtime_ns, options, _output(program, *options, "--version")


def _machine(system: str) -> tuple[object, ...]:
    """Machines that share a home folder may differ in their instructions and their C library."""
    if system == "Darwin":
        features = _output("sysctl", "hw.optional", "machdep.cpu.brand_string")
        return system, platform.machine(), platform.mac_ver()[0], features
    return system, platform.machine(), platform.libc_ver(), _features()


@functools.cache
def _features() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text("utf-8", "replace").splitlines() if info.exists() else []
    found = (line for line in lines if line.startswith(("flags", "Features")))
    return next(found, os.environ.get("PROCESSOR_IDENTIFIER", ""))


@functools.cache
def _output(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, errors="replace", check=False).stdout
    except OSError:
        return ""
