"""Designing a plant's safety filter from its equations and its optimal samples."""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Annotated

import casadi as ca
import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ..base.arrays import Array, Mask
from ..base.errors import DCVError, unknown
from ..data.recording import Samples
from ..plant.calls import call, call_rows
from ..plant.plant import Plant
from ..plant.step import symbols
from ..plant.variables import quantile
from ..policy.prediction import Prediction
from ..policy.safety_filter import SafetyFilter
from ..signals.estimator import build_estimator, hidden_state, known_variables
from ..signals.ports import Ports
from ..signals.tape import to_tape
from ..signals.window import Window
from .constraint_rows import constraint_rows, is_late

_PROBES = 2000
_NEAR_LIMIT = 0.1  # the share of the probes that sets a row's margin
_SUBSTEPS = (1, 2, 4, 8, 16, 32, 64, 128)
_ACCURATE, _USABLE = 1e-6, 1e-2
_LOOKAHEAD = 16
_ALL_CORNERS = 6  # disturbances, up to which every combination of extremes is tried


class _UnpredictableError(Exception):
    """The plant cannot be predicted from its measurements, for the reason given."""


@dataclass(frozen=True)
class SafetySettings:
    """The safety filter. By default it looks ahead 1 step, or 16 if the inputs act late."""

    lookahead: Annotated[Annotated[int, Field(gt=0, le=1000)] | None, "The steps to predict"]
    sigmas: Annotated[NonNegativeFloat, "The back-off, in standard deviations of the noise"]
    rates: Annotated[dict[str, PositiveFloat] | None, "The largest moves, as in `{feed:0.5}`"]

    def scaled_rates(self, plant: Plant) -> Array:
        names, rates = [each.name for each in plant.inputs], self.rates or {}
        for name in rates.keys() - set(names):
            raise DCVError(f"safety.rates: {unknown('input', name, names)}")
        shares = [rates.get(name, np.inf) for name in names] / np.ptp(plant.input_bounds, axis=0)
        return np.asarray(2 * np.minimum(shares, 1))


def design_filter(
    settings: SafetySettings, plant: Plant, window: Window, samples: Samples
) -> tuple[SafetyFilter | None, str]:
    """The filter, if there is anything to filter, and why any constraints are left unguarded."""
    prediction, reason = None, ""
    try:
        prediction = _prediction(settings, plant, window, samples)
    except _UnpredictableError as error:
        reason = str(error)
    if prediction is None and not settings.rates:
        return None, reason
    return SafetyFilter(Ports.of(plant), window, settings.scaled_rates(plant), prediction), reason


