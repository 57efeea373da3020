"""A policy as C99: the runtime's own source, with the policy's numbers as a constant."""

import importlib.resources
import textwrap
from typing import Any

import jinja2
import numpy as np

from ..policy.c_model import model_data
from ..policy.c_source import c_number, c_struct, runtime_source
from ..policy.law import Law
from ..policy.online_solver import Status
from ..policy.policy import Policy
from ..policy.storage import StoredPolicy


def policy_files(law: Law, prefix: str) -> dict[str, str]:
    """The header and the source, by file name."""
    state = c_struct(f"{prefix}_state", law.blank_memory())
    runtime = runtime_source(law, f"typedef {prefix}_state memory;\n")
    names: Any = {"ports": law.ports, "estimates": law.estimator.names if law.estimator else ()}
    names["previews"] = [each.name for each in law.ports.readings[len(law.ports.measurements) :]]
    header = render("policy.h", prefix, **names, state=state, statuses=Status)
    source = render("policy.c", prefix, **names, runtime=runtime, data=model_data(law))
    return {f"{prefix}.h": header, f"{prefix}.c": source}


def example_files(stored: StoredPolicy, prefix: str) -> dict[str, str]:
    """A `main` that checks the C against the decisions of the NumPy runtime."""
    policy = Policy(stored.law, "numpy")
    decisions = [policy.step(y) for y in stored.example]
    vectors = render(
        "test_vectors.h",
        prefix,
        y=stored.example,
        u=[each.u for each in decisions],
        span=np.subtract(policy.ports.upper_bounds, policy.ports.lower_bounds),
    )
    return {"main.c": render("main.c", prefix), f"{prefix}_test_vectors.h": vectors}


def render(name: str, prefix: str, **values: Any) -> str:
    """Fill in a template. Users' text must go through the filter `string`."""
    environment = jinja2.Environment(
        trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"string": _string, "numbers": _initialiser}
    source = importlib.resources.files(__package__).joinpath("templates", f"{name}.in")
    return environment.from_string(source.read_text("utf-8")).render(
        p=prefix, P=prefix.upper(), **values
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
