"""Which of its unknowns an estimator's sensors cannot reveal."""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array, Mask
from ..estimation.observer import Observer
from ..loop.accurate import Run
from ..tape.tracing import linearised

_RUNS = 3
_RANK, _PART = 1e-7, 1e-3


def unrevealed(observer: Observer, runs: Sequence[Run]) -> list[str]:
    """The states and disturbances whose first values can change with no effect on any reading.

    It is the rank test of observability, along a few runs. One may be hidden only together with
    another, as two loads of which the sum is seen.
    """
    hidden = [_hidden(observer, run) for run in runs[:_RUNS] if run.trajectory.steps]
    found = np.all(hidden, axis=0) if hidden else ()
    return [name for name, unseen in zip(observer.names, found, strict=False) if unseen]


def _hidden(observer: Observer, run: Run) -> Mask:
    start, n = observer.start_spread, len(observer.start)
    unknown = np.diagonal(start) > 2 * observer.least * np.diagonal(observer.mismatch)
    unknown &= observer.model.kept > 0
    effect: Array = np.diag(observer.sizes)[:, unknown]
    z, rows = observer.start.copy(), []
    for estimate, u in zip(run.estimates, run.trajectory.u, strict=False):
        z[: len(estimate)] = estimate
        rows.append(linearised(observer.sense, z)[1] @ effect)
        effect = observer.model.linearised(z, u)[1][:, :n] @ effect
        if np.abs(effect / observer.sizes[:, None]).max(initial=0) > 1e3:  # it would drown the rest
            break
    seen = np.vstack(rows) / np.tile(observer.sensors[:, -1], len(rows))[:, None]
    seen = np.vstack([seen, np.zeros((unknown.sum(),) * 2)])
    _, strengths, directions = np.linalg.svd(
        seen / np.linalg.norm(seen, axis=0).clip(min=1e-9), full_matrices=False
    )
    hidden = np.zeros(n, bool)
    hidden[unknown] = (directions[strengths < _RANK] ** 2).sum(axis=0) > _PART
    return hidden
