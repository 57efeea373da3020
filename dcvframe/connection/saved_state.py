"""The file that carries a policy's state across a restart of `connect`."""

import base64
import contextlib
import json
import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from ..base.errors import DCVError
from ..base.validation import construct

_MARK = '{"dcvframe_state": 1'  # which is also the format's version


@dataclass(frozen=True)
class SavedState:
    """What `connect` knew after one step.

    Attributes:
        time: When that step was due, in seconds since 1970.
        batch: The label of the batch then, as text.
        policy: `policy.state()`, in Base64.
    """

    endpoint: str
    period: float
    time: float
    batch: str | None
    policy: str

    @property
    def policy_state(self) -> bytes:
        try:
            return base64.b64decode(self.policy, validate=True)
        except ValueError:
            raise DCVError("It is damaged.") from None

    def steps_until(self, now: float) -> int:
        """The steps from the saved one to the first that is not yet due."""
        return math.floor((now - self.time) / self.period) + 1


def check_place(file: Path) -> None:
    """Refuse a file that saving would destroy."""
    with contextlib.suppress(OSError), file.open("rb") as stream:
        # After a power cut, a state may be cut short or be all zeros.
        if not _MARK.encode().startswith(stream.read(len(_MARK)).rstrip(b"\0")):
            raise DCVError(
                f"'{file}' is no state of dcvframe connect, and would be overwritten. Remove it, "
                "or name another file as `state` in the tags."
            )


def read_state(file: Path) -> SavedState:
    """Raises `OSError`, or `DCVError` with the reason why it cannot be used."""
    try:
        fields = dict(json.loads(file.read_bytes()))
        del fields["dcvframe_state"]
        return construct(SavedState, fields, "")
    except (ValueError, TypeError, KeyError, DCVError):
        raise DCVError("It is damaged.") from None


def write_state(file: Path, state: SavedState) -> None:
    """Whole or not at all. Raises `OSError`."""
    new = file.with_name(f"{file.name}.{os.getpid()}.new")
    try:
        new.write_text(json.dumps({"dcvframe_state": 1} | asdict(state)), "utf-8")
        new.replace(file)
    finally:
        new.unlink(missing_ok=True)
