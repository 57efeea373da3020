"""The steps of a controller's log that can be learned from."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from dcvframe import DCVError

from .columns import Columns
from .numbers import is_missing, number


def usable_steps(
    columns: Columns, signals: Sequence[str], extra: Mapping[str, str], *, only_writing: bool
) -> Columns:
    """Those with every value. A new run begins after each that is left out."""
    cells = columns.cells
    whole = (
        not any(map(is_missing, row)) for row in zip(*map(cells.__getitem__, signals), strict=True)
    )
    writing = (number(each, ".") != 0 or not only_writing for each in cells[extra["writing"]])
    kept = list(map(all, zip(whole, writing, strict=True)))
    if not any(kept):
        raise DCVError(
            "the policy was in control in none of its whole steps. To learn from whatever set the "
            "inputs then, set dataset.only_writing=false."
        )
    gaps = itertools.accumulate(int(not each) for each in kept)
    labels = cells.get(extra["run"], [1] * len(kept))
    cells = cells | {extra["run"]: [f"{run}/{gap}" for run, gap in zip(labels, gaps, strict=True)]}
    own = {key: list(itertools.compress(each, kept)) for key, each in cells.items()}
    return replace(columns, cells=own, rows=list(itertools.compress(columns.rows, kept)))
