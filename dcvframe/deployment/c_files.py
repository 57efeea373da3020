"""A policy as C99: the runtime's own source, with the policy's numbers as a constant."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import jinja2
import numpy as np

from ..base.arrays import Array
from ..evaluation.closed_loop import Controller
from ..policy.c_model import model_data, sizes
from ..policy.c_single import EXACT, Build
from ..policy.c_source import c_number, c_struct, runtime_source
from ..policy.c_work import work_names, work_types
from ..policy.law import Law
from ..policy.online_solver import Status
from ..policy.policy import Policy
from ..policy.storage import StoredPolicy
from .footprint import CORTEX_M4

_Run = tuple[Sequence[Array], Sequence[Array]]
_MOST_NUMBERS = 200_000  # of the runs that are replayed under QEMU


def policy_files(law: Law, prefix: str, build: Build = EXACT) -> dict[str, str]:
    """The header and the source, by file name."""
    n, own = sizes(law, build), f"{prefix}_"
    state = c_struct(f"{own}state", law.blank_memory(), f"{own}work work")
    types = re.sub(r"\bdouble\b", f"{own}real", f"{work_types(n, own)}\n{state}")
    aliases = "".join(f"typedef {own}{name} {name};\n" for name in work_names(n))
    runtime = runtime_source(law, f"typedef {own}state memory;\n{aliases}", build)
    names: Any = {"ports": law.ports, "estimates": law.estimator.names if law.estimator else ()}
    names["previews"] = [each.name for each in law.ports.readings[len(law.ports.measurements) :]]
    header = render("policy.h", prefix, build, **names, types=types, statuses=Status)
    source = render(
        "policy.c", prefix, build, **names, runtime=runtime, data=model_data(law, build)
    )
    return {f"{prefix}.h": header, f"{prefix}.c": source}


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
    environment.filters["numbers"] = lambda value: build.code(_initialiser(value))
    return environment.get_template(f"{name}.in").render(
        p=prefix, P=prefix.upper(), single=build.single, **values
    )


def _string(text: str) -> str:
    """A literal in UTF-8, in which nothing can be a quote, an escape or a trigraph."""
    data = text.encode(errors="replace")[:4000]  # C99 promises literals of 4,095 bytes
    plain = (chr(b) if 32 <= b < 127 and chr(b) not in '"\\?' else f"\\{b:03o}" for b in data)
    return f'"{"".join(plain)}"'


def _initialiser(value: Any) -> str:
    if names := np.asarray(value).dtype.names:
        members = [f".{name} = {_initialiser(value[name])}" for name in names]
    elif np.ndim(value) > 1:
        members = [_initialiser(row) for row in value]
    elif np.ndim(value) == 1:
        return (
            "{" + textwrap.fill(", ".join(map(c_number, value)), 88, break_on_hyphens=False) + "}"
        )
    else:
        return c_number(float(value))
    return "{\n" + textwrap.indent(",\n".join(members), "    ") + "\n}"
