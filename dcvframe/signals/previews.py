"""The previews in a window."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array
from ..tape.routines import routine
from .window import Window


@routine
def completed(layout: Window, measurements: Array, previews: Array, age: float) -> Array:
    """Both in one vector. A preview that is NaN, or after a fixed horizon's end, repeats the one
    before it."""
    y = np.concatenate([measurements, previews])
    left = np.inf if layout.preview_end is None else layout.preview_end - age
    for present, _, start, end in _parts(layout):
        for place in range(start, end):
            if np.isnan(y[place]) or place - start >= left:
                y[place] = y[place - 1] if place > start else y[present]
    return y


def moved_on(layout: Window, window: Array, y: Array) -> Array:
    """The next step's measurements y, with what the window's previews say of that step."""
    measured = layout.n_y - layout.n_previewed
    y = np.concatenate([y[:measured], window[measured : layout.n_y]]).copy()
    for present, _, start, end in _parts(layout):
        y[present], y[start : end - 1] = window[start], window[start + 1 : end]
    return y


def foreseen(layout: Window, window: Array, z: Array, steps: int) -> Array:
    """z, the states and disturbances so many `steps` on, with the previewed ones as foretold."""
    z = z.copy() if layout.previews else z
    for _, row, start, end in _parts(layout):
        z[row] = window[np.minimum(start + steps, end) - 1]
    return z


def _parts(layout: Window) -> Iterator[tuple[int, int, int, int]]:
    """Each one's present place among the measurements, its row in z, and where it lies."""
    start = layout.n_y - layout.n_previewed
    for present, row, steps in layout.previews:
        yield present, row, start, (start := start + steps)
