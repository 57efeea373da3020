"""One output's record on an even grid, in scaled signals."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ..base.arrays import Array
from ..base.errors import DCVError
from ..importing.identified import Recorded
from .records import Records, Run

_SPIKE, _FINEST = 8, 0.01  # times a reading's usual distance from its neighbours; of their range


@dataclass(frozen=True, eq=False)
class Sampled:
    """`y` has the mean of the readings that are nearest to each instant, or NaN."""

    run: Run
    inputs: Sequence[Recorded]
    step: float
    y: Array

    @staticmethod
    def of(run: Run, inputs: Sequence[Recorded], output: Recorded, step: float) -> "Sampled":
        y, count = run.values[output.name], round(run.t[-1] / step) + 1
        places = np.round(run.t[~np.isnan(y)] / step).astype(int)
        counts = np.bincount(places, minlength=count)
        sums = np.bincount(places, output.scaled(y[~np.isnan(y)]), count)
        return Sampled(run, inputs, step, np.where(counts, sums / counts.clip(1), np.nan))

    def u(self, dead_times: Array) -> Array:
        """What acts in each interval, by rows."""
        edges, pairs = (
            self.step * np.arange(len(self.y) + 1),
            zip(self.inputs, dead_times, strict=True),
        )
        return np.column_stack([e.scaled(self.run.means(e.name, edges, late)) for e, late in pairs])


def recorded(records: Records, name: str) -> Recorded:
    values = np.concatenate([run.values[name] for run in records.runs])
    if len(np.unique(values[~np.isnan(values)])) < 2:
        raise DCVError(f"'{name}' never changes in the data. Check its column, and its sensor.")
    return Recorded(name, records.units[name], float(np.nanmin(values)), float(np.nanmax(values)))


def without_spikes(records: Records, names: Sequence[str]) -> Records:
    """A reading far from the median of its neighbours is left out."""
    runs = [Run(run.t, {n: v.copy() for n, v in run.values.items()}) for run in records.runs]
    left_out = Counter(records.left_out)
    for name, values in ((name, run.values[name]) for run in runs for name in names):
        if len(y := values[rows := np.flatnonzero(~np.isnan(values))]):
            smooth, moves = median_filter(y, 5, mode="mirror"), np.abs(np.diff(y, append=y[-1]))
            usual = max(np.quantile(moves, 0.9), _FINEST * np.ptp(smooth))
            values[spikes := rows[np.abs(y - smooth) > _SPIKE * usual]] = np.nan
            left_out[f"'{name}' is an outlier"] += len(spikes)
    return Records(runs, dict(+left_out), records.units)
