"""Designing the estimator from the plant's declared ranges and noise, and its optimal samples."""

from dataclasses import replace
from statistics import NormalDist
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array, Mask
from ..plant.calls import call_rows
from ..plant.discretisation import exactly_after
from ..plant.periods import measurement_periods, periods
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.variables import Distribution, Drift, Normal, Process, Profiles, Steps, quantile
from ..plant.variants import with_sensors
from ..signals.estimator import is_fully_measured, known_variables
from ..signals.window import Window
from ..tape.tracing import linearised
from .observer import FORGETTING, Observer
from .observer_model import BIAS_REACH, ObserverModel
from .offsets import state_shifts
from .probes import Probes
from .rest import Rest
from .service_design import design_checks, design_cycles
from .step_model import StepModel

_FEW = 16  # probes, at which the model is linearised
_ALARM, _FALSE_ALARMS = 4.0, 0.004  # at least, in standard deviations; and at most, in a run
_ADAPTING, _LEAST_ADAPTING = 1 / 25, 3  # the time constant: of the horizon, and in steps
# The noise for a wrong model, in halves of each range. Declared disturbances explain most.
_OF_DISTURBANCES, _OF_OFFSETS = 1.0, 0.1
_OFFSETS_AT_REST = 0.01, 0.2
_OF_MOTION = 0.03  # of what a state moves in a step
_LEAST_OF_NOISE, _LEAST_OF_SCALE, _NOTABLE = 0.02, 1e-7, 1e-3  # errors of a reading
_ITERATED = 5  # linearisations of a nonlinear sensor
_NUDGE = 1e-3
_FEWEST_ALIKE, _ROUGH = 4, 0.02  # substeps; the error of an entry, in the largest of its row


def design_observer(
    plant: Plant, delay: int, probes: Probes, known: Plant | None, *, offsets: bool, bounded: bool
) -> Observer:
    """It feeds a DCV for the plant `known`, if that is given, and may then estimate `offsets`.

    A `bounded` one also keeps track of where the truth can be, for a safety filter.
    """
    design = _Design(plant, delay, probes, None)
    steady = plant.horizon.kind == "infinite" and not any(each.values for each in plant.inputs)
    if known and offsets and steady:
        design = _Design(plant, delay, probes, design.shifts())
    return design.observer(known, bounded=bounded)


