"""A policy as a package that needs NumPy alone.

It holds the policy's tape, and the modules that run a tape, as they are. What they take from the
rest of dcvframe is replaced by the stand-ins in `templates/python`.
"""

import dataclasses
import importlib.resources
import inspect
import io
import json
import keyword
import re
import sys
from typing import Any

import numpy as np

from ..base.errors import DCVError
from ..plant.vectors import meant, preview_names, vector_of
from ..policy.law import Law
from .c_files import render, tape_of

_COPIED = {
    "base": "arrays errors",
    "codegen": "c_code library operations printer python_code",
    "execution": "compiler",
    "policy": "arguments decision engines facts policy saved_state status",
    "signals": "ports window",
    "tape": "tape",
}
_REPLACED = re.compile(
    r"^(from (\.\.plant\.\w+|\.\.tape\.(routines|tracing)|\.cache) import|import casadi as)",
    re.MULTILINE,
)


def package_files(law: Law, name: str) -> dict[str, str | bytes]:
    """By their paths from the folder that holds `pyproject.toml`."""
    if keyword.iskeyword(name) or name in (*sys.stdlib_module_names, "numpy", "dcvframe"):
        raise DCVError(f"Python has a use for the name '{name}'. Choose another --prefix.")
    root, (step, arrays) = importlib.resources.files("dcvframe"), tape_of(law).describe()
    paths = [f"{folder}/{each}.py" for folder, own in _COPIED.items() for each in own.split()]
    files: dict[str, str | bytes] = {f"{folder}/__init__.py": "" for folder in _COPIED}
    for path in [*paths, "codegen/c/arithmetic.c"]:
        files[path] = _REPLACED.sub(
            "from ..stand_ins import", root.joinpath(path).read_text("utf-8")
        )
    functions: list[Any] = [preview_names, vector_of, meant]
    shared = "\n\n".join(map(inspect.getsource, functions))
    parts = {"ports": dataclasses.asdict(law.ports), "window": vars(law.sensor_window)}
    names = {each: getattr(law, each) for each in ("estimated", "predicted", "guarded")}
    np.savez(packed := io.BytesIO(), allow_pickle=False, **arrays)
    files |= {
        "__init__.py": render("python/__init__.py", name),
        "stand_ins.py": render("python/stand_ins.py", name, shared=shared),
        "law.json": json.dumps({**parts, **names, "step": step}),
        "arrays.npz": packed.getvalue(),
    }
    files = {f"{name}/{path}": content for path, content in sorted(files.items())}
    return {"pyproject.toml": render("python/pyproject.toml", name), **files}
