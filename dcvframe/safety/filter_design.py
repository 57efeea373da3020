"""Designing a plant's safety filter from its equations and its optimal samples."""

from dataclasses import dataclass
from typing import Annotated

import casadi as ca
import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ..base import limits
from ..base.arrays import Array, spread_points
from ..base.errors import DCVError, unknown
from ..estimation.observer import Observer
from ..estimation.probes import Probes
from ..plant.calls import call, call_rows
from ..plant.discretisation import exactly_after
from ..plant.plant import Plant
from ..plant.variables import move_range
from ..plant.vectors import meant
from ..signals.estimator import build_estimator
from ..signals.window import Window
from .constraint_rows import ConstraintRows, constraint_rows
from .guard import Guard
from .repair import most_active

NEAR_LIMIT = 0.1  # the share of the samples that sets a row's margins
_USABLE, _MOSTLY = 1e-2, 0.9  # the largest integration error, of a row's size; and in this share
_LOOKAHEAD = 16
_TRIED = 16  # inputs, for one that keeps a constraint from rising


@dataclass(frozen=True)
class SafetySettings:
    """The safety filter. It plans 16 steps, or 1 if an input can always hold each limit."""

    lookahead: Annotated[Annotated[int, Field(gt=0, le=1000)] | None, "The steps to predict"]
    sigmas: Annotated[NonNegativeFloat, "The back-off, in standard deviations of the noise"]
    rates: Annotated[
        dict[str, PositiveFloat] | None, "Sets the `rate` of inputs, as in `{feed:0.5}`"
    ]


def scaled_rates(plant: Plant, settings: SafetySettings | None) -> Array:
    """Each input's largest fall and rise, by its declaration and its setting; 2 is no limit."""
    rates = np.abs([move_range(each) for each in plant.inputs], dtype=float)
    names = [each.name for each in plant.inputs]
    for given, rate in (settings.rates or {} if settings else {}).items():
        for name in meant(given, names):
            if name not in names:
                raise DCVError(f"safety.rates: {unknown('input', name, names)}")
            rates[names.index(name)] = np.minimum(rate, rates[names.index(name)])
    return np.asarray(2 * np.minimum(rates.T / np.ptp(plant.input_bounds, axis=0), 1))


def guarded_rows(plant: Plant, window: Window, probes: Probes) -> ConstraintRows:
    """`plant` is the one that the probes were read from."""
    estimator = build_estimator(plant, window)
    blurred = np.eye(len(plant.measurements), window.size) * [
        [each.noise] for each in plant.measurements
    ]
    noise = call_rows(estimator, blurred) - call(estimator, np.zeros(window.size))
    return constraint_rows(plant, probes.z, probes.u, np.linalg.norm(noise, axis=0))


def design_guard(
    settings: SafetySettings, plant: Plant, rows: ConstraintRows, probes: Probes, observer: Observer
) -> Guard | None:
    """None if the plant cannot be predicted accurately. Its `typical` back-off is not yet known."""
    z, u, n = probes.z, probes.u, len(observer.start)
    rough, fine = (
        np.nan_to_num(call_rows(rows.function, z, u, after), nan=np.inf).clip(-1e9, 1e9)
        for after in (probes.steps.after(z, u), exactly_after(plant, z, u))
    )
    finite = np.abs(fine) < 1e9
    near = finite & (
        fine >= np.quantile(np.where(finite, fine, -1e9), 1 - NEAR_LIMIT, 0, method="lower")
    )
    usable = near & (np.abs(rough - fine) <= _USABLE)
    if (usable.sum(axis=0) < _MOSTLY * near.sum(axis=0)).any():
        return None
    errors = np.max(np.abs(rough - fine), axis=0, where=usable, initial=0)
    slow = any(each.rate or each.dwell > 1 or each.manual for each in plant.inputs)
    late = slow or settings.rates or _needs_foresight(plant, rows, probes)
    lookahead = settings.lookahead or (_LOOKAHEAD if late else 1)
    while not settings.lookahead and _work(lookahead, n, rows) > limits.PLAN and lookahead > 1:
        lookahead //= 2
    fix = "shorten safety.lookahead"
    limits.check(
        "The size of the safety filter's plan", _work(lookahead, n, rows), limits.PLAN, fix
    )

    now, v, later = ca.SX.sym("z", n), ca.SX.sym("u", u.shape[1]), ca.SX.sym("z_next", n)
    n_x, n_z = len(plant.states), z.shape[1]
    stop = plant.stop(later[:n_x], now[n_x:n_z, :]) if plant.horizon.kind == "free" else 1
    values = ca.densify(ca.vertcat(rows.function(now[:n_z], v, later[:n_z]), stop))
    return Guard(
        names=rows.names,
        rows=ca.Function("rows", [now, v, later], [values]),
        margins=2 * errors,
        typical=np.full(len(errors), np.inf),
        sigmas=settings.sigmas,
        lookahead=lookahead,
        horizon=plant.horizon.steps * (plant.horizon.kind == "fixed"),
        priorities=np.array([dict(plant.priorities).get(each, 1.0) for each in rows.names]),
        sizes=rows.sizes,
    )


def _work(lookahead: int, n: int, rows: ConstraintRows) -> int:
    """About how many numbers the C keeps in its work space."""
    n_u, count = rows.function.size1_in(1), len(rows.names)
    return int(lookahead * ((n + 2 * count) * (n + n_u) + n_u * most_active(lookahead, n_u)))


def _needs_foresight(plant: Plant, rows: ConstraintRows, probes: Probes) -> bool:
    """Whether, from some probe, a constraint rises whatever the input."""
    n_u, z = len(plant.inputs), probes.z
    shares = np.vstack([np.full((2, n_u), [[-1], [1]]), np.sign(spread_points(_TRIED, n_u))])
    least = np.full((len(z), len(rows.names)), np.inf)
    for share in np.unique(shares, axis=0):
        u = np.tile(plant.input_bounds[(share > 0).astype(int), range(n_u)], (len(z), 1))
        least = np.fmin(least, call_rows(rows.function, z, u, probes.steps.after(z, u)))
    return bool((least > call_rows(rows.function, z, probes.u, z) + 1e-9).any())
