"""The equations of an estimator: the plant's, with all that it has to keep besides."""

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..data.dataset_builder import TAIL
from ..plant.periods import periods
from ..plant.plant import Plant
from ..plant.step import after_holding, symbols
from ..plant.symbols import Expression
from ..plant.variables import Distribution, Process, is_uncertain, quantile
from ..tape.tracing import linearised
from .probes import Probes
from .step_model import StepModel

BIAS_REACH = 0.5  # of an input's range


class ObserverModel:
    """z is x, d, the inputs' biases b, the shifts s, the sensors' biases, and the late readings.

    `shifts` is S of `offsets.py`, or None for neither b nor s.

    Attributes:
        parts: Where each of those is in z.
        priors: What is known of each entry before a run.
        sense: The readings that arrive, from z.
    """

    def __init__(self, plant: Plant, delay: int, probes: Probes, shifts: Array | None) -> None:
        self._plant, self.delays = plant, [delay + each.delay for each in plant.measurements]
        priors: dict[str, list[Distribution | Process]] = {
            "x": [each.initial for each in plant.states],
            "d": [each.values for each in plant.disturbances],
            "b": [] if shifts is None else [0] * len(plant.inputs),
            "s": [] if shifts is None else [0] * shifts.shape[1],
            "bias": [each.bias for each in plant.measurements if is_uncertain(each.bias)],
            "late": [0] * sum(self.delays),
        }
        self.parts: dict[str, slice] = {}
        self.priors: list[Distribution | Process] = []
        for name, own in priors.items():
            self.parts[name] = slice(len(self.priors), len(self.priors) + len(own))
            self.priors += own
        self._z = ca.SX.sym("z", len(self.priors))
        self._x, self._d, b, s, biases, late = (self._z[part, :] for part in self.parts.values())
        self._b = ca.SX.zeros(len(plant.inputs)) if shifts is None else b
        self._shifted = 0 if shifts is None else ca.sparsify(ca.DM(shifts)) @ s

        queues = self._queues(biases, late)
        self.sense = self._function([queue[-1] for queue in queues])
        moved = [self._z[: self.parts["late"].start], *(e for queue in queues for e in queue[:-1])]
        kept = np.ones(len(self.priors))
        kept[self.parts["d"]] = [not each.varying for each in plant.disturbances]
        u = symbols(plant)[1]
        x, acting = self._x - self._shifted, self._acting(u, probes)
        self.model = StepModel(
            shift=self._function(moved) if any(self.delays) else None,
            advance=self._moving(u, probes.steps.substep(x, acting, self._d) + self._shifted),
            finish=self._moving(u, after_holding(plant, self._x, acting)) if plant.held else None,
            substeps=probes.steps.substeps,
            kept=kept,
            rest=np.array([quantile(each, 0.5) for each in self.priors]),
        )

    def view(self, known: Plant | None) -> ca.Function:
        """The measurements of the `known` plant or, with None, the sensors' own; room for any
        previews; and then b."""
        if known is None:
            room = ca.SX.zeros(len(self._plant.reading_names) - len(self._plant.measurements))
            return self._function([self.sense(self._z), room, self._b])
        x, horizon = self._x - self._shifted, known.horizon
        if "time" in known.kept and horizon.kind == "infinite":
            row = known.declared
            if not periods(known)[row]:  # the samples end there, and what changes has settled
                x[row] = ca.fmin(x[row], np.ceil((1 - TAIL) * horizon.steps - 1) * horizon.dt)
        room = ca.SX.zeros(len(known.reading_names) - len(known.measurements))
        return self._function([known.measure(x, self._d), room, self._b])

    def resume(self, start: Array) -> ca.Function | None:
        """The observer's own. An input that was applied before the first step has rested there."""
        plant, u, flags = self._plant, symbols(self._plant)[1], ca.SX.sym("flags", 2)
        z = ca.SX(start)
        for row, kind in enumerate(plant.kept, plant.declared):
            told = {"started": 1}.get(kind, z[row]) if isinstance(kind, str) else u[kind]
            z[row] = ca.if_else(flags[0], self._z[row], ca.if_else(flags[1], told, z[row]))
        return ca.Function("resume", [self._z, u, flags], [z]) if plant.kept else None

    def completed(self, start: Array) -> tuple[Array, Array]:
        """The whole z for a plant that has rested at its `start`, and the derivative by that."""
        z, jacobian = np.append(start, self.model.rest[len(start) :]), np.eye(len(self.priors))
        for _ in range(max(self.delays)):
            z, step = linearised(self.model.shift, z)
            jacobian = step @ jacobian
        return z, jacobian

    def _queues(self, biases: Expression, late: Expression) -> list[list[Expression]]:
        """For each sensor, its present reading and then those on their way."""
        own, waiting, queues = iter(ca.vertsplit(biases)), iter(ca.vertsplit(late)), []
        values = ca.vertsplit(self._plant.measure(self._x, self._d))
        for sensor, value, delay in zip(self._plant.measurements, values, self.delays, strict=True):
            bias = next(own) if is_uncertain(sensor.bias) else quantile(sensor.bias, 0.5)
            queues.append([value + bias, *(next(waiting) for _ in range(delay))])
        return queues

    def _acting(self, u: Expression, probes: Probes) -> Expression:
        """If the equations end at an input's bounds, so does the biased input."""
        plant, acting, after = self._plant, u + self._b, probes.steps.after
        widest = plant.input_bounds + np.outer([-1, 1], BIAS_REACH * np.ptp(plant.input_bounds, 0))
        if not all(np.isfinite(after(probes.z, 0 * probes.u + v)).all() for v in widest):
            acting = ca.fmin(ca.fmax(acting, plant.input_bounds[0]), plant.input_bounds[1])
        return acting

    def _moving(self, u: Expression, x_next: Expression) -> ca.Function:
        moved = ca.densify(ca.vertcat(x_next, self._z[len(self._plant.states) :, :]))
        return ca.Function("advance", [self._z, u], [moved], {"cse": True})

    def _function(self, rows: list[Expression]) -> ca.Function:
        return ca.Function("of_z", [self._z], [ca.densify(ca.vertcat(*rows))])
