"""The previews in a window, in NumPy. `policy/c/previews.c` does the same."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array
from .window import Window


def completed(layout: Window, y: Array, age: float) -> Array:
    """A value that is NaN, or after a fixed horizon's end, repeats the one before it."""
    y, left = y.copy(), np.inf if layout.preview_end is None else layout.preview_end - age
    for present, _, places in _parts(layout):
        for lead, place in enumerate(places, 1):
            if np.isnan(y[place]) or lead > left:
                y[place] = y[place - 1 if lead > 1 else present]
    return y


def moved_on(layout: Window, window: Array, y: Array) -> Array:
    """The next step's measurements y, with what the window's previews say of that step."""
    y = np.append(y[: layout.n_y - layout.n_previewed], np.zeros(layout.n_previewed))
    for present, _, places in _parts(layout):
        y[present], y[places] = window[places[0]], window[[*places[1:], places[-1]]]
    return y


def foreseen(layout: Window, window: Array, z: Array, steps: int) -> Array:
    """z, the states and disturbances so many `steps` on, with the previewed ones as foretold."""
    z = z.copy()
    for _, row, places in _parts(layout):
        z[row] = window[places[min(steps, len(places)) - 1]]
    return z


def _parts(layout: Window) -> Iterator[tuple[int, int, list[int]]]:
    start = layout.n_y - layout.n_previewed
    for present, row, steps in layout.previews:
        yield present, row, list(range(start, start := start + steps))
