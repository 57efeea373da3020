"""The forecast of the explicit forecasting form: the nominal model, run on from the estimate."""

import casadi as ca

from ..base.arrays import Array
from ..plant.calls import call_rows
from ..plant.discretisation import Discretisation, discretised
from ..plant.plant import Plant
from ..tape.equations import with_jacobian
from .estimator import build_estimator, replayed
from .window import Window

_PROBES = 256
_ACCURATE = 1e-5  # of the states' sizes, in one interval


class Forecast:
    """How each measurement will have changed after 1 to H steps with the input u held.

    `function(u, window, estimate)` gives the H * n_y changes from the newest, in plant units.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function, self.size = function, int(function.size1_out(0))

    def __call__(self, u: Array, windows: Array, estimates: Array) -> tuple[Array, Array]:
        """The changes, shape (n, size), and their Jacobians by u, shape (n, size, n_u)."""
        both = call_rows(with_jacobian(self.function, 1), u, windows, estimates)
        return both[:, : self.size], both[:, self.size :].reshape(len(u), self.size, -1)


def build_forecast(
    plant: Plant, window: Window, steps: int, u: Array, windows: Array
) -> tuple[ca.Function, Forecast]:
    """An estimator and a forecast, whose model is accurate from the given samples."""
    u, windows = (each[:: max(1, len(u) // _PROBES)] for each in (u, windows))
    model = discretised(plant, call_rows(build_estimator(plant, window), windows), u, _ACCURATE)
    return build_estimator(plant, window, model), Forecast(_nominal_run(model, window, steps))


def _nominal_run(model: Discretisation, window: Window, steps: int) -> ca.Function:
    """Carry the estimate over the delay, and then run on."""
    plant = model.plant
    u, past = ca.SX.sym("u", window.n_u), ca.SX.sym("window", window.size)
    n_x, estimate = len(plant.states), ca.vertcat(*plant.measure.sx_in())
    z = replayed(model, window, past, estimate, range(window.delay, 0, -1))
    x, d, changes = z[:n_x], z[n_x:, :], []
    for _ in range(steps):
        x, _ = model.step(x, u, d)
        changes.append(plant.measure(x, d) - past[window.measurement(0)])
    return ca.Function("forecast", [u, past, estimate], [ca.densify(ca.vertcat(*changes))])
