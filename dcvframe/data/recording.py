"""Runs as a policy would have seen them, and the samples that they are cut into."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory, readings
from ..signals.window import Window


@dataclass(frozen=True, eq=False)
class Recording:
    """A run of n steps from its beginning, in plant units.

    Attributes:
        y: What the sensors read in each step, shape (n, n_y).
        u: The input that was then applied, shape (n, n_u).
        cost_to_go: The optimal cost that remained, shape (n,); zeros if it is unknown.
        scenario: Recordings with the same number are held out together.
        mode: The rank of its local optimum in that scenario, 0 for the lowest cost.
        optimal_from: The steps before this one only fill the window, and are not imitated.
    """

    y: Array
    u: Array
    cost_to_go: Array
    scenario: int
    mode: int = 0
    optimal_from: int = 0

    @staticmethod
    def of(
        plant: Plant,
        scenario: Scenario,
        trajectory: Trajectory,
        labels: tuple[int, int],
        *,
        tail: float,
        optimal: slice = slice(0, None),
    ) -> "Recording":
        """Record a trajectory, to imitate its steps `optimal`; `labels` are scenario and mode.

        On an infinite horizon the last share `tail` is dropped, because the finite end shows there.
        Where the design had to lengthen it, half of the rest is too: that end fades so slowly that
        a network would learn to tell the time from slight differences of the state.
        """
        costs = trajectory.costs[optimal.start :]
        cost_to_go, count = np.cumsum(costs[::-1])[::-1], len(costs)
        if plant.horizon.kind == "infinite":
            count = math.ceil(count * (1 - tail) / (1 + plant.is_lengthened))
            # Make up for the steps gone by at the settled rate, so that all look equally far.
            cost_to_go = cost_to_go + np.arange(len(costs)) * costs[count - 1]
        elif plant.horizon.kind == "free" and count > 1:
            # The last interval may be too short for its input to matter.
            count -= int(trajectory.t[-1] - trajectory.t[-2] < plant.horizon.dt / 4)
        end = min(optimal.start + count, optimal.stop or scenario.steps, scenario.steps)
        cost_to_go = np.append(np.zeros(optimal.start), cost_to_go)[:end]
        y = readings(plant, scenario, trajectory.x[:end])
        return Recording(y, trajectory.u[:end], cost_to_go, *labels, optimal.start)


@dataclass(frozen=True, eq=False)
class Samples:
    """Optimal inputs with what the policy would have known, in plant units; one row a sample.

    Attributes:
        u: The optimal input, shape (n, n_u).
        windows: The noisy window, shape (n, window.size).
        cost_to_go: The optimal cost that remains, shape (n,).
        scenario: Which scenario the sample comes from, shape (n,).
        mode: The rank of its local optimum in that scenario, 0 for the lowest cost, shape (n,).
        step: How many steps into the optimal part of its recording it lies, shape (n,).
    """

    u: Array
    windows: Array
    cost_to_go: Array
    scenario: Indices
    mode: Indices
    step: Indices

    @staticmethod
    def of(recordings: Sequence[Recording], window: Window) -> "Samples":
        parts = []
        for each in recordings:
            step = np.arange(len(each.u)) - each.optimal_from
            labels = np.full_like(step, each.scenario), np.full_like(step, each.mode)
            columns = each.u, window.along(each.y, each.u), each.cost_to_go, *labels, step
            parts.append([column[each.optimal_from :].copy() for column in columns])
        return Samples(*map(np.concatenate, zip(*parts, strict=True)))

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Samples":
        return Samples(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def digest(self) -> str:
        """A hash of the content, equal for equal samples."""
        content = b"".join(getattr(self, field.name).tobytes() for field in fields(self))
        return hashlib.sha256(content).hexdigest()
