"""The forecast of the explicit forecasting form: the nominal model, run on from the window."""

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import nominal_scenario
from ..plant.step import runge_kutta
from ..plant.symbols import Expression
from .window import Window

_SUBSTEPS = (1, 2, 4, 8, 16)
_PROBES = 256


class Forecast:
    """How each measurement will have changed after 1 to H steps with the input u held.

    `function(u, window)` gives the H * n_y changes from the newest measurement, in plant units.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.size = int(function.size1_out(0))
        u, window = function.sx_in()
        change = function(u, window)
        both = ca.densify(ca.vertcat(change, ca.vec(ca.jacobian(change, u).T)))
        self.with_slopes = ca.Function("forecast", [u, window], [both])

    def __call__(self, u: Array, windows: Array) -> tuple[Array, Array]:
        """The changes, shape (n, size), and their derivatives by u, shape (n, size, n_u)."""
        both = call_rows(self.with_slopes, u, windows)
        return both[:, : self.size], both[:, self.size :].reshape(len(u), self.size, -1)


def build_forecast(plant: Plant, window: Window, steps: int, u: Array, windows: Array) -> Forecast:
    """The forecast with the fewest Runge-Kutta substeps that suffice on the given samples."""
    probes = slice(None, None, max(1, len(u) // _PROBES))
    forecast = Forecast(_nominal_run(plant, window, steps, _SUBSTEPS[0]))
    for substeps in () if plant.discrete else _SUBSTEPS[1:]:
        finer = Forecast(_nominal_run(plant, window, steps, substeps))
        rough, fine = (each(u[probes], windows[probes])[0] for each in (forecast, finer))
        with np.errstate(invalid="ignore", over="ignore"):
            if np.all(np.abs(rough - fine) <= 1e-3 * np.abs(fine).max(axis=0)):
                break
        forecast = finer
    return forecast


def _nominal_run(plant: Plant, window: Window, steps: int, substeps: int) -> ca.Function:
    """Replay the window from the nominal state, correcting at each measurement, then run on."""
    u, past = ca.SX.sym("u", window.n_u), ca.SX.sym("window", window.size)
    nominal, n_x = nominal_scenario(plant), len(plant.states)
    point = np.concatenate([nominal.x0, nominal.d[0]])
    gain = _correction_gain(plant, point)

    def measured(z: Expression) -> Expression:
        return plant.measure(z[:n_x], z[n_x:, :])

    def advanced(z: Expression, applied: Expression) -> Expression:
        x, d = z[:n_x], z[n_x:, :]
        return ca.vertcat(runge_kutta(plant, x, applied, d, plant.horizon.dt, substeps), d)

    z = ca.SX(point)
    for lag in range(window.past_inputs, -1, -1):
        if lag >= window.delay:
            z += gain @ (past[window.measurement(lag - window.delay)] - measured(z))
        if lag > 0:
            # Padding was never applied, so the plant stays put through it.
            z = ca.if_else(past[-1] >= lag, advanced(z, past[window.input(lag)]), z)
    changes = []
    for _ in range(steps):
        z = advanced(z, u)
        changes.append(measured(z) - past[window.measurement(0)])
    return ca.Function("forecast", [u, past], [ca.densify(ca.vertcat(*changes))])


def _correction_gain(plant: Plant, point: Array) -> ca.DM:
    """The least scaled change of states and disturbances that explains a measurement error.

    For sensors that read variables directly, this just overwrites those variables.
    """
    x, d = plant.measure.sx_in()
    z = ca.vertcat(x, d)
    slopes = ca.Function("slopes", [z], [ca.jacobian(plant.measure(x, d), z)])(point).full()
    sizes = np.abs(point) + (point == 0)
    sizes[: len(plant.states)] = scales(plant).x
    return ca.sparsify(ca.DM(sizes[:, None] * np.linalg.pinv(np.nan_to_num(slopes) * sizes)))
