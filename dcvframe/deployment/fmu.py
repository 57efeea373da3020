"""A policy as a co-simulation unit, for FMI 2.0 or 3.0."""

import hashlib
import io
import logging
import platform
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..execution.compiler import NoCompilerError, compile_library
from ..plant.variables import in_seconds
from ..policy.storage import StoredPolicy
from .c_files import policy_files, render
from .fmu_variables import NOT_TOLD, variables_of
from .model_description import Unit, build_description, model_description

_FOR_WINDOWS = "x86_64-w64-mingw32-gcc"
_SYSTEMS = {"win32": "windows", "cygwin": "windows"}
_PROCESSORS = {"amd64": "x86_64", "arm64": "aarch64"}
_ENDINGS = {"windows": "dll", "darwin": "dylib"}
# Elsewhere FMI 2.0 has the folders of 3.0, from its version 2.0.4 on (section 2.3).
_FMI_2_FOLDERS = {"x86_64-linux": "linux64", "x86_64-darwin": "darwin64", "x86_64-windows": "win64"}


def fmu_file(stored: StoredPolicy, prefix: str, version: int) -> bytes:
    """With its sources, and binaries for this platform and for Windows if there are compilers."""
    ports, sources = stored.law.ports, policy_files(stored.law, prefix)
    del sources[f"{prefix}_explain.c"]
    period = float(in_seconds(ports.dt, ports.time_unit) or ports.dt)
    groups = variables_of(ports, stored.example[0, : len(ports.measurements)].tolist(), period)
    variables = [each for group in groups.values() for each in group]
    token = hashlib.sha256(repr((sources, variables)).encode()).hexdigest()[:32]
    unit = Unit(ports.plant, prefix, token, period, variables)
    values: Any = {"token": token, "groups": groups, "variables": variables, "not_told": NOT_TOLD}
    sources["fmu.c"] = render("unit.c", prefix, version=version, **values)
    members = {f"sources/{name}": text.encode() for name, text in sources.items()}
    members["modelDescription.xml"] = model_description(unit, version)
    if version == 3:
        members["sources/buildDescription.xml"] = build_description(unit)
    members |= _binaries(sources, prefix, version)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)  # undated, so that one policy always gives one file
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _binaries(sources: Mapping[str, str], prefix: str, version: int) -> Iterator[tuple[str, bytes]]:
    machine, warn = platform.machine().lower(), logging.getLogger("dcvframe").warning
    here = f"{_PROCESSORS.get(machine, machine)}-{_SYSTEMS.get(sys.platform, sys.platform)}"
    compilers: dict[str, list[str]] = {here: []}
    if shutil.which(_FOR_WINDOWS):
        # So that it needs no library of MinGW's, and is the same file each time.
        linking = "-Wl,--no-insert-timestamp,--disable-auto-image-base"
        compilers.setdefault("x86_64-windows", [_FOR_WINDOWS, "-static-libgcc", "-s", linking])
    flags = ["-std=c99", "-O3", "-fvisibility=hidden", f"-DFMI{version}_OVERRIDE_FUNCTION_PREFIX"]
    for target, compiler in compilers.items():
        folder = _FMI_2_FOLDERS.get(target, target) if version == 2 else target
        name = f"{prefix}.{_ENDINGS.get(target.partition('-')[2], 'so')}"
        with tempfile.TemporaryDirectory() as scratch:
            for file, text in sources.items():
                Path(scratch, file).write_text(text, encoding="utf-8")
            try:
                compile_library(Path(scratch, "fmu.c"), Path(scratch, name), flags, compiler)
                yield f"binaries/{folder}/{name}", Path(scratch, name).read_bytes()
            except NoCompilerError as error:
                warn("The FMU holds no binary for %s. %s", target, error)
