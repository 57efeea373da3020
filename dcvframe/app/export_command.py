"""`dcvframe export`, with what it found out."""

from pathlib import Path

from ..base.errors import DCVError
from ..base.registry import Registry
from ..deployment.c_files import Build
from ..deployment.endurance import of_the_export
from ..deployment.export import CExport, export, tested_c, write_files
from ..deployment.trial import read_trial
from ..evaluation.reference import Reference
from ..evaluation.settings import EvaluationSettings
from ..execution.workers import Workers
from ..policy.law import Law
from ..policy.policy import Policy
from ..policy.storage import read_policy
from ..report.checklist import endurance
from ..report.tables import Table, number, violation
from ..report.verification_findings import in_the_endurance_run
from ..safety.guard import Guard
from ..verification.bench import Bench
from .config import compose
from .loading import policy_folder

_ROUNDING = 1e-6
_UNDER_QEMU = (
    "cmake -B build --toolchain cortex-m4/toolchain.cmake && cmake --build build "
    "&& ctest --test-dir build -V"
)


def run_export(
    source: str, form: str, out: Path, prefix: str, *, single: bool, overwrite: bool
) -> str:
    """What the command prints."""
    if single and form != "c":
        raise DCVError("Only --format c has a single precision; leave out --precision.")
    with policy_folder(source) as folder:
        stored = read_policy(folder)
        trial = open_trial(folder) if form == "c" else None
    if form != "c":
        files = export(stored, form, out, prefix, overwrite=overwrite)
        return (
            f"Wrote the package {prefix}. Next: pip install '{out}/'"
            if form == "python"
            else str(files[0])
        )
    found = tested_c(stored, prefix, trial, single=single)
    sources, notes, cmake = dict(found.files), _findings(found, stored.law), out / "CMakeLists.txt"
    if single and trial:
        notes += _in_the_long_run(stored.law, trial, found.build)
    if cmake.exists() and b"exported by dcvframe" not in cmake.read_bytes():
        del sources[cmake.name]
        notes.append(f"'{cmake}' is your own, and is left as it is.")
    elif single:
        notes.append(f"To time it under QEMU, in '{out}': {_UNDER_QEMU}")
    return "\n".join([*map(str, write_files(sources, out, overwrite=overwrite)), "", *notes])


def open_trial(policy: Path) -> Reference | None:
    settings = compose([])[0]["ocp_solver"]
    return read_trial(
        policy, Registry.discover().build("ocp_solver", settings.pop("name"), settings)
    )


def _in_the_long_run(law: Law, trial: Reference, build: Build) -> list[str]:
    settings = EvaluationSettings(**compose([])[0]["evaluation"])
    bench = Bench.of(Policy(law), trial, settings, Workers(), 0)
    if not (run := of_the_export(bench, trial.scenarios[0], build)):
        return []
    faults = in_the_endurance_run(run, settings.loss_limit)
    return [f"It made {endurance(run)}.", *(f"WARNING: {each.text}." for each in faults)]


def _findings(found: CExport, law: Law) -> list[str]:
    if not (comparison := found.comparison):
        return ["The C was NOT TESTED, since there is no compiler."]
    rows = [
        [label, *(violation(v, _ROUNDING) if "violation" in label else number(v) for v in both)]
        for label, both in comparison.figures.items()
    ]
    precision = "single" if found.build.single else "double"
    lines = [comparison.basis, Table(["", "Python", f"C, {precision}"], rows).as_text()]
    if comparison.flaw:
        lines.append(f"The C does worse than Python: {comparison.flaw}.")
    if found.build.lean:
        lines.append(
            "It takes the lean step, with a shorter search or forecast, which did as well."
        )
    elif found.build.single:
        lines.append("It takes the whole step, as Python does.")
    if isinstance(law.prediction, Guard) and (steps := law.prediction.lookahead) > 1:
        lines.append(
            f"The safety filter plans {steps} steps, which takes most of the RAM and the time. For "
            "less, design with a shorter safety.lookahead, or safety=none if no limit is ever near."
        )
    state = f"RAM {found.state_bytes:,} bytes for the state"
    if not (own := found.footprint):
        return [*lines, f"{state}. The compiler gives no figures for flash and stack."]
    sizes = f"flash {own.flash:,} bytes, {state}, stack at most {own.stack:,} bytes"
    return [*lines, f"On {own.target}: {sizes}."]
