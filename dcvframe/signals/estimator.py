"""Reading the state off a window. Behind a Kalman filter, the window already holds its estimate."""

from collections.abc import Iterable

import casadi as ca
import numpy as np

from ..base.arrays import Array, Mask
from ..plant.discretisation import Discretisation
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import nominal_scenario
from ..plant.symbols import Expression
from ..plant.variables import Disturbance, Process, Profiles, is_uncertain
from ..plant.wrapping import wraps
from .window import Window


def build_estimator(
    plant: Plant, window: Window, steps: Discretisation | None = None
) -> ca.Function:
    """From a window to z, the states and then the disturbances, at its newest measurement.

    What the sensors determine is read from that measurement, and the rest is nominal. With
    `steps`, the model replays the window from there, with a correction at each measurement.
    """
    past, (point, _, jacobian) = ca.SX.sym("window", window.size), _linearised(plant)
    z, n_x = ca.SX(point), len(plant.states)
    if steps:
        # The least scaled change that explains an error; it overwrites what is read directly.
        sizes = np.append(scales(plant).x, (np.abs(point) + (point == 0))[n_x:])
        gain = ca.sparsify(ca.DM(sizes[:, None] * np.linalg.pinv(np.nan_to_num(jacobian) * sizes)))
        for lag in range(window.length - 1, -1, -1):
            z += gain @ (past[window.measurement(lag)] - plant.measure(z[:n_x], z[n_x:, :]))
            z = replayed(steps, window, past, z, [lag + window.delay] * (lag > 0))
    reader, offset, known = _direct(plant, window)
    read = offset + ca.sparsify(ca.DM(reader)) @ past[window.measurement(0)]
    rows = [read[row] if known[row] else z[row] for row in range(len(known))]
    return ca.Function("estimate", [past], [ca.densify(ca.vertcat(*rows))])


def replayed(
    steps: Discretisation, window: Window, past: Expression, z: Expression, lags: Iterable[int]
) -> Expression:
    """z after the inputs that were applied `lags` steps ago. Padding was never applied."""
    x, d = z[: len(steps.plant.states)], z[len(steps.plant.states) :, :]
    for lag in lags:
        moved, _ = steps.step(x, past[window.input(lag)], d)
        x = ca.if_else(window.age(past) >= lag, moved, x)
    return ca.vertcat(x, d)


def known_variables(plant: Plant, window: Window) -> Mask:
    """Which entries of z the newest measurement determines."""
    return _direct(plant, window)[2]


def hidden_state(plant: Plant, window: Window) -> str:
    """A phrase that names a state which is not measured; empty if there is none."""
    pairs = zip(plant.states, known_variables(plant, window), strict=False)
    return next((f"the state '{each.name}' is not measured" for each, k in pairs if not k), "")


def is_fully_measured(plant: Plant, window: Window, *, as_learned: bool = False) -> bool:
    """Whether a policy can know all that the optimum does or, `as_learned`, all but the later
    course of previews and profiles."""
    states, disturbances = np.split(known_variables(plant, window), [len(plant.states)])
    certain = all(
        not is_uncertain(d.values)
        or (seen and _is_foreseeable(plant, d))
        or (seen and as_learned and bool(d.preview or isinstance(d.values, Profiles)))
        for d, seen in zip(plant.disturbances, disturbances, strict=True)
    )
    exact = all((m.noise, m.bias, m.delay, m.every) == (0, 0, 0, 1) for m in plant.measurements)
    return certain and exact and bool(states[: plant.declared].all())


def _is_foreseeable(plant: Plant, disturbance: Disturbance) -> bool:
    """From its present value and the step's number."""
    if isinstance(values := disturbance.values, Profiles):
        return len(values.source) == 1 and plant.horizon.kind == "fixed"
    return not (disturbance.varying or isinstance(values, Process))


def _linearised(plant: Plant) -> tuple[Array, Array, Array]:
    """The nominal z, the measurements there, and their derivatives by z."""
    nominal, (x, d) = nominal_scenario(plant), plant.measure.sx_in()
    point, z, y = np.append(nominal.x0, nominal.d[0]), ca.vertcat(x, d), plant.measure(x, d)
    value, jacobian = ca.Function("y", [z], [y, ca.jacobian(y, z)])(point)
    return point, value.full()[:, 0], jacobian.full()


def _direct(plant: Plant, window: Window) -> tuple[Array, Array, Mask]:
    """z = offset + reader @ y, from the sensors that are affine; and in which entries it holds."""
    (point, value, jacobian), (x, d) = _linearised(plant), plant.measure.sx_in()
    affine = ~np.array(ca.which_depends(plant.measure(x, d), ca.vertcat(x, d), 2, True))
    affine &= wraps(plant) == 0
    jacobian = np.where(affine[:, None], jacobian, 0)
    norms = np.linalg.norm(jacobian, axis=1, keepdims=True)
    norms[norms == 0] = 1
    reader = np.linalg.pinv(jacobian / norms) / norms.T * affine
    known = np.abs(reader @ jacobian - np.eye(len(point))).max(axis=1) < 1e-9
    # A late reading says nothing about a disturbance that has changed since.
    stale = [each.varying and window.delay > 0 for each in plant.disturbances]
    known[len(plant.states) :] &= ~np.array(stale, bool)
    return reader, point - reader @ np.where(affine, value, 0), known
