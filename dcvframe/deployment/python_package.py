"""A policy as a package that needs NumPy alone.

It holds the step's own modules, as they are. Only those that use CasADi or know of plants are
replaced, by the stand-ins in `templates/python`.
"""

import dataclasses
import importlib.resources
import inspect
import io
import json
import keyword
import re
import sys
import zipfile
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ..base.errors import DCVError
from ..base.registry import Registry
from ..plant.periods import wrapped
from ..plant.vectors import meant, preview_names, vector_of
from ..policy.law import Law
from ..policy.online_solver import Search
from ..signals.forecast import Forecast
from ..signals.tape import to_tape
from .c_files import render

_COPIED = {
    "base": "arrays errors",
    "execution": "compiler",
    "signals": "features forecast observer ports previews scaling step_model window",
    "policy": "arguments branches c_library c_model c_single c_source c_work dcv guard held_inputs "
    "law least_change network online_solver plan policy rollout safety_filter switching",
}
# Imports of these are pointed at `stand_ins`, in which the names that only design needs are None.
_REPLACED = re.compile(
    r"^from (\.\.plant\.\w+|\.\.signals\.tape|\.estimator|\.cache|pydantic) import", re.MULTILINE
)
_DERIVED = ("sloped", "sloped_sense", "sloped_rows")  # by CasADi, so they must be stored


def package_files(law: Law, name: str) -> dict[str, str | bytes]:
    """By their paths from the folder that holds `pyproject.toml`."""
    if keyword.iskeyword(name) or name in (*sys.stdlib_module_names, "numpy", "dcvframe"):
        raise DCVError(f"Python has a use for the name '{name}'. Choose another --prefix.")
    law, arrays = dataclasses.replace(law, solver=_built_in(law)), dict[str, Any]()
    root, own = importlib.resources.files("dcvframe"), dict[str, str | bytes]()
    for folder, modules in _COPIED.items():
        own[f"{folder}/__init__.py"] = ""
        for module in modules.split():
            path = f"{folder}/{module}.py"
            own[path] = _detached(root.joinpath(path).read_text("utf-8"))
    for file in root.joinpath("policy/c").iterdir():
        own[f"policy/c/{file.name}"] = file.read_text("utf-8")
    for kind in type(law.solver).__mro__[:2]:
        source = inspect.getsource(sys.modules[kind.__module__])
        own[f"solvers/{kind.__module__.rpartition('.')[2]}.py"] = _detached(source)
    functions: list[Any] = [wrapped, preview_names, vector_of, meant]
    shared = "\n\n".join(map(inspect.getsource, functions))
    own |= {
        "solvers/__init__.py": "",
        "__init__.py": render("python/__init__.py", name),
        "stand_ins.py": render("python/stand_ins.py", name, shared=shared),
        "law.json": json.dumps(_described(law, arrays)),
        "arrays.npz": _packed(arrays),
    }
    files = {f"{name}/{path}": content for path, content in sorted(own.items())}
    return {"pyproject.toml": render("python/pyproject.toml", name), **files}


def _built_in(law: Law) -> Any:
    """The solver that gives the roots which the C gives."""
    search = law.solver.compiled_as() or Search(0, 1e-9, 1)
    settings = {key: value for key, value in vars(search).items() if value}
    return Registry.discover().build(
        "online_solver", "grid" if search.points else "newton", settings
    )


def _detached(source: str) -> str:
    source = source.replace("import casadi as ca", "from ..stand_ins import ca")
    return _REPLACED.sub("from ..stand_ins import", source.replace("from dcvframe ", "from .. "))


def _described(value: Any, arrays: dict[str, Any]) -> Any:
    """An object as JSON data, by its class and its attributes. Its arrays go into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[key := f"array{len(arrays)}"] = value
        return {"array": key}
    if isinstance(value, ca.Function):
        return {"tape": to_tape(value)}
    if isinstance(value, tuple | list):
        return [_described(each, arrays) for each in value]
    if isinstance(value, Mapping):
        return {"items": {name: _described(each, arrays) for name, each in value.items()}}
    if isinstance(value, Forecast):
        names = list(vars(value))
    elif dataclasses.is_dataclass(value):
        names = [each.name for each in dataclasses.fields(value)]
        names += [name for name in _DERIVED if hasattr(value, name)]
    else:
        return value.item() if isinstance(value, np.generic) else value
    folder, module = type(value).__module__.replace("online_solvers", "solvers").split(".")[-2:]
    own = {name: getattr(value, name) for name in names}
    return {"class": [f"{folder}.{module}", type(value).__name__], **_described(own, arrays)}


def _packed(arrays: Mapping[str, Any]) -> bytes:
    """As `numpy.savez` would, but undated, so that one policy always gives one file."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, each in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as file:
                np.save(file, each, allow_pickle=False)
    return packed.getvalue()
