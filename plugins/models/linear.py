"""The classic self-optimizing baseline: c = E y, held at zero by PI control."""

import itertools
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import NonNegativeInt

from dcvframe import (
    Array,
    DCVError,
    DCVModel,
    Network,
    NetworkDCV,
    Plant,
    TrainingTask,
    Window,
    progress,
)


@dataclass(frozen=True, kw_only=True)
class Linear(DCVModel):
    """The no-forecasting form."""

    refinements: Annotated[NonNegativeInt, "Rounds of the search for the PI gains"]

    def check(self, plant: Plant, window: Window) -> None:
        if not plant.modelled:
            raise DCVError("model=linear tunes its controller on the plant's equations; use mlp.")
        if window.length < 2:
            raise DCVError(
                "model=linear needs the previous measurement and input for its PI controller; "
                "set window.length=2."
            )

    def fit(self, task: TrainingTask) -> NetworkDCV:
        combination, setpoint = _combination(task)
        costs: dict[tuple[float, float], float] = {}

        def controller(exponents: tuple[float, float]) -> NetworkDCV:
            proportional, rate = 10.0 ** np.array(exponents)
            return _pi_control(task, combination, setpoint, proportional, proportional * rate)

        # A pattern search over the logarithms of the gain and of dt over the integral time.
        candidates = list(itertools.product((-1.5, -0.75, 0.0), (-2.5, -1.5, -0.5)))
        for level in progress("Tuning PI", self.refinements + 1, range(self.refinements + 1)):
            for each in candidates:
                if each not in costs:
                    costs[each] = task.closed_loop_cost(controller(each))
            best = min(costs, key=costs.__getitem__)
            task.log(level, {"closed_loop_cost": costs[best]})
            moves = itertools.product(np.array([-1, 0, 1]) / 2 ** (level + 1), repeat=2)
            candidates = [(best[0] + one / 2, best[1] + other) for one, other in moves]
        return controller(best)


def _combination(task: TrainingTask) -> tuple[Array, Array]:
    """E and the setpoint, for scaled y: the least spread at the optimum for a gain E B = I.

    B, the effect of u on y within one step, comes from a linear fit to the windows.
    """
    window, scaling = task.features.window, task.features.window_scaling
    full = task.samples.windows[window.age(task.samples.windows.T) >= window.past_inputs]
    if len(full) == 0:
        raise DCVError("model=linear needs runs longer than the window; use model=mlp.")
    y, earlier = (_scaled(task, full[:, window.measurement(lag)]) for lag in (0, 1))
    u = task.features.input_scaling.scale(full[:, window.input(1 + window.delay)])
    fit = np.linalg.lstsq(np.column_stack([u, earlier, np.ones(len(u))]), y)[0]
    effect = fit[: window.n_u].T
    optimal = scaling.scale(task.samples.windows)[:, window.measurement(0)]
    spread = np.atleast_2d(np.cov(optimal.T)) + 1e-9 * np.eye(optimal.shape[1])
    weighted = np.linalg.solve(spread, effect).T
    combination = np.linalg.pinv(weighted @ effect) @ weighted
    return combination, np.median(optimal @ combination.T, axis=0)


def _scaled(task: TrainingTask, y: Array) -> Array:
    """Any measurement, scaled as the newest one is."""
    scaling, newest = task.features.window_scaling, task.features.window.measurement(0)
    return (y - scaling.centre[newest]) / scaling.radius[newest]


def _pi_control(
    task: TrainingTask, combination: Array, setpoint: Array, proportional: float, integral: float
) -> NetworkDCV:
    """h = u − u_last + Kp (c − c_last) + Ki c. In this form the integral cannot wind up."""
    features, window = task.features, task.features.window

    def parts(z: Array) -> tuple[Array, Array]:
        past = features.window_scaling.unscale(z[:, window.n_u : window.n_u + window.size])
        c, c_last = (
            _scaled(task, past[:, window.measurement(lag)]) @ combination.T - setpoint
            for lag in (0, 1)
        )
        move = z[:, : window.n_u] - features.input_scaling.scale(past[:, window.input(1)])
        return move + proportional * (c - c_last) + integral * c, c

    # Both are affine in z, so their values at zero and at the unit vectors give their matrices.
    probes = np.vstack([np.zeros(features.size), np.eye(features.size)])
    h, held = (Network.linear((values[1:] - values[0]).T, values[0]) for values in parts(probes))
    return NetworkDCV(h, positive_gain=True, held=held)
