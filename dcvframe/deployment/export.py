"""`dcvframe export`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import DCVError
from ..evaluation.performance import evaluate
from ..evaluation.reference import Reference
from ..execution.compiler import NoCompilerError
from ..execution.workers import Workers
from ..policy.policy import Policy
from ..policy.storage import StoredPolicy
from .c_files import Build, example_files, policy_files, tape_of
from .comparison import Comparison, in_a_replay, in_closed_loop
from .exported_c import ExportedC
from .fmu import fmu_file
from .footprint import Footprint, footprint
from .python_package import package_files


@dataclass(frozen=True)
class CExport:
    """The files of the C, and what is known of it; nothing where there is no compiler."""

    files: Mapping[str, str]
    build: Build
    comparison: Comparison | None = None
    state_bytes: int = 0
    footprint: Footprint | None = None


def export(
    stored: StoredPolicy, form: str, folder: Path, prefix: str, *, overwrite: bool
) -> list[Path]:
    """Write the files of the form "fmu", "fmu3" or "python", and name them."""
    check_exportable(stored, prefix)
    files: Mapping[str, str | bytes]
    if form == "python":
        files = package_files(stored.law, prefix)
    else:
        files = {f"{prefix}.fmu": fmu_file(stored, prefix, 3 if form == "fmu3" else 2)}
    return write_files(files, folder, overwrite=overwrite)


def tested_c(
    stored: StoredPolicy, prefix: str, trial: Reference | None, *, single: bool
) -> CExport:
    """In single precision it is lean if that controls the plant as well."""
    check_exportable(stored, prefix)
    law, policy = stored.law, Policy(stored.law)
    python = trial and evaluate(policy, trial, Workers())
    for build in [Build(single, lean=True)] * (single and law.can_be_lean) + [Build(single)]:
        files = policy_files(law, prefix, build)
        try:
            c = ExportedC(law, files, prefix, single=single)
        except NoCompilerError as error:
            if single:
                raise DCVError(f"Single precision must be tested, as C. {error}") from error
            return CExport(files | example_files(stored, prefix), build)
        found = in_closed_loop(python, c) if python else in_a_replay(policy, c, stored.example)
        if found.close:
            break
    if found.flaw and single:
        raise DCVError(
            f"Single precision spoils this policy: {found.flaw}. Nothing was written. Use "
            "--precision double, or state the plant in deviations from its operating point, since "
            "a float has seven digits."
        )
    runs = [each for each in zip(c.readings, c.inputs, strict=True) if each[0]] if python else []
    examples = example_files(stored, prefix, build, c if single else None, runs)
    return CExport(files | examples, build, found, c.state_bytes, footprint(files, prefix))


def check_exportable(stored: StoredPolicy, prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix) or prefix.lower() in ("main", "fmu"):
        raise DCVError(
            f"The prefix '{prefix}' is not valid. Use up to 40 ASCII letters, digits and _, "
            "starting with a letter, and neither main nor fmu."
        )
    tape_of(stored.law)


def write_files(files: Mapping[str, str | bytes], folder: Path, *, overwrite: bool) -> list[Path]:
    """All of them, or none if one would replace other content."""
    targets = {folder / n: c.encode() if isinstance(c, str) else c for n, c in files.items()}
    for file, content in targets.items():
        if file.exists() and file.read_bytes() != content and not overwrite:
            raise DCVError(
                f"'{file}' exists and differs. Choose another --out, or pass --overwrite."
            )
    for file, content in targets.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    return list(targets)
