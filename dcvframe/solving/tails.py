"""Every point of a solved trajectory is a solved start, whose tail suggests inputs nearby."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..plant.calls import call_rows
from ..plant.periods import periods, wrapped
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario
from ..plant.simulation import integrator
from ..plant.trajectory import Trajectory, worst_violation

_TAILS, _NEIGHBOURS = 24, 16
_LEAST_GAIN = 0.02  # of a trajectory's cost, for a tail to be worth joining
_SETTLED = 0.8  # of an infinite horizon; a tail stays there, before the end shows
_ROUGH = 1e-3  # the integrator's tolerance, since these runs are only guesses
_NUDGE = 1e-3

Solved: TypeAlias = tuple[Scenario, Trajectory]


@dataclass(frozen=True, eq=False)
class Tails:
    """Paths to follow with u + gain @ (state − x). The shapes start with (tails, steps)."""

    x: Array
    u: Array
    gain: Array


class Pool:
    """Solved trajectories, each with its costs-to-go and the gains that hold the plant on it."""

    def __init__(self, plant: Plant, solved: Sequence[Solved]) -> None:
        from scipy.spatial import KDTree  # slow to import, and a running policy has no use for it

        self._plant, self._solved, n = plant, solved, plant.horizon.steps
        endless = plant.horizon.kind == "infinite"
        self._last = np.array([max(1, int(_SETTLED**endless * r.steps)) - 1 for _, r in solved])
        steps = np.minimum(np.arange(n), self._last[:, None])
        x, u, d, costs = (
            np.array([each[rows] for each, rows in zip(part, steps, strict=True)])
            for part in zip(*((r.x, r.u, s.d, r.costs) for s, r in solved), strict=True)
        )
        costs = costs - costs[:, -1:] if endless else costs * (np.arange(n) <= self._last[:, None])
        self._to_go = np.cumsum(costs[:, ::-1], axis=1)[:, ::-1]
        left = np.array([[s.steps] for s, _ in solved]) - steps
        points = self._points(x, d, left)
        self._sizes, circular = np.ptp(points, axis=(0, 1)) / 2, np.flatnonzero(periods(plant))
        self._sizes[circular] = periods(plant)[circular] / (2 * np.pi)
        self._sizes[self._sizes == 0] = 1
        self.spread = self._sizes[: len(plant.states)]
        self._paths = Tails(x, u, _gains(plant, x, u, d, self.spread))
        self._places = self._placed(points)
        # Most of a trajectory rests at one point, which need be found only once.
        moved = np.abs(np.diff(np.floor(20 * self._places), axis=1, prepend=np.inf)).any(axis=2)
        self._runs, self._steps = np.nonzero(moved)
        self._tree = KDTree(self._places[moved])

    def from_start(self, scenario: Scenario) -> Tails:
        """The tails of the points nearest to its start, of which no trajectory gives two."""
        here = self._points(scenario.x0, scenario.d[0], np.array(scenario.steps))
        _, runs, steps = self._nearest(self._placed(here), 8 * _TAILS)
        first = np.sort(np.unique(runs, return_index=True)[1])[:_TAILS]
        return self._tails(runs[first, None], steps[first, None] + np.arange(scenario.steps))

    def shortcuts(self, index: int, new: Mask) -> Tails | None:
        """Paths that leave a trajectory for a tail of lower cost; None if there is no `new` one.

        A gain that is large for the distance shows another mode, and not just a better start.
        """
        (scenario, run), own = self._solved[index], self._steps[self._runs == index]
        distances, runs, steps = self._nearest(self._places[index, own], _NEIGHBOURS)
        gains = self._to_go[index, own, None] - self._to_go[runs, steps]
        worthy = (gains > _LEAST_GAIN * run.size) & (runs != index)
        steepness = np.where(worthy, gains / (distances + 1e-9), 0)
        rows, columns = np.unravel_index(np.argsort(-steepness, axis=None)[:_TAILS], runs.shape)
        kept = worthy[rows, columns] & (new[index] | new[runs[rows, columns]])
        if not kept.any():
            return None
        chosen, ahead = (rows[kept, None], columns[kept, None]), np.arange(scenario.steps)
        since = ahead - own[chosen[0]]
        return self._tails(
            np.where(since < 0, index, runs[chosen]),
            np.where(since < 0, ahead, steps[chosen] + since),
        )

    def _nearest(self, places: Array, count: int) -> tuple[Array, Indices, Indices]:
        distances, found = self._tree.query(places, range(1, min(count, len(self._runs)) + 1))
        return distances, self._runs[found], self._steps[found]

    def _tails(self, runs: Indices, steps: Indices) -> Tails:
        rows = runs, np.minimum(steps, self._last[runs])
        return Tails(self._paths.x[rows], self._paths.u[rows], self._paths.gain[rows])

    def _points(self, x: Array, d: Array, steps_left: Indices) -> Array:
        timed = self._plant.horizon.kind == "fixed"
        return np.concatenate([x, d, timed * steps_left[..., None]], axis=-1)

    def _placed(self, points: Array) -> Array:
        """Scaled, with each periodic state as a point on a circle."""
        scaled, circular = points / self._sizes, np.flatnonzero(periods(self._plant))
        angles, others = scaled[..., circular], np.delete(scaled, circular, axis=-1)
        return np.concatenate([others, np.sin(angles), np.cos(angles)], axis=-1)


def followed(plant: Plant, scenario: Scenario, tails: Tails) -> list[tuple[Trajectory, float]]:
    """The runs that follow the tails from the scenario's start, each with its worst violation."""
    count, dt, stepper = len(tails.x), plant.horizon.dt, integrator(plant, _ROUGH)
    x = np.zeros((count, scenario.steps + 1, len(plant.states)))
    u, costs = np.zeros_like(tails.u), np.zeros((count, scenario.steps))
    x[:, 0], going, ends = scenario.x0, np.arange(count), np.zeros(count, int)
    for step, d in enumerate(scenario.d):
        errors = wrapped(x[going, step] - tails.x[going, step], periods(plant))
        wanted = tails.u[going, step] + (tails.gain[going, step] @ errors[..., None])[..., 0]
        u[going, step], held = wanted.clip(*plant.input_bounds), np.tile(d, (len(going), 1))
        after = stepper.advance_each(x[going, step], u[going, step], held, np.full(len(going), dt))
        x[going, step + 1], costs[going, step] = after[:, :-1], after[:, -1]
        finite = np.isfinite(after).all(axis=1)
        done = np.full(len(going), step + 1 == scenario.steps)
        if plant.horizon.kind == "free":
            done = call_rows(plant.stop, after[:, :-1], held)[:, 0] <= 0
        ends[going[finite & done]] = step + 1
        if not len(going := going[finite & ~done]):
            break
    runs = []
    for row in np.flatnonzero(ends):
        run = Trajectory(dt * np.arange(scenario.steps + 1.0), x[row], u[row], costs[row])
        run = run.part(0, ends[row])
        run.costs[-1] += float(plant.terminal_cost(run.x[-1], scenario.d[run.steps - 1]))
        runs.append((run, worst_violation(plant, scenario, run)))
    return runs