def _prediction(
    settings: SafetySettings, plant: Plant, window: Window, samples: Samples
) -> Prediction | None:
    if not (plant.path_names or np.isfinite(plant.state_bounds).any()):
        return None
    if reason := hidden_state(plant, window):
        raise _UnpredictableError(reason)
    estimator, known = build_estimator(plant, window), known_variables(plant, window)
    probes = samples[:: -(-len(samples) // _PROBES)]
    z, centre = call_rows(estimator, probes.windows), call(estimator, np.zeros(window.size))
    blurred = np.eye(window.n_y, window.size) * [[each.noise] for each in plant.measurements]
    noise = (call_rows(estimator, blurred) - centre).T
    names, rows = constraint_rows(plant, z, probes.u, np.linalg.norm(noise, axis=1))
    late = settings.rates or is_late(plant, rows)
    draft = Prediction(
        names=names,
        advance=_substep(plant, 1),
        rows=rows,
        known=known,
        corners=centre[None],
        backups=np.empty((0, window.n_u)),
        margins=np.zeros(len(names)),
        substeps=1,
        lookahead=settings.lookahead or (_LOOKAHEAD if late else 1),
        horizon=plant.horizon.steps * (plant.horizon.kind == "fixed"),
    )
    try:
        to_tape(draft.advance), to_tape(rows)
    except DCVError as error:
        raise _UnpredictableError("the equations call a function that cannot be stored") from error
    draft, near, errors = _accurate(plant, draft, z, probes.u)
    exact = _after(draft, z, probes.u)
    spread = np.sqrt(sum((_after(draft, z + each, probes.u) - exact) ** 2 for each in noise.T))
    margins = 2 * errors + settings.sigmas * _largest(spread, near)
    corners = centre + _extremes(plant, draft, z, probes.u, known)
    backups = _backups(plant, draft, z, probes.u, near)
    return dataclasses.replace(draft, margins=margins, corners=corners, backups=backups)


def _substep(plant: Plant, substeps: int) -> ca.Function:
    x, u, d = symbols(plant)
    x_next, _ = plant.step(x, u, d, share=1 / substeps)
    return ca.Function("advance", [ca.vertcat(x, d), u], [ca.vertcat(x_next, d)], {"cse": True})


def _after(prediction: Prediction, z: Array, u: Array) -> Array:
    return call_rows(prediction.rows, z, u, prediction.advanced(z, u))


def _largest(values: Array, near: Mask) -> Array:
    return np.asarray(np.max(values, axis=0, where=near & np.isfinite(values), initial=0))


def _accurate(
    plant: Plant, draft: Prediction, z: Array, u: Array
) -> tuple[Prediction, Mask, Array]:
    """With enough substeps; also the probes near each row's limit, and the error there."""
    for substeps in _SUBSTEPS:
        draft, finer = (
            dataclasses.replace(draft, advance=_substep(plant, count), substeps=count)
            for count in (substeps, substeps if plant.discrete else 2 * substeps)
        )
        rough, fine = (
            np.nan_to_num(_after(each, z, u), nan=np.inf).clip(-1e9, 1e9) for each in (draft, finer)
        )
        near = fine >= np.quantile(fine, 1 - _NEAR_LIMIT, axis=0, method="lower")
        errors = _largest(np.where(np.abs(fine) < 1e9, np.abs(rough - fine), 1), near)
        if errors.max() < _ACCURATE:
            break
    if errors.max() > _USABLE:
        raise _UnpredictableError("the plant is too stiff to predict; shorten the sampling time")
    return draft, near, errors


def _extremes(plant: Plant, draft: Prediction, z: Array, u: Array, known: Mask) -> Array:
    """Offsets from the nominal z: all corners or, if there are many, each row's worst one."""
    axes = []
    for column, disturbance in enumerate(plant.disturbances, len(plant.states)):
        low, middle, high = (quantile(disturbance.values, share) for share in (0, 0.5, 1))
        if low < high and not known[column]:
            axes.append(np.outer([low - middle, high - middle], np.eye(z.shape[1])[column]))
    if len(axes) <= _ALL_CORNERS:
        return np.array([sum(each, np.zeros(z.shape[1])) for each in itertools.product(*axes)])
    effects = [_after(draft, z + high, u) - _after(draft, z + low, u) for low, high in axes]
    raises = np.nanmedian(effects, axis=1).T > 0
    choices = np.unique(np.vstack([raises, ~raises]), axis=0).astype(int)
    return np.array([sum(axis[i] for axis, i in zip(axes, row, strict=True)) for row in choices])


def _backups(plant: Plant, draft: Prediction, z: Array, u: Array, near: Mask) -> Array:
    """For each row, the corner of the input box that lowers it most, a few steps on."""
    if draft.lookahead == 1:
        return draft.backups

    def later(inputs: Array) -> Array:
        ahead = z
        for _ in range(min(draft.lookahead, len(plant.states) + 1) - 1):
            ahead = draft.advanced(ahead, inputs)
        return _after(draft, ahead, inputs)

    nudges = np.diag(1e-3 * np.ptp(plant.input_bounds, axis=0))
    with np.errstate(invalid="ignore"):
        effects = [np.nansum(near * np.sign(later(u + each) - later(u)), axis=0) for each in nudges]
    return np.unique(np.where(np.transpose(effects) > 0, -1.0, 1.0), axis=0)
