"""A Kalman filter's errors in predicting a record, for given values of what is being fitted."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..plant.calls import call
from ..plant.declared import Declared
from ..plant.periods import measurement_periods
from ..plant.plant import Plant
from ..plant.variables import Disturbance, Drift, Process, Steps, is_uncertain, quantile
from .records import Run

_SHARES = (0, 0.5, 1)
_BELIEVED = 4.0  # standard deviations, beyond which an error moves the estimate no further
_UNKNOWN_START = 0.3  # of a state's size, where its declared range is narrower


class Grid(NamedTuple):
    """A run's instants, with those between them that the integration needs. `y` has NaN there."""

    run: Run
    edges: Array
    y: Array

    def first(self, rows: int) -> "Grid":
        return Grid(self.run, self.edges[: rows + 1], self.y[:rows])


class Errors(NamedTuple):
    """By instant and sensor. `off` is NaN where there is no reading."""

    predicted: Array
    off: Array
    deviations: Array


@dataclass(frozen=True, eq=False)
class Predictor:
    """It estimates the states, the disturbances that are not `known`, and uncertain biases.

    The known ones are in the record or, like the inputs' lags and delays, among the `values`.
    """

    plant: Plant
    known: Sequence[str]
    substeps: int = 2
    stiff: bool = False

    @functools.cached_property
    def model(self) -> Declared:
        return Declared(self.plant)

    @property
    def hidden(self) -> list[Disturbance]:
        return [each for each in self.plant.disturbances if each.name not in self.known]

    @functools.cached_property
    def prior(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of all that it estimates, before a run."""
        plant = self.plant
        declared = [each.initial for each in plant.states[: plant.declared]]
        others = [each.values for each in self.hidden] + [each.bias for each in plant.measurements]
        low, middle, high = np.array([[quantile(e, s) for e in declared + others] for s in _SHARES])
        sizes = np.maximum(np.abs(low), np.abs(high))
        least = _UNKNOWN_START * (sizes + (sizes == 0)) * (np.arange(len(low)) < len(declared))
        return middle, np.maximum((high - low) / 2, least)

    def grid(self, run: Run) -> Grid:
        """A late reading goes back to when it was taken, and a slow sensor's repeats go."""
        dt, taken = self.plant.horizon.dt, []
        for sensor in self.plant.measurements:
            y = run.values.get(sensor.name, np.full(len(run.t), np.nan))
            t, y = run.t[~np.isnan(y)] - sensor.delay * dt, y[~np.isnan(y)]
            is_new = (np.diff(y, prepend=np.nan) != 0) | (sensor.every == 1)
            is_used = is_new & (t >= 0) & (sensor.name not in self.known)
            taken.append((t[is_used], y[is_used]))
        usual = min(dt, float(np.median(np.diff(run.t))))
        grain = dt if self.model.discrete else 1e-3 * usual
        ticks = np.unique(np.round(np.concatenate([run.t, *(t for t, _ in taken)]) / grain))
        longest = 1 if self.model.discrete else usual / self.substeps
        parts = np.ceil(np.diff(ticks) * (1 if self.model.discrete else grain) / longest - 0.1)
        places = np.append(0, np.cumsum(parts.clip(1))).astype(int)
        edges = np.interp(np.arange(places[-1] + 1), places, ticks * grain)
        y = np.full((len(edges), len(taken)), np.nan)
        for column, (t, values) in enumerate(taken):
            y[places[np.searchsorted(ticks, np.round(t / grain))], column] = values
        return Grid(run, np.append(edges, edges[-1] + dt), y)

    def errors(self, grid: Grid, start: Array, values: Mapping[str, float], noise: Array) -> Errors:
        """`start` has the mean of all that it estimates, and then how far each input had been from
        its first value. `noise` is each sensor's."""
        start, earlier = np.split(start, [len(self.prior[0])])
        before = dict(zip((each.name for each in self.plant.inputs), earlier, strict=False))
        (run, edges, y), dt = grid, self.plant.horizon.dt

        def means(name: str, steps: float = 0) -> Array:
            if name not in run.values:
                return np.full(len(y), values[name])
            delay = (steps + values.get(f"{name} delay", 0)) * dt
            return run.means(name, edges, delay, values.get(f"{name} lag", 0), before.get(name, 0))

        lines = np.column_stack([means(*each) for each in self._lines])
        columns = [edges[:-1], np.diff(edges), lines, np.vstack([lines[:1], lines[:-1]])]
        columns += [*map(means, self.known), np.nan_to_num(y), ~np.isnan(y)]
        rows = np.column_stack([*columns, np.tile(noise, (len(y), 1))])
        first = np.append(start, np.diag(self.prior[1] ** 2))
        found = call(self._over(len(y)), first, rows).reshape(len(y), 3, -1).swapaxes(0, 1)
        return Errors(found[0], np.where(np.isnan(y), np.nan, found[1]), found[2])

    @property
    def _lines(self) -> list[tuple[str, float]]:
        """A hidden disturbance's line is not in the record, and a filler stands for it."""
        hidden, filler = [each.name for each in self.hidden], self.model.lines[0]
        return [filler if each[0] in hidden else each for each in self.model.lines]

    @functools.lru_cache(maxsize=64)  # noqa: B019 (a fit makes only a few predictors)
    def _over(self, rows: int) -> ca.Function:
        every = self._row.mapaccum(rows)
        arguments = every.mx_in()
        return ca.Function("errors", arguments, [every(*arguments)[1]])

    @functools.cached_property
    def _row(self) -> ca.Function:
        """From the estimate with its covariance and a row: the next of those, and the errors."""
        plant, model, n = self.plant, self.model, len(self.prior[0])
        n_y, n_lines = len(plant.measurements), len(model.lines)
        sizes = 1, 1, n_lines, n_lines, len(self.known), n_y, n_y, n_y
        row, before = ca.SX.sym("row", sum(sizes)), ca.SX.sym("before", n + n * n)
        t, length, u, last, known, y, present, noise = ca.vertsplit(row, [0, *np.cumsum(sizes)])
        z = ca.SX.sym("z", n)
        x, hidden, biases = ca.vertsplit(z, [0, plant.declared, n - n_y, n])
        named = dict(zip(self.known, ca.vertsplit(known), strict=False))
        named |= zip((each.name for each in self.hidden), ca.vertsplit(hidden), strict=False)
        d = ca.vertcat(ca.SX(0, 1), *(named[each.name] for each in plant.disturbances))

        def acting(lines: ca.SX) -> ca.SX:
            pairs = zip(model.lines, self._lines, ca.vertsplit(lines), strict=True)
            return ca.vertcat(*(e if own == used else named[own[0]] for own, used, e in pairs))

        def linearised(value: ca.SX, at: ca.SX) -> list[ca.SX]:
            return list(ca.substitute([value, ca.jacobian(value, z)], [z], [at]))

        # A bias that is certain must not fill the covariance.
        is_open = ca.DM(np.outer(*[self.prior[1] > 0] * 2).astype(float))
        mean, spread = before[:n], ca.reshape(before[n:], n, n) * ca.sparsify(is_open)
        predicted, slopes = linearised(
            model.measure(ca.vertcat(x, t), acting(last), d) + biases, mean
        )
        moved, errors, deviations = ca.SX.zeros(n), [], []
        for sensor, period in enumerate(measurement_periods(plant)):
            off = y[sensor] - predicted[sensor] - slopes[sensor, :] @ moved
            errors.append(ca.remainder(off, period) if period else off)
            along = spread @ slopes[sensor, :].T
            deviations.append(ca.sqrt(ca.fmax(slopes[sensor, :] @ along, 0) + noise[sensor] ** 2))
            gain = present[sensor] * along / deviations[-1]
            moved += gain * ca.fmin(ca.fmax(errors[-1] / deviations[-1], -_BELIEVED), _BELIEVED)
            spread -= gain @ gain.T
        end = model.after(ca.vertcat(x, t), acting(u), d, length, stiff=self.stiff)[:-1]
        kept, added = self._changes(length / plant.horizon.dt)
        rest = ca.DM(self.prior[0][plant.declared : n - n_y])
        after, motion = linearised(
            ca.vertcat(end, rest + kept * (hidden - rest), biases), mean + moved
        )
        spread = motion @ spread @ motion.T
        spread = (spread + spread.T) / 2 + ca.diag(ca.vertcat(0 * x, added, 0 * biases))
        results = ca.vertcat(after, ca.vec(spread)), ca.vertcat(predicted, *errors, *deviations)
        return ca.Function("row", [before, row], list(map(ca.densify, results)), {"cse": True})

    def _changes(self, steps: ca.SX) -> tuple[ca.SX, ca.SX]:
        """In so many steps: how much of each hidden disturbance stays, and its new variance."""
        kept, added = [ca.SX(0, 1)], [ca.SX(0, 1)]
        for each in self.hidden:
            values = each.values
            variance = (quantile(values, 1) - quantile(values, 0)) ** 2 / 12
            if isinstance(values, Drift):
                share, new = 1, values.std**2 * steps
            elif isinstance(values, Process) or (each.varying and is_uncertain(values)):
                lasts = 1 if each.varying else math.sqrt(self.plant.horizon.steps)
                lasts = float(np.mean(values.every)) if isinstance(values, Steps) else lasts
                share = ca.exp(-steps / lasts)
                new = variance * (1 - share**2)
            else:
                share, new = 1, 0
            kept.append(share)
            added.append(new)
        return ca.vertcat(*kept), ca.vertcat(*added)
