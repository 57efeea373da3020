"""A policy as a pyfunc model, which carries its own runtime."""

import hashlib
import importlib.metadata
import importlib.resources
from pathlib import Path

from ..deployment.export import write_files
from ..deployment.python_package import package_files
from ..policy.law import Law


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
    text = template.read_text("utf-8").format(package=package, source=source)
    (scratch / "pyfunc.py").write_text(text, encoding="utf-8")
    # The previews may be left out, and so may the readings that an estimator bridges.
    types, needed = mlflow.types, (*law.ports.inputs, *law.ports.measurements * (not law.estimator))
    columns = [
        types.Schema([types.ColSpec("double", e.name, required=e in needed) for e in side])
        for side in (law.ports.readings, law.ports.inputs)
    ]
    mlflow.pyfunc.save_model(
        str(scratch / "model"),
        python_model=str(scratch / "pyfunc.py"),
        code_paths=code or None,
        artifacts={"policy": str(policy)},
        signature=mlflow.models.ModelSignature(*columns),
        pip_requirements=requirements,
    )
    return scratch / "model"
