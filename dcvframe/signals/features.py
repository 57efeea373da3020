"""Features: the scaled arguments of a DCV, built by the same code for training and running."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array, Indices
from ..plant.calls import call_rows
from ..plant.periods import harmonics, measurement_periods
from ..plant.plant import Plant
from ..tape.routines import routine
from ..tape.tracing import equation, linearised
from .estimator import build_estimator
from .forecast import Forecast, build_forecast
from .scaling import LIMIT, Scaling
from .window import Window

COVERED = 1.1


@dataclass(frozen=True, eq=False)
class Features:
    """Builds z = (input, window, forecast, circle), each scaled to about -1 to 1.

    Inputs are scaled by their bounds, so the search for roots is always within -1 to 1; the rest
    is scaled by its range in the training data. `coverage` is the windows' range once more data
    has come, since a network that is trained further needs its scaling kept. The circle is the
    sines and then the cosines of the window's periodic entries, if it has any, and of their
    multiples up to `harmonics`.
    """

    window: Window
    input_scaling: Scaling
    window_scaling: Scaling
    forecast: Forecast | None = None
    forecast_scaling: Scaling | None = None
    coverage: Scaling | None = None
    estimator: ca.Function | None = None
    harmonics: int = 1

    @staticmethod
    def fit(
        plant: Plant, window: Window, u: Array, windows: Array, forecast_steps: int = 0
    ) -> "Features":
        """The features that suit the samples `u` and `windows`, given in plant units."""
        period = np.zeros(window.size)
        for lag in range(window.length):
            period[window.measurement(lag)] = measurement_periods(plant)
        scalings = Scaling.spanning(plant.input_bounds), Scaling.spanning(windows, period)
        if not forecast_steps:
            estimator = build_estimator(plant, window)
            return Features(window, *scalings, estimator=estimator, harmonics=harmonics(plant))
        estimator, forecast = build_forecast(plant, window, forecast_steps, u, windows)
        changes = Scaling.spanning(forecast(u, windows, call_rows(estimator, windows))[0])
        return Features(window, *scalings, forecast, changes, None, estimator, harmonics(plant))

    @property
    def size(self) -> int:
        varying = self.window.n_u + (self.forecast.size if self.forecast else 0)
        return varying + self.window.size + self._on_the_circle

    @property
    def _on_the_circle(self) -> int:
        return 2 * self.harmonics * len(self._periodic)

    @functools.cached_property
    def _periodic(self) -> Indices:
        period = self.window_scaling.period
        return np.flatnonzero(() if period is None else period)

    @property
    def context_columns(self) -> Indices:
        """Where z holds the window: its plain entries, and the circle for its periodic ones."""
        plain = self.window.n_u + np.delete(np.arange(self.window.size), self._periodic)
        return np.append(plain, np.arange(self.size - self._on_the_circle, self.size))

    def context(self, windows: Array) -> Array:
        """Those columns of z alone, in which windows that are alike are also near each other."""
        scaled = self.window_scaling.scale(windows)
        return np.concatenate(
            [np.delete(scaled, self._periodic, axis=-1), self._circle(scaled)], -1
        )

    def _circle(self, scaled: Array) -> Array:
        multiples = np.tile(np.arange(1, self.harmonics + 1), len(self._periodic))
        angles = np.pi * multiples * scaled[..., self._periodic.repeat(self.harmonics)]
        return np.concatenate([np.sin(angles), np.cos(angles)], axis=-1)

    def estimate(self, windows: Array) -> Array:
        """The states and then the disturbances at each window's newest measurement, by rows."""
        rows = np.atleast_2d(windows)
        return call_rows(self.estimator, rows) if self.estimator else rows[:, :0]

    def __call__(
        self, u: Array, windows: Array, estimates: Array | None = None
    ) -> tuple[Array, Array]:
        """z, shape (n, size), and its derivative by u, shape (n, size, n_u).

        `u` is scaled, shape (n, n_u). `windows` is in plant units: one for all rows, or one each.
        Pass their `estimates` if these have been made already.
        """
        n, n_u = u.shape
        end, circle = n_u + self.window.size, self.size - self._on_the_circle
        z, jacobian = np.empty((n, self.size)), np.zeros((n, self.size, n_u))
        z[:, :n_u], z[:, n_u:end] = u, self.window_scaling.scale(windows)
        z[:, circle:], jacobian[:, :n_u] = self._circle(z[:, n_u:end]), np.eye(n_u)
        if self.forecast and self.forecast_scaling:
            given = windows, self.estimate(windows) if estimates is None else estimates
            rows = (np.broadcast_to(each, (n, each.shape[-1])) for each in given)
            change, by_input = self.forecast(self.input_scaling.unscale(u), *rows)
            ratio = self.input_scaling.radius / self.forecast_scaling.radius[:, None]
            # A nominal model can run away from a window that the real plant never would.
            z[:, end:circle] = self.forecast_scaling.scale(np.nan_to_num(change))
            jacobian[:, end:circle] = np.nan_to_num(by_input).clip(-1e150, 1e150) * ratio
            jacobian = jacobian.clip(-LIMIT, LIMIT)
        return z, jacobian

    @routine
    def covers(self, window: Array) -> bool:
        """Whether each entry is within its range in the training data, give or take 5 %."""
        return bool(np.abs((self.coverage or self.window_scaling).scale(window)).max() <= COVERED)


# The same for one window, as a policy's step needs it.


def estimate_at(features: Features, window: Array) -> Array:
    known = features.estimator and features.estimator.size1_out(0)
    return equation(features.estimator, window) if known else np.zeros(0)


def window_features(features: Features, window: Array) -> Array:
    """The entries of z that do not depend on the input: the scaled window, and then the circle."""
    scaled = features.window_scaling.scale(window).copy()
    multiples = np.pi * np.arange(1, features.harmonics + 1)
    angles = [multiples * scaled[each : each + 1] for each in features._periodic.tolist()]
    return np.concatenate([scaled, *map(np.sin, angles), *map(np.cos, angles)])


@routine
def input_features(
    features: Features, u: Array, window: Array, estimate: Array, *, tangents: bool
) -> tuple[Array, Array]:
    """The others, and with `tangents` a row for their derivative by each input."""
    unit = np.eye(len(u) * tangents, len(u))
    if not (features.forecast and features.forecast_scaling):
        return u, unit
    arguments = features.input_scaling.unscale(u), window, estimate
    change, jacobian = linearised(features.forecast.function, *arguments, by=1)
    scaled = features.forecast_scaling.scale(np.where(np.isnan(change), 0.0, change))
    ratio = features.input_scaling.radius / features.forecast_scaling.radius[:, None]
    by_input = (jacobian * ratio).clip(-LIMIT, LIMIT).T[: len(unit)]
    return np.concatenate([u, scaled]), np.concatenate([unit, by_input], axis=1)
