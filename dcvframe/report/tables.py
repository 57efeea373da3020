"""Tables, for the terminal and for reports."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..base.limits import ACCURACY


@dataclass(frozen=True)
class Table:
    """Cells as text. The first `text_columns` are aligned left, and the rest right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1

    def as_text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if column < self.text_columns else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )


def number(value: float | None, digits: int = 3) -> str:
    """`digits` significant figures, a count as it is, or a dash for a missing figure."""
    if value is None:
        return "-"
    if isinstance(value, int) or value == 0 or 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value + 0:.0f}"
    return f"{value:#.{digits}g}".removesuffix(".")


def gap(percent: float | None, digits: int = 3) -> str:
    """A gap below the solver's accuracy has no meaningful digits, nor a sign."""
    small = percent is not None and abs(percent) < 100 * ACCURACY
    return f"under {100 * ACCURACY:g}" if small else number(percent, digits)


def violation(amount: float | None, tolerance: float) -> str:
    """None, or infinity, is a constraint that had no value."""
    if amount is None or amount == math.inf:
        return "no value"
    return f"under {tolerance:g}" if 0 < amount <= tolerance else number(amount)
