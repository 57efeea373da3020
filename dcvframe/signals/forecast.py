"""The forecast of the explicit forecasting form: the nominal model, run on from the estimate."""

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..plant.calls import call_rows
from ..plant.plant import Plant
from .estimator import build_estimator, replayed
from .window import Window

_SUBSTEPS = (1, 2, 4, 8, 16)
_PROBES = 256


class Forecast:
    """How each measurement will have changed after 1 to H steps with the input u held.

    `function(u, window, estimate)` gives the H * n_y changes from the newest, in plant units.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function, self.size = function, int(function.size1_out(0))
        arguments = function.sx_in()
        change = function(*arguments)
        both = ca.densify(ca.vertcat(change, ca.vec(ca.jacobian(change, arguments[0]).T)))
        self.with_slopes = ca.Function("forecast", arguments, [both])

    def __call__(self, u: Array, windows: Array, estimates: Array) -> tuple[Array, Array]:
        """The changes, shape (n, size), and their derivatives by u, shape (n, size, n_u)."""
        both = call_rows(self.with_slopes, u, windows, estimates)
        return both[:, : self.size], both[:, self.size :].reshape(len(u), self.size, -1)


def build_forecast(
    plant: Plant, window: Window, steps: int, u: Array, windows: Array
) -> tuple[ca.Function, Forecast]:
    """An estimator and a forecast, with the fewest substeps that suffice on the given samples."""
    u, windows = (each[:: max(1, len(u) // _PROBES)] for each in (u, windows))
    rough: Array | None = None
    for substeps in _SUBSTEPS[: 1 if plant.discrete else None]:
        estimator = build_estimator(plant, window, substeps)
        forecast = Forecast(_nominal_run(plant, window, steps, substeps))
        fine = forecast(u, windows, call_rows(estimator, windows))[0]
        with np.errstate(invalid="ignore", over="ignore"):
            if rough is not None and np.all(
                np.abs(rough - fine) <= 1e-3 * np.abs(fine).max(axis=0)
            ):
                break
        found, rough = (estimator, forecast), fine
    return found


def _nominal_run(plant: Plant, window: Window, steps: int, substeps: int) -> ca.Function:
    """Carry the estimate over the delay, and then run on."""
    u, past = ca.SX.sym("u", window.n_u), ca.SX.sym("window", window.size)
    n_x, estimate = len(plant.states), ca.vertcat(*plant.measure.sx_in())
    z = replayed(plant, window, past, estimate, range(window.delay, 0, -1), substeps)
    x, d, changes = z[:n_x], z[n_x:, :], []
    for _ in range(steps):
        x, _ = plant.step(x, u, d, substeps=substeps)
        changes.append(plant.measure(x, d) - past[window.measurement(0)])
    return ca.Function("forecast", [u, past, estimate], [ca.densify(ca.vertcat(*changes))])
