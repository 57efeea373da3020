"""A policy as C99: the code of its tape, behind the functions of its header."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import jinja2
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..codegen.c_code import CCode, c_number, c_struct
from ..codegen.first_entry import first_entry_alone
from ..loop.accurate import Controller
from ..policy import saved_state
from ..policy.decision import COURSE
from ..policy.law import Law
from ..policy.policy import Policy
from ..policy.status import Status
from ..policy.storage import StoredPolicy
from ..tape.tape import Tape
from .footprint import CORTEX_M4

_Run = tuple[Sequence[Array], Sequence[Array]]
_MOST_NUMBERS = 200_000  # of the runs that are replayed under QEMU
_OPENING = 12  # bytes of a saved state that are always the same: its mark, version and layout


@dataclasses.dataclass(frozen=True)
class Build:
    """A `lean` one looks for roots from a few points, and forecasts fewer steps."""

    single: bool = False
    lean: bool = False


EXACT = Build()


def tape_of(law: Law) -> Tape:
    if not law.tape:
        raise DCVError(f"The policy cannot be exported. {law.why_not_compilable}")
    return law.tape


def policy_files(law: Law, prefix: str, build: Build = EXACT) -> dict[str, str]:
    """The header, the source and that of the explanation, by file name."""
    tape = tape_of(dataclasses.replace(law, lean=True) if build.lean and law.can_be_lean else law)
    ports, real, alone = law.ports, f"{prefix}_real", first_entry_alone(tape)
    step = _entry(alone, "step", build)
    course = _entry(tape, "course", build) if law.predicted else {}
    shared: dict[str, Any] = {
        "ports": ports,
        "estimates": law.estimated,
        "predicted": law.predicted,
        "guarded": law.guarded,
        "previews": [each.name for each in ports.readings[len(ports.present) :]],
    }
    header = {
        "types": c_struct(f"{prefix}_state", tape.memory, real, f"{real} work[{step['work']}]"),
        "statuses": Status,
        "steps": COURSE,
        "course": course,
        "saved_bytes": len(saved_state.saved(ports, tape.memory)),
    }
    source = {
        "step": step,
        "padding": tape.memory["last_input"],
        "bounds": _inwards(np.column_stack([ports.lower_bounds, ports.upper_bounds]), build),
        "ranges": _inwards(np.reshape([each.within for each in ports.parameters], (-1, 2)), build),
        "opening": list(saved_state.saved(ports, tape.memory)[:_OPENING]),
    }
    return {
        f"{prefix}.h": render("policy.h", prefix, build, **shared, **header),
        f"{prefix}.c": render("policy.c", prefix, build, **shared, **source),
        f"{prefix}_explain.c": render("explain.c", prefix, build, **shared, course=course),
    }


def _entry(tape: Tape, purpose: str, build: Build) -> dict[str, Any]:
    """Its code, and the lengths of its work space and of its result."""
    code, number = CCode(tape, [purpose], single=build.single), tape.entries[purpose]
    return {
        "name": tape.routines[number].name,
        "code": code.source(),
        "constants": np.append(tape.constants, 0),
        "work": code.work[number] + 1,
        "result": list(tape.routines[number].parameters.values())[-1],
    }


def _inwards(ranges: Array, build: Build) -> Array:
    """The widest ranges in the build's precision that lie within these, which are by rows."""
    with np.errstate(over="ignore"):
        rounded = ranges.astype("f" if build.single else "d")
    outside = (rounded - ranges) * [1, -1] < 0
    return np.array(np.where(outside, np.nextafter(rounded, rounded[:, ::-1]), rounded), float)


def example_files(
    stored: StoredPolicy,
    prefix: str,
    build: Build = EXACT,
    tested: Controller | None = None,
    runs: Sequence[_Run] = (),
) -> dict[str, str]:
    """A `main` that checks a build against the `tested` one or else NumPy, with what builds it.

    The `runs`, as readings and inputs, are for timing under QEMU.
    """
    policy, ports = tested or Policy(stored.law, "numpy"), stored.law.ports
    policy.reset()
    example = list(stored.example), [policy.step(y).u for y in stored.example]
    runs = list(runs) or [example]
    runs = runs[: max(1, _MOST_NUMBERS // sum(map(np.size, runs[0])))]
    span = np.subtract(ports.upper_bounds, ports.lower_bounds)
    y, u = (np.vstack(each) for each in zip(*runs, strict=True))
    values: dict[str, dict[str, Any]] = {
        "main.c": {"statuses": Status},
        f"{prefix}_test_vectors.h": {"y": example[0], "u": example[1], "span": span},
        "CMakeLists.txt": {},
        "cortex-m4/toolchain.cmake": {"flags": CORTEX_M4},
        "cortex-m4/startup.c": {},
        "cortex-m4/measure.c": {},
        "cortex-m4/runs.h": {"y": y, "u": u, "lengths": [len(each[0]) for each in runs]},
    }
    templates = [name.rpartition("/")[2] for name in values]
    templates[1] = "test_vectors.h"
    pairs = zip(values.items(), templates, strict=True)
    return {name: render(each, prefix, build, **own) for (name, own), each in pairs}


def render(name: str, prefix: str, build: Build = EXACT, **values: Any) -> str:
    """Fill in a template. Users' text must go through the filter `string`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["string"] = _string
    environment.filters["numbers"] = lambda value, real=f"{prefix}_real": _initialiser(value, real)
    return environment.get_template(f"{name}.in").render(
        p=prefix, P=prefix.upper(), single=build.single, **values
    )


def _string(text: str) -> str:
    """A literal in UTF-8, in which nothing can be a quote, an escape or a trigraph."""
    data = text.encode(errors="replace")[:4000]  # C99 promises literals of 4,095 bytes
    plain = (chr(b) if 32 <= b < 127 and chr(b) not in '"\\?' else f"\\{b:03o}" for b in data)
    return f'"{"".join(plain)}"'


def _initialiser(value: Any, real: str) -> str:
    if np.ndim(value) == 0:
        return c_number(float(value), real)
    members = [_initialiser(each, real) for each in value]
    if np.ndim(value) == 1:
        return "{" + textwrap.fill(", ".join(members), 96, break_on_hyphens=False) + "}"
    return "{\n" + textwrap.indent(",\n".join(members), "    ") + "\n}"