def _gains(plant: Plant, x: Array, u: Array, d: Array, sizes: Array) -> Array:
    """Of the linear-quadratic regulator along each path, with scaled variables weighted alike."""
    n_x, reach = x.shape[2], np.ptp(scales(plant).u, axis=0) / 2
    units = np.append(sizes, reach)
    points = np.concatenate([x, u, d], axis=2)
    # Where a path rests, the Jacobian of the step before serves.
    changes = np.abs(np.diff(points[..., : len(units)], axis=1, prepend=np.inf))
    moved = (changes > _NUDGE * units).any(axis=2)
    state, inputs, held = np.split(points[moved], [n_x, len(units)], axis=1)
    lengths = np.full(moved.sum(), plant.horizon.dt)
    base, *nudged = (
        integrator(plant, _ROUGH).advance_each(
            state + each[:n_x], inputs + each[n_x:], held, lengths
        )[:, :n_x]
        for each in (0 * units, *np.diag(_NUDGE * units))
    )
    differences = (np.stack(nudged, axis=2) - base[..., None]) / (_NUDGE * sizes[:, None])
    jacobians = np.nan_to_num(differences).clip(-1e3, 1e3)
    a, b = np.split(jacobians[np.cumsum(moved).reshape(moved.shape) - 1], [n_x], axis=3)
    gains, value = np.empty((*u.shape, n_x)), np.tile(np.eye(n_x), (len(x), 1, 1))
    # The last step comes first and often, so that its gain is one that can be held.
    for step in [x.shape[1] - 1] * 30 + list(range(x.shape[1]))[::-1]:
        a_k, b_k = a[:, step], b[:, step]
        gain = -np.linalg.solve(np.eye(len(reach)) + b_k.mT @ value @ b_k, b_k.mT @ value @ a_k)
        closed = a_k + b_k @ gain
        value = np.eye(n_x) + gain.mT @ gain + closed.mT @ value @ closed
        value /= np.maximum(1, np.abs(value).max(axis=(1, 2), keepdims=True) / 1e6)
        gains[:, step] = reach[:, None] * gain / sizes
    return gains
