"""Errors that the user can fix."""

import difflib
from collections.abc import Iterable


class DCVError(ValueError):
    """A mistake in a plant, a setting or a file. The message names the cause and the fix."""


def unknown(what: str, name: str, choices: Iterable[str]) -> str:
    """Say that `name` is no known `what`, with the likeliest meaning and the valid choices."""
    valid = sorted(choices)
    close = difflib.get_close_matches(name, valid, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    return f"Unknown {what} '{name}'.{hint} Valid choices: {', '.join(valid) or 'none'}."
