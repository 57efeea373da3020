"""The closed loop at its steady state: its poles, and its gain and delay margins."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..loop.accurate import run_closed_loop
from ..plant.calls import call, call_rows
from ..plant.periods import measurement_periods, wrapped
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import nominal_scenario, stretch
from ..plant.simulation import integrator
from ..plant.trajectory import taken_at
from ..policy.policy import Policy, changed, memory_of

_HORIZONS = 3  # to settle in
_SETTLED, _NUDGE = 1e-4, 1e-5  # of a variable's size
_POLES = 6
_CONSTANT = 1e-4  # a pole this near to 1 is that of a constant's estimate
_ANGLES = np.geomspace(1e-3, np.pi, 1500)  # in a step
_ADAPTING = 10  # the model error at which it is taken, in least errors that raise an alarm


@dataclass(frozen=True, eq=False)
class Linear:
    """x⁺ = a x + b u, with the output c x + d u."""

    a: Array
    b: Array
    c: Array
    d: Array

    @staticmethod
    def of(
        step: Callable[[Array], Array], point: Array, sizes: Array, order: int, periods: Any = 0
    ) -> "Linear":
        """`step` gives the next state and then the output, from the state and then the input."""
        columns = [step(point + each) - step(point - each) for each in np.diag(_NUDGE * sizes)]
        top, bottom = np.split(
            wrapped(np.array(columns), periods).T / (2 * _NUDGE * sizes), [order]
        )
        return Linear(*np.split(top, [order], axis=1), *np.split(bottom, [order], axis=1))

    def response(self) -> Array:
        """At each of the `_ANGLES`."""
        z = np.exp(1j * _ANGLES)[:, None, None] * np.eye(len(self.a))
        return np.asarray(self.c @ np.linalg.solve(z - self.a, self.b[None]) + self.d)


def loop_figures(plant: Plant, policy: Policy) -> dict[str, Any] | None:
    """For the nominal scenario, with no filter. None if there is no one steady loop to linearise.

    An estimator has a `settled` gain, and a higher one while it is `adapting` to a wrong model.
    """
    observer = policy.law.estimator
    slow = any(each.every > 1 for each in plant.measurements)
    if plant.horizon.kind != "infinite" or slow or policy.law.switching:
        return None
    if observer is None:
        return _all_or_none({"settled": _figures(plant, changed(policy, safety=None))})
    variance, error = observer.sensors[observer.sensors[:, 4] > 0, 4:].T
    levels = {
        "settled": observer.least,
        "adapting": min((_ADAPTING * error) ** 2 / variance, default=0),
    }
    fixed = {n: replace(observer, least=float(v), threshold=np.inf) for n, v in levels.items()}
    return _all_or_none(
        {n: _figures(plant, changed(policy, safety=None, observer=o)) for n, o in fixed.items()}
    )


def _all_or_none(figures: dict[str, Any]) -> dict[str, Any] | None:
    return figures if all(figures.values()) else None


def _figures(plant: Plant, policy: Policy) -> dict[str, Any] | None:
    if not (systems := _linearised(plant, policy)):
        return None
    process, controller = systems
    closed = np.block(
        [
            [process.a + process.b @ controller.d @ process.c, process.b @ controller.c],
            [controller.b @ process.c, controller.a],
        ]
    )
    poles = np.linalg.eigvals(closed)
    poles = poles[(np.abs(poles - 1) > _CONSTANT) & (poles.imag >= 0)]
    loops = -controller.response() @ process.response()
    sensitivity = np.linalg.inv(np.eye(len(plant.inputs)) + loops)
    alone = 1 / np.diagonal(sensitivity, axis1=1, axis2=2) - 1  # with the other loops closed
    return {
        "poles": [
            [float(p.real), float(p.imag)] for p in poles[np.argsort(-np.abs(poles))][:_POLES]
        ],
        "margins": {v.name: _margins(own) for v, own in zip(plant.inputs, alone.T, strict=True)},
    }


def _linearised(plant: Plant, policy: Policy) -> tuple[Linear, Linear] | None:
    """The plant with its sensors' delays, and the controller."""
    scenario = stretch(plant, nominal_scenario(plant), 0, _HORIZONS * plant.horizon.steps)
    shown = taken_at(plant, (np.arange(scenario.steps) - policy.window.delay).clip(min=0))
    simulated, d, n_y = run_closed_loop(plant, policy, scenario), scenario.d[0], shown.shape[1]
    run = simulated.trajectory
    sizes, span = scales(plant).x, np.ptp(scales(plant).u, axis=0)
    if not simulated.finished or (np.ptp(run.x[-10:], axis=0) > _SETTLED * sizes).any():
        return None
    taken = call_rows(plant.measure, run.x[:-1], scenario.d)
    for reading in np.take_along_axis(taken, shown, axis=0):  # which brings its memory to rest
        policy.step(reading)
    x, y, lags = run.x[-1], taken[-1], scenario.steps - 1 - shown[-1]
    y_sizes = np.ptp(taken, axis=0) + np.abs(y) + (np.abs(y) < 1e-6)

    def process(point: Array) -> Array:
        state, past, u = np.split(point, [len(x), len(point) - len(span)])
        queue = np.vstack([call(plant.measure, state, d), past.reshape(-1, n_y)])
        after = integrator(plant).advance(state, u, d, plant.horizon.dt)[0]
        return np.concatenate([after, queue[:-1].ravel(), queue[lags, range(n_y)]])

    memory, observer = memory_of(policy), policy.law.estimator
    steady, window = memory.copy(), policy.law.features.window
    parts = {"window": policy.law.features.window_scaling.radius, "last_input": span}
    parts |= {"estimate": observer.sizes} if observer else {}
    ends = np.cumsum([len(each) for each in parts.values()])

    def controller(point: Array) -> Array:
        memory[()] = steady
        *own, reading = np.split(point, ends)
        for name, values in zip(parts, own, strict=True):
            memory[name] = values
        if window.max_age:
            memory["window"][-1] = window.max_age
        u = policy.step(reading).u
        return np.concatenate([*(memory[name] for name in parts), u])

    past = np.tile(y, lags.max()), np.tile(y_sizes, lags.max())
    return (
        Linear.of(
            process,
            np.hstack([x, past[0], run.u[-1]]),
            np.hstack([sizes, past[1], span]),
            len(x) + len(past[0]),
            np.append(0 * x, np.tile(measurement_periods(plant), 1 + lags.max())),
        ),
        Linear.of(
            controller,
            np.hstack([*(steady[n] for n in parts), y]),
            np.hstack([*parts.values(), y_sizes]),
            int(ends[-1]),
        ),
    )


def _margins(loop: Array) -> dict[str, float]:
    """The factors on the gain between which the loop stays stable, and the delay it can take."""
    real = [*_crossings(loop.imag, loop.real), loop[-1].real]
    real += [loop[0].real] * bool(abs(loop[0].imag) < 0.2 * abs(loop[0].real))  # at rest
    factors = [-1 / each for each in real if each < -1e-6]
    lag = (np.unwrap(np.angle(loop)) + np.pi) % (2 * np.pi)
    return {
        "least_gain": max((f for f in factors if f < 1), default=0.0),
        "most_gain": min((f for f in factors if f >= 1), default=np.inf),
        "delay_steps": min(_crossings(np.abs(loop) - 1, lag / _ANGLES), default=np.inf),
    }


def _crossings(sign: Array, values: Array) -> list[float]:
    """The values where the first changes its sign."""
    at = np.flatnonzero(sign[:-1] * sign[1:] < 0)
    share = sign[at] / (sign[at] - sign[at + 1])
    return [float(each) for each in values[at] + share * (values[at + 1] - values[at])]
