"""What a policy expects after a step, worked out only if that is asked for."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Record
from ..estimation.observer import Observer
from ..safety.guard import Guard
from ..safety.plan import Expectation
from ..signals.ports import Ports
from ..signals.previews import foreseen
from ..signals.window import Window
from ..tape.routines import routine
from .decision import COURSE

_ACTIVE = 2e-3  # of a constraint's scale, from its back-off


class Course(NamedTuple):
    """The filter's plan as far as it goes, and then the law, on the estimator's model."""

    ports: Ports
    layout: Window
    observer: Observer
    guard: Guard | None

    @routine
    def table(self, memory: Record, policy: Expectation) -> Array:
        """For each step, the named estimates and the inputs; then for each constraint its room,
        its back-off and whether it is active, where it comes nearest to that."""
        guard, named, n_u = self.guard, len(self.observer.names), len(self.ports.inputs)
        course = np.zeros((COURSE, named + n_u))
        limits = np.full((len(guard.names) if guard else 0, 3), -np.inf)
        z, window = memory["estimate"].copy(), memory["window"].copy()
        u = (memory["last_input"] - np.array(self.ports.lower_bounds)) / self.ports.radius - 1
        for k in range(max(COURSE, guard.lookahead if guard else 0)):
            if k > 0:
                u = policy.later_input(memory, window, z, u).clip(*memory["span"])
                if guard and guard.lookahead > 1 and k < guard.lookahead:
                    u = memory["plan"][k]
            raw = self.ports.unscale(u)
            after = self.observer.model.after(z, raw)
            if guard and k < guard.lookahead:
                _note(limits, guard.values(z, raw, after)[:-1], memory["back_offs"][k])
            z = foreseen(self.layout, memory["window"], after, k + 1)
            if k < COURSE:
                course[k] = np.concatenate([z[:named], raw])
        if not guard:
            return course.ravel()
        limits[:, 2] = limits[:, 2] > -_ACTIVE
        limits[:, :2] *= 1.0 if guard.sizes is None else guard.sizes[:, None]
        return np.concatenate([course.ravel(), limits.ravel()])


@routine
def _note(limits: Array, rows: Array, back_offs: Array) -> None:
    for i in range(len(rows)):
        if rows[i] + back_offs[i] > limits[i, 2]:
            limits[i] = [-rows[i], back_offs[i], rows[i] + back_offs[i]]