class _Design:
    def __init__(self, plant: Plant, delay: int, probes: Probes, shifts: Array | None) -> None:
        self.plant, self.delay, self.probes, self.n_x = plant, delay, probes, len(plant.states)
        self.equations = equations = ObserverModel(plant, delay, probes, shifts)
        self.model, self.parts, self.n = equations.model, equations.parts, len(equations.priors)
        self.ranges = np.array([[quantile(p, share) for p in equations.priors] for share in (0, 1)])
        self.radius = np.ptp(self.ranges, axis=0) / 2
        self.certain = is_fully_measured(plant, Window.of(plant))
        few = np.append(np.linspace(0, len(probes.z) - 1, _FEW - 1).astype(int), probes.steady)
        self.points = [(equations.completed(probes.z[row])[0], probes.u[row]) for row in few]
        self.jacobians = np.array([self.model.linearised(*each)[1] for each in self.points])

        self._readings = y = call_rows(plant.measure, *np.split(probes.z, [self.n_x], axis=1))
        self.y_scale = _scale(y, np.abs(y).max(axis=0), measurement_periods(plant))
        sizes = np.where(self.radius > 0, self.radius, np.abs(self.model.rest))
        sizes[self.parts["x"]] = _scale(probes.z[:, : self.n_x], scales(plant).x, periods(plant))
        sizes[self.parts["b"]] = np.ptp(scales(plant).u, axis=0)[: len(sizes[self.parts["b"]])] / 2
        sizes[self.parts["late"]] = np.repeat(self.y_scale, equations.delays)
        self.sizes = np.where(sizes > 0, sizes, 1)
        # A disturbance that is read exactly, such as a set point, may change in any way.
        exact = [m.name for m in plant.measurements if (m.noise, m.bias, m.every) == (0, 0, 1)]
        self.given = self._read(exact) & (self.model.kept > 0) & (np.arange(self.n) >= self.n_x)

    def shifts(self) -> Array:
        steady, motion = self.probes.steady, self.jacobians[-1, : self.n_x]
        motion = np.hstack([motion[:, : self.n_x], motion[:, self.n :]])
        point = self.probes.z[steady], self.probes.u[steady]
        return state_shifts(self.plant, *point, motion, self.sizes[: self.n_x])

    def observer(self, known: Plant | None, *, bounded: bool) -> Observer:
        plant, (start, fill) = self.plant, self.equations.completed(self.model.rest)
        variances = np.array([_variance(each) for each in self.equations.priors])
        variances = np.where(self.given, (10 * self.sizes) ** 2, variances)
        drift, jumps, reach = self._changes(variances)
        mismatch = self._mismatch()
        sensors, least = self._sensors(mismatch)
        errors, recent = np.zeros((1, self.n)), 0
        if bounded and not self.certain:
            recent = int(np.count_nonzero(reach) * (1 + (sensors[:, 1] + sensors[:, 2]).max()))
            initial = (self.radius * fill).T[self.radius > 0]
            errors = np.vstack([errors, initial, np.zeros((max(recent, not len(initial)), self.n))])
        x, d = plant.measure.sx_in()
        nonlinear = any(ca.which_depends(plant.measure(x, d), ca.vertcat(x, d), 2, True))
        named: list[Any] = [*plant.states, *plant.disturbances]
        return Observer(
            names=tuple(each.name for each in named),
            model=self._coarsest(),
            sense=self.equations.sense,
            view=self.equations.view(known),
            feeds=known is not None,
            delay=self.delay,
            linearisations=_ITERATED if nonlinear else 1,
            start=start,
            start_spread=fill @ (np.diag(variances) + least * mismatch) @ fill.T,
            start_errors=errors,
            sizes=np.maximum(self.sizes, _NUDGE * np.abs(start)),
            limits=self._limits(),
            drift=drift,
            jumps=jumps,
            reach=reach,
            recent=recent,
            curvature=self._curvature(),
            mismatch=mismatch,
            least=least,
            threshold=_threshold(plant),
            sensors=sensors,
            resume=self.equations.resume(start),
            checks=design_checks(plant, self._readings, self.y_scale, *self._shown(reach, sensors)),
            rest=self._rest(variances, sensors) if known else None,
            cycles=design_cycles(plant, self.equations, start, self.sizes),
        )

    def _coarsest(self) -> StepModel:
        """The model with the fewest linearisations in an interval that give its Jacobian."""
        model, scaling = self.model, np.append(self.sizes, np.ptp(self.plant.input_bounds, 0) / 2)
        exact = self.jacobians * scaling / self.sizes[:, None]
        effects = np.abs(exact - np.eye(*exact.shape[1:])).max(axis=2, keepdims=True)
        for alike in range(model.substeps, _FEWEST_ALIKE - 1, -1):
            if model.substeps % alike == 0:
                coarse = replace(model, alike=alike)
                found = np.array([coarse.linearised(*each)[1] for each in self.points])
                errors = np.abs(found * scaling / self.sizes[:, None] - exact)
                if (errors <= _ROUGH * effects + 1e-12).all():
                    return coarse
        return model

    def _shown(self, reach: Array, sensors: Array) -> tuple[Array, Array]:
        """How far jumps of that reach can move each reading soon, and the sensors' Jacobian."""
        fill = self.equations.completed(self.points[-1][0])[1]
        jacobians = np.array(
            [linearised(self.equations.sense, z)[1] @ fill for z, _ in self.points]
        )
        steady, most = jacobians[-1] * self.sizes, np.zeros(len(sensors))
        for _ in range(int(sensors[:, 1].max()) + _LEAST_ADAPTING):
            most = np.maximum(most, (np.abs(jacobians) @ (2 * reach)).max(axis=0))
            jacobians = jacobians @ self.jacobians[..., : self.n]
        return most, steady

    def _rest(self, variances: Array, sensors: Array) -> Rest | None:
        plant, parts = self.plant, self.parts
        if plant.horizon.kind != "infinite" or {"time", "turn"} & {*plant.kept}:
            return None
        variances, moving = np.tile(variances, (2, 1)), np.zeros(self.n)
        for name in ("x", "late"):
            variances[:, parts[name]], moving[parts[name]] = (10 * self.sizes[parts[name]]) ** 2, 1
        for name in ("b", "s"):
            variances[:, parts[name]] = np.outer(_OFFSETS_AT_REST, self.sizes[parts[name]]) ** 2
        return Rest(variances, moving, sensors[:, 0], sensors[:, 3])

    def _read(self, names: list[str]) -> Mask:
        """The entries that those sensors determine by themselves."""
        found = np.zeros(self.n, bool)
        if names:
            plant = with_sensors(self.plant, names, {})
            found[: self.parts["d"].stop] = known_variables(plant, Window.of(plant))
        return found

    def _limits(self) -> Array:
        """An unknown stays in its range, where the DCV has data. The offsets explain the rest."""
        read = self._read([each.name for each in self.plant.measurements])
        limits = np.where(read, [[-np.inf], [np.inf]], self.ranges)
        for name, reach in {"x": np.inf, "b": 2 * BIAS_REACH, "s": 2.0, "late": np.inf}.items():
            limits[:, self.parts[name]] = np.outer([-reach, reach], self.sizes[self.parts[name]])
        return limits

    def _changes(self, variances: Array) -> tuple[Array, Array, Array]:
        """The observer's `drift`, `jumps` and `reach`."""
        drift, jumps, reach = np.zeros((3, self.n))
        for row, each in enumerate(self.plant.disturbances, self.n_x):
            if isinstance(each.values, Drift):
                drift[row] = each.values.std**2
            elif isinstance(each.values, Steps):
                jumps[row] = 2 * variances[row] / np.mean(each.values.every)
            elif isinstance(each.values, Profiles):
                jumps[row] = np.square(np.diff(each.values.source)).mean()
            foreseen = each.preview and self.given[row]
            if (each.varying or isinstance(each.values, Steps | Profiles)) and not foreseen:
                reach[row] = self.radius[row]
            if each.varying or self.given[row]:
                jumps[row] = variances[row]
        z, u = self.probes.z, self.probes.u
        with np.errstate(invalid="ignore", over="ignore"):
            errors = (self.probes.steps.after(z, u) - exactly_after(self.plant, z, u)) ** 2
        jumps[: self.n_x] = np.quantile(np.nan_to_num(errors, posinf=0), 0.9, axis=0)[: self.n_x]
        return drift, jumps, reach

    def _mismatch(self) -> Array:
        """Each unknown acts as white noise plus a random walk; their ratio sets the speed."""
        shares, x = np.zeros(self.n), self.parts["x"]
        shares[self.parts["d"]] = _OF_DISTURBANCES * (self.radius > 0)[self.parts["d"]]
        shares[self.parts["b"]] = shares[self.parts["s"]] = _OF_OFFSETS
        variances = (shares * self.model.kept * ~self.given * self.sizes) ** 2
        steps = max(_LEAST_ADAPTING, _ADAPTING * self.plant.horizon.steps)
        noise, effects = np.diag(variances / steps**2), self.jacobians[:, x, : self.n]
        noise[x, x] = np.mean(effects * variances @ effects.mT, axis=0)
        moves = np.nan_to_num([self.model.after(z, u)[x] - z[x] for z, u in self.points])
        motion = np.maximum(np.abs(moves).mean(axis=0), _NUDGE * self.sizes[x])
        # A clock that nothing reads must keep its time.
        depends = (self.jacobians[:, x] != np.eye(self.n_x, self.jacobians.shape[2])).any(
            axis=(0, 2)
        )
        sensed = np.isin(range(self.n_x), self.plant.measure.jac_sparsity(0, 0).get_col())
        declared = np.arange(self.n_x) < self.plant.declared
        noise[x, x] += np.diag((_OF_MOTION * motion * (depends | sensed) * declared) ** 2)
        return noise

    def _sensors(self, mismatch: Array) -> tuple[Array, float]:
        """The observer's `sensors` and `least`."""
        plant, sense = self.plant, self.equations.sense
        fill = self.equations.completed(self.points[-1][0])[1]
        jacobians = np.array([linearised(sense, z)[1] @ fill for z, _ in self.points])
        scale = np.zeros(jacobians.shape[1])
        for _ in range(min(self.n_x, _LEAST_ADAPTING)):  # the noise may take some steps to show
            seen = np.einsum("pri,ij,prj->r", jacobians, mismatch, jacobians) / len(jacobians)
            scale, jacobians = np.maximum(scale, seen), jacobians @ self.jacobians[..., : self.n]
        noise, every = np.transpose([(each.noise, each.every) for each in plant.measurements])
        floors = np.maximum(_LEAST_OF_NOISE * noise, _LEAST_OF_SCALE * self.y_scale)
        least = min(floors[scale > 0] ** 2 / scale[scale > 0], default=0)
        columns = noise**2, every, self.equations.delays, measurement_periods(plant), scale * every
        notable = np.maximum(noise, _NOTABLE * self.y_scale)
        return np.column_stack([*columns, notable]), float(least)

    def _curvature(self) -> Array:
        """Half the square of the step's typical second derivatives; empty if they play no part."""
        found = np.zeros((self.n_x, self.n, self.n))
        unknown = np.flatnonzero(~self.given[: self.parts["d"].stop] & (not self.certain))
        for entry in unknown:
            nudge = _NUDGE * self.sizes[entry] * (np.arange(self.n) == entry)
            there = np.array([self.model.linearised(z + nudge, u)[1] for z, u in self.points])
            second = np.median(np.abs(there - self.jacobians), axis=0)[: self.n_x, unknown]
            scaled = second / _NUDGE * self.sizes[unknown] / self.sizes[: self.n_x, None]
            found[:, entry, unknown] = (second / nudge[entry] * (scaled > 1e-7)) ** 2 / 2
        return found if found.any() else found[:0]


def _threshold(plant: Plant) -> float:
    """For a sensor's mean error. The more noisy readings a run has, the further some will stray."""
    readings = plant.horizon.steps * sum(1 / m.every for m in plant.measurements if m.noise)
    deviations = max(_ALARM, -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / max(readings, 1)))
    return deviations * float(np.sqrt(FORGETTING / (2 - FORGETTING)))


def _variance(distribution: Distribution | Process) -> float:
    if isinstance(distribution, Process):
        return _variance(distribution.values)
    if isinstance(distribution, Normal):
        return distribution.std**2
    return (quantile(distribution, 1) - quantile(distribution, 0)) ** 2 / 12


def _scale(values: Array, typical: Array, period: Array) -> Array:
    """Half of each column's range or period; for one that hardly moves, its `typical` size."""
    scale = np.where(period > 0, period, np.ptp(np.nan_to_num(values), axis=0)) / 2
    return np.where(scale > 1e-6 * typical, scale, np.where(typical > 0, typical, 1))
