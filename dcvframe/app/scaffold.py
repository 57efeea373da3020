"""`dcvframe new-plugin`: a working package to start from."""

import importlib.resources
import re
import string
from pathlib import Path

from ..base.errors import DCVError
from ..base.registry import Registry
from .config import case_names

_FILES = {
    "pyproject.toml": "pyproject.toml",
    "README.md": "README.md",
    "plugin.py": "dcvframe_$name/__init__.py",
    "plant.py": "dcvframe_$name/plant.py",
    "conf.py": "dcvframe_$name/conf/__init__.py",
    "plant.yaml": "dcvframe_$name/conf/plant/$name.yaml",
    "case.yaml": "dcvframe_$name/conf/case/$name.yaml",
    "test.py": "tests/test_$name.py",
}
_MEAN_OTHER_THINGS = ("plugins", "null", "true", "false", "yes", "no", "on", "off", "inf", "nan")


def write_plugin(name: str, folder: Path) -> None:
    """Write the package `dcvframe-NAME` into a new folder."""
    if not re.fullmatch(r"[a-z]([a-z0-9_]{0,58}[a-z0-9])?", name) or name in _MEAN_OTHER_THINGS:
        raise DCVError(
            f"'{name}' cannot name a plugin. Use small letters, digits and _, as in my_tank."
        )
    if folder.exists():
        raise DCVError(f"'{folder}' exists already. Move it away, or choose another name.")
    if name in [*Registry.discover().names("plant"), *case_names()]:
        raise DCVError(f"A plant or case named '{name}' is installed already. Choose another name.")
    templates = importlib.resources.files(__package__).joinpath("templates")
    for source, target in _FILES.items():
        file = folder / string.Template(target).substitute(name=name)
        file.parent.mkdir(parents=True, exist_ok=True)
        text = templates.joinpath(f"{source}.in").read_text("utf-8")
        file.write_text(string.Template(text).substitute(name=name), encoding="utf-8")
