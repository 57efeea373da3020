"""A policy as a pyfunc model, which carries its own runtime."""

import hashlib
import importlib.metadata
import importlib.resources
import string
from pathlib import Path
from typing import Any

from ..deployment.export import write_files
from ..deployment.python_package import package_files
from ..policy.law import Law

_DETAILS = dict.fromkeys(["status", "suspect", "held", "explanation", "state"], "string")
_DETAILS["fallback"] = "boolean"


def save_model(law: Law, policy: Path, scratch: Path) -> Path:
    """Gives its folder. A policy that cannot be exported needs dcvframe and its plugin instead."""
    import mlflow

    package, source, code = "dcvframe", "self._folder", []
    requirements = [f"dcvframe>={importlib.metadata.version('dcvframe')}"]
    if law.tape:
        # Named by its content, since one process may load many.
        files, built = package_files(law, "dcv_policy"), scratch / "dcv_policy"
        package, source = f"dcv_policy_{hashlib.sha256(repr(files).encode()).hexdigest()[:16]}", ""
        write_files(files, scratch, overwrite=False)
        code, requirements = [str(built.rename(scratch / package))], ["numpy>=2.0"]
    template = importlib.resources.files(__package__) / "templates/mlflow_model.py.in"
    text = string.Template(template.read_text("utf-8")).substitute(package=package, source=source)
    (scratch / "pyfunc.py").write_text(text, encoding="utf-8")
    mlflow.pyfunc.save_model(
        str(scratch / "model"),
        python_model=str(scratch / "pyfunc.py"),
        code_paths=code or None,
        artifacts={"policy": str(policy)},
        signature=_signature(law),
        pip_requirements=requirements,
    )
    return scratch / "model"


def _signature(law: Law) -> Any:
    """Of what it reads, only the readings that no estimator bridges must be given."""
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    ports, needed = law.ports, law.ports.measurements * (not law.estimator)
    read = [ColSpec("double", each.name, required=each in needed) for each in ports.readings]
    told = (f"{each.name}.{part}" for each in ports.inputs for part in ("applied", "low", "high"))
    read += [ColSpec("double", name, required=False) for name in told]
    given = [ColSpec("double", each.name) for each in ports.inputs]
    given += [ColSpec(kind, f"decision.{name}", required=False) for name, kind in _DETAILS.items()]
    options = [ParamSpec("details", "boolean", False), ParamSpec("state", "string", "")]
    return ModelSignature(Schema([*read]), Schema([*given]), ParamSchema(options))
