"""Fitting a plant's constants, lags and dead times to the errors of its Kalman filter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from ..base.arrays import Array, spread_points
from ..base.errors import DCVError
from ..plant.plant import Plant
from .confidence import Confidence, confidence
from .free_runs import FreeRun, setting_rows
from .prediction import Errors, Grid, Predictor
from .records import Run
from .unknowns import Unknown, declared_values

_FIRST = 50  # readings, from which a run's initial states are estimated
_ROUNDS, _TRIED = 4, 8  # of fitting and weighing anew; starts for each unknown
_OUTLIER, _CUT = 2.5, 3.0  # standard deviations: of Huber's loss, and for a sensor's noise
_LOOSE = 10  # times its usual range: the prior that keeps an unknown finite which nothing shows
_SUBSTEPS, _AGREES = (1, 2, 4, 8, 16), 1e-3  # of a reading's spread
_LOST = 1e3  # standard deviations, where the equations have no value


@dataclass(frozen=True, eq=False)
class Fitted:
    """`starts` has each run's initial states, and `outliers` counts by sensor."""

    values: Mapping[str, float]
    confidence: Confidence
    noise: Mapping[str, float]
    starts: Sequence[Mapping[str, float]]
    outliers: Mapping[str, int]
    free_runs: Mapping[str, Sequence[FreeRun]]


def fit_plant(
    plant: Plant, unknowns: Sequence[Unknown], runs: Sequence[Run], held_out: Sequence[Run]
) -> Fitted:
    """The free runs are on those that are `held_out`, or else on the fitted ones."""
    problem = _Problem(plant, unknowns, runs)
    point = problem.best_start()
    for _ in range(_ROUNDS):
        problem.weigh(point)
        found = least_squares(
            problem.residuals,
            point,
            bounds=problem.bounds,
            loss="huber",
            f_scale=_OUTLIER,
            diff_step=1e-6,
            ftol=1e-5,
            max_nfev=40,
        )
        point = found.x
    return problem.result(point, held_out or runs)


