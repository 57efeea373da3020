"""How a model does on a record when it is given only the inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array

_SETTING = 50


class FreeRun(NamedTuple):
    """One signal's readings, and what a model gives for them. The first `used` set its start."""

    t: Array
    y: Array
    predicted: Array
    used: int


def setting_rows(count: int) -> int:
    """Of so many readings, the first ones that may set the start."""
    return min(_SETTING, count // 5)


@np.errstate(over="ignore")
def error_of(runs: Sequence[FreeRun]) -> float:
    """The root mean square after the start; infinite for a model that runs away."""
    errors = np.concatenate([(each.y - each.predicted)[each.used :] for each in runs])
    return float(np.fmin(np.sqrt(np.mean(errors**2)), np.inf)) if len(errors) else np.nan
