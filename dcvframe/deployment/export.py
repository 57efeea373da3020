"""`dcvframe export`."""

import re
from pathlib import Path

from ..base.errors import DCVError
from ..policy.c_model import why_not_compilable
from ..policy.storage import StoredPolicy
from .c_files import example_files, policy_files
from .fmu import fmu_file


def export(
    stored: StoredPolicy, form: str, folder: Path, prefix: str, *, overwrite: bool
) -> list[Path]:
    """Write the files of the form "c" or "fmu", and name them."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix) or prefix.lower() in ("main", "fmu"):
        raise DCVError(
            f"The prefix '{prefix}' is not valid. Use up to 40 ASCII letters, digits and _, "
            "starting with a letter, and neither main nor fmu."
        )
    if reason := why_not_compilable(stored.law):
        raise DCVError(f"The policy cannot be exported. {reason}")
    if form == "fmu":
        files = {f"{prefix}.fmu": fmu_file(stored, prefix)}
    else:
        texts = policy_files(stored.law, prefix) | example_files(stored, prefix)
        files = {name: text.encode() for name, text in texts.items()}
    targets = {folder / name: content for name, content in files.items()}
    for file, content in targets.items():
        if file.exists() and file.read_bytes() != content and not overwrite:
            raise DCVError(
                f"'{file}' exists and differs. Choose another --out, or pass --overwrite."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for file, content in targets.items():
        file.write_bytes(content)
    return list(targets)
