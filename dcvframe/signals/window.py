"""The window: what a policy remembers, built by the same code for training and for running."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..plant.plant import Plant
from ..plant.variables import resting_value


@dataclass(frozen=True)
class Window:
    """The layout of a window, which is one vector in plant units.

    It holds the `length` latest measurements, newest first; then the inputs applied since the
    oldest of them, newest first; then, if `max_age` is not 0, the number of steps so far, up to
    that limit. The count is the time on a fixed horizon, and otherwise tells a padded window from
    a full one. Padding repeats the first measurement and takes `padding` for the inputs.

    Measurements arrive `delay` steps late; until then the first one is repeated.

    The last of the `n_y` entries of each step are any `previews`. Each is given by the place of its
    present value among the measurements, its row among the states and disturbances, and its length.
    On a fixed horizon they end with its last step, `preview_end`.
    """

    length: int
    delay: int
    n_y: int
    padding: tuple[float, ...]
    max_age: int
    previews: tuple[tuple[int, int, int], ...] = ()
    preview_end: int | None = None

    @staticmethod
    def of(plant: Plant, length: int = 1, delay: int = 0) -> "Window":
        """The plant's window, padded with each input's initial value or the middle of its range."""
        end = plant.horizon.steps - 1 if plant.horizon.kind == "fixed" else None
        names = plant.reading_names
        previews = tuple(
            (names.index(each.name), row, each.preview)
            for row, each in enumerate(plant.disturbances, len(plant.states))
            if each.preview
        )
        padding = tuple(float(resting_value(each)) for each in plant.inputs)
        max_age = max(end or 0, length - 1 + delay)
        return Window(
            length, delay, len(names), padding, max_age, previews, end if previews else None
        )

    @property
    def n_previewed(self) -> int:
        return sum(steps for _, _, steps in self.previews)

    @property
    def n_u(self) -> int:
        return len(self.padding)

    @property
    def past_inputs(self) -> int:
        return self.length - 1 + self.delay

    @property
    def size(self) -> int:
        return self.length * self.n_y + self.past_inputs * self.n_u + (self.max_age > 0)

    def measurement(self, lag: int) -> slice:
        """Where the measurement lies that arrived `lag` steps before the newest."""
        return slice(lag * self.n_y, (lag + 1) * self.n_y - self.n_previewed)

    def input(self, lag: int) -> slice:
        """Where the input lies that was applied `lag` steps ago, counted from 1."""
        start = self.length * self.n_y + (lag - 1) * self.n_u
        return slice(start, start + self.n_u)

    def age(self, window: Any) -> Any:
        """The number of steps so far, up to `max_age`, in a window of numbers or of symbols."""
        return window[self.size - 1] if self.max_age else 0

    def first(self, y: Array) -> Array:
        """The window at the start of a run."""
        age = [0.0] * (self.max_age > 0)
        return np.concatenate([*[y] * self.length, self.padding * self.past_inputs, age])

    def following(self, window: Array, u: Array, y: Array) -> Array:
        """The window one step later, after `u` was applied and `y` arrived."""
        split, kept = self.length * self.n_y, (self.past_inputs - 1) * self.n_u
        inputs = [u, window[split : split + kept]] if self.past_inputs else []
        age = [np.minimum(window[-1:] + 1, self.max_age)] if self.max_age else []
        return np.concatenate([y, window[: split - self.n_y], *inputs, *age])

    def arriving(self, step: int) -> int:
        """The step whose measurement arrives at `step`."""
        return max(0, step - self.delay)

    def along(self, y: Array, u: Array) -> Array:
        """The window at each step of a run, where `y[k]` is read and then `u[k]` applied."""
        steps = np.arange(len(y))
        padded = np.vstack([self.padding, u[: len(y) - 1]])
        columns = [y[np.maximum(steps - self.delay - lag, 0)] for lag in range(self.length)]
        columns += [padded[np.maximum(steps - lag, 0)] for lag in range(self.past_inputs)]
        columns += [np.minimum(steps, self.max_age)[:, None]] * (self.max_age > 0)
        return np.hstack(columns, dtype=float)
