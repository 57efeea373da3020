"""The form of everything stored for later releases: versioned JSON beside arrays, checksummed."""

import hashlib
import io
import json
import shutil
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import limits
from .errors import DCVError

_ARRAYS = "arrays.npz"


@dataclass(frozen=True)
class Format:
    """A kind of folder, such as "policy", and the version in which this release writes it."""

    kind: str
    version: int

    def holds(self, folder: Path) -> bool:
        return (folder / f"{self.kind}.json").is_file()

    def write(self, folder: Path, manifest: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        """The folder appears whole or not at all. One that it replaces lasts until then."""
        packed = io.BytesIO()
        np.savez_compressed(packed, allow_pickle=False, **arrays)
        content = {"format_version": self.version, **manifest}
        content["checksum"] = _checksum(content, packed.getvalue())
        draft = folder.with_name(f".{folder.name}-{uuid.uuid4().hex}")
        old = draft.with_name(f"{draft.name}-old")
        try:
            draft.mkdir(parents=True)
            (draft / _ARRAYS).write_bytes(packed.getvalue())
            (draft / f"{self.kind}.json").write_text(json.dumps(content), encoding="utf-8")
            if self.holds(folder):
                folder.rename(old)
            draft.rename(folder)
        finally:
            if old.exists() and not folder.exists():
                old.rename(folder)
            for each in (draft, old):
                shutil.rmtree(each, ignore_errors=True)

    def read(self, folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
        """The manifest and the arrays, or the reason why they cannot be trusted."""
        kind = self.kind
        if not self.holds(folder):
            inner = folder / kind
            fix = f"Did you mean '{inner}'?" if inner.is_dir() else f"Pass a run's `{kind}` folder."
            raise DCVError(f"'{folder}' holds no {kind}.json. {fix}")
        try:
            files = folder / f"{kind}.json", folder / _ARRAYS
            self._check_size(folder, sum(file.stat().st_size for file in files))
            manifest = json.loads(files[0].read_bytes())
            if (version := manifest["format_version"]) > self.version:
                raise DCVError(
                    f"The {kind} in '{folder}' has format version {version}, and this dcvframe "
                    f"reads up to {self.version}. Upgrade dcvframe."
                )
            packed = files[1].read_bytes()
            if manifest.pop("checksum") != _checksum(manifest, packed):
                raise self.damaged(folder, "its files do not match their checksum")
            members = zipfile.ZipFile(io.BytesIO(packed)).infolist()
            self._check_size(folder, sum(member.file_size for member in members))
            return manifest, dict(np.load(io.BytesIO(packed), allow_pickle=False))
        except DCVError:
            raise
        except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise self.damaged(folder, f"{type(error).__name__}: {error}") from error

    def damaged(self, folder: Path, reason: str) -> DCVError:
        return DCVError(
            f"The {self.kind} in '{folder}' is damaged ({reason}). Copy the whole folder again, "
            "or repeat the run."
        )

    def _check_size(self, folder: Path, size: int) -> None:
        fix = f"check that it is a {self.kind}"
        limits.check(f"The size of '{folder}' in bytes", size, limits.STORED_BYTES, fix)


def _checksum(manifest: Mapping[str, Any], arrays: bytes) -> str:
    """Over the manifest's content, not its bytes, so that other line endings do no harm."""
    content = json.dumps(json.loads(json.dumps(manifest)), sort_keys=True)
    return hashlib.sha256(content.encode() + arrays).hexdigest()