class _Problem:
    """A point has each unknown in its usual range, from 1 to 2; differences are relative to it."""

    def __init__(self, plant: Plant, unknowns: Sequence[Unknown], runs: Sequence[Run]) -> None:
        self._plant, self._unknowns, self._declared = plant, unknowns, declared_values(plant)
        names, given = [each.name for each in unknowns], [each.name for each in plant.parameters]
        known = [
            each.name
            for each in plant.disturbances
            if each.name in (*names, *given) or all(each.name in run.values for run in runs)
        ]
        self._runs = [_without(run, names) for run in runs]
        usual = np.array([each.usual for each in unknowns]).T
        self._span = usual[1] - usual[0]
        self._origin = usual[0] - self._span
        self.bounds = (np.array([each.bounds for each in unknowns]).T - self._origin) / self._span
        declared = np.array([self._declared[name] for name in names])
        self._first = ((declared - self._origin) / self._span).clip(self.bounds[0] + 0.02, None)
        self._take(Predictor(plant, known))
        y = np.vstack([each.y for each in self._grids])
        self._is_read = np.asarray((~np.isnan(y)).any(axis=0))
        if (~np.isnan(y)).sum() <= 2 * (len(names) + plant.declared * len(runs)):
            raise DCVError(f"The data has only {(~np.isnan(y)).sum()} readings. Record more.")
        sizes = np.nanstd(np.where(self._is_read, y, 0), axis=0)
        self._sizes = self._noise = np.where(sizes > 0, sizes, 1)
        self._starts = [self._predictor.prior[0]] * len(runs)
        self._choose_steps()

    def best_start(self) -> Array:
        """The declared values, or else one of some points across the usual ranges."""
        self.weigh(self._first)
        count = len(self._first)
        points = [self._first, *(1.5 + spread_points(_TRIED * count, count) / 2.2)]
        return np.asarray(min(points, key=lambda e: np.log1p(self.residuals(e) ** 2).sum()))

    def weigh(self, point: Array) -> None:
        """Estimate the initial states and each sensor's noise, which then stay as they are."""
        values = self._values(point)
        self._starts = [
            self._start(g, s, values) for g, s in zip(self._grids, self._starts, strict=True)
        ]
        for _ in range(4):
            _, off, self._deviations = self._errors(point)
            squares = np.fmin((off / self._deviations) ** 2, _CUT**2)
            is_read = ~np.isnan(np.vstack([each.y for each in self._grids]))
            ratios = (squares * is_read).sum(axis=0) / is_read.sum(axis=0).clip(1)
            self._noise = np.maximum(self._noise * np.sqrt(ratios), 1e-6 * self._sizes)
        self._deviations = np.fmax(self._errors(point).deviations, self._noise)

    def residuals(self, point: Array) -> Array:
        is_read = ~np.isnan(np.vstack([each.y for each in self._grids]))
        own = _finite((self._errors(point).off / self._deviations)[is_read])
        return np.append(own, (point - self._first) / _LOOSE)

    def result(self, point: Array, held_out: Sequence[Run]) -> Fitted:
        plant, values = self._plant, self._values(point)
        off, count = self._errors(point).off / self._deviations, len(point)
        residuals = self.residuals(point)
        if (np.abs(residuals) >= _LOST).mean() > 0.2:
            raise DCVError(
                "The equations have no value along the data. Check the units and the columns, and "
                "that the declared ranges and initial states are about right."
            )
        slopes = np.transpose([self.residuals(point + e) - residuals for e in 1e-5 * np.eye(count)])
        is_sound = np.abs(residuals) < 2 * _OUTLIER
        slopes = (1e5 * slopes / self._span * is_sound[:, None])[: -count or None]
        used = residuals[:-count].clip(-_OUTLIER, _OUTLIER)
        sure = confidence(self._unknowns, values, slopes, used)
        names = [each.name for each in plant.measurements]
        read = [(name, row) for row, name in enumerate(names) if self._is_read[row]]
        states = [each.name for each in plant.states[: plant.declared]]
        free = [self._free_run(run, values) for run in held_out]
        return Fitted(
            {each.name: values[each.name] for each in self._unknowns},
            sure,
            {name: float(self._noise[row]) for name, row in read},
            [dict(zip(states, each.tolist(), strict=False)) for each in self._starts],
            {name: int((np.abs(off[:, row]) > 2 * _OUTLIER).sum()) for name, row in read},
            {name: [each[row] for each in free] for name, row in read},
        )

    def _free_run(self, run: Run, values: Mapping[str, float]) -> list[FreeRun]:
        """For each sensor. After its first readings, the filter is given none."""
        predictor = self._predictor
        grid = predictor.grid(_without(run, [each.name for each in self._unknowns]))
        rows = np.flatnonzero((~np.isnan(grid.y)).any(axis=1))
        last = rows[setting_rows(len(rows))] if len(rows) else 0
        start = self._start(grid.first(max(last, 1)), predictor.prior[0], values)
        blind = np.where(np.arange(len(grid.y))[:, None] < last, grid.y, np.nan)
        found = predictor.errors(grid._replace(y=blind), start, values, self._noise).predicted
        return [
            FreeRun(grid.edges[:-1][own], y[own], predicted[own], int(own[:last].sum()))
            for y, predicted, own in zip(grid.y.T, found.T, ~np.isnan(grid.y.T), strict=True)
        ]

    def _start(self, grid: Grid, guess: Array, values: Mapping[str, float]) -> Array:
        """What the first readings make likeliest, so that the filter linearises in its place."""
        (mean, spread), plant = self._predictor.prior, self._plant
        grid = grid.first(min(len(grid.y), _FIRST * self._predictor.substeps))
        # What an input was before the run shows only through its lag or its delay.
        is_late = [values[f"{e.name} lag"] + values[f"{e.name} delay"] > 0 for e in plant.inputs]
        spread = spread * (np.arange(len(mean)) < plant.declared)
        spread = np.append(spread, np.ptp(plant.input_bounds, axis=0) / _LOOSE * is_late)
        basis, mean = np.diag(spread)[spread > 0], np.pad(mean, (0, len(is_late)))

        def residuals(scaled: Array) -> Array:
            start = mean + scaled @ basis
            _, off, deviations = self._predictor.errors(grid, start, values, self._noise)
            return np.append(_finite((off / deviations)[~np.isnan(grid.y)]), scaled / _LOOSE)

        first = (np.pad(guess, (0, len(mean) - len(guess))) - mean)[spread > 0] / spread[spread > 0]
        found = least_squares(residuals, first, loss="huber", f_scale=_OUTLIER, max_nfev=8).x
        return np.asarray(mean + found @ basis)

    def _choose_steps(self) -> None:
        """The fewest that predict as twice as many do. An input's lag or delay takes at least 4."""
        plain, before = self._predictor, None
        timed = [n for n in self._declared if n.endswith((" lag", " delay"))]
        is_timed = any(
            self._declared[n] % 1 or n in [e.name for e in self._unknowns] for n in timed
        )
        for substeps in _SUBSTEPS[2 * is_timed :] * (not plain.model.discrete):
            coarse = self._predictor
            self._take(replace(plain, substeps=substeps))
            is_read = ~np.isnan(np.vstack([each.y for each in self._grids]))
            now = (self._errors(self._first).predicted / self._sizes)[is_read]
            if before is not None and (np.abs(now - before) < _AGREES).mean() > 0.95:
                return self._take(coarse)
            before = now
        return self._take(replace(plain, substeps=_SUBSTEPS[3], stiff=True))

    def _take(self, predictor: Predictor) -> None:
        self._predictor, self._grids = predictor, list(map(predictor.grid, self._runs))

    def _values(self, point: Array) -> dict[str, float]:
        own = zip(self._unknowns, (self._origin + self._span * point).tolist(), strict=True)
        return self._declared | {each.name: value for each, value in own}

    def _errors(self, point: Array) -> Errors:
        values, pairs = self._values(point), zip(self._grids, self._starts, strict=True)
        found = [self._predictor.errors(grid, start, values, self._noise) for grid, start in pairs]
        return Errors(*map(np.vstack, zip(*found, strict=True)))


def _without(run: Run, names: Sequence[str]) -> Run:
    """A column of what is being fitted, such as a parameter's setting, is not its true value."""
    return Run(run.t, {name: each for name, each in run.values.items() if name not in names})


def _finite(residuals: Array) -> Array:
    return np.nan_to_num(residuals, nan=_LOST).clip(-_LOST, _LOST)
