"""The extended Kalman filter of a policy."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array, Mask, Record
from ..plant.periods import wrapped
from ..signals.scaling import LIMIT
from ..tape.routines import routine
from ..tape.tracing import as_weights, by_precision, equation, held, linearised, roundoff
from .cycles import Cycles
from .reading_checks import ReadingChecks
from .rest import Rest
from .step_model import StepModel

FORGETTING = 0.2  # of the running mean of each sensor's innovations
DECAY = 0.8  # of the extra process noise, in a step
ALARM_STEPS = 10
_TRIAL_STEPS, _RESTLESS = 16, 3.5  # for which an innovation of so many deviations refutes a rest
_UNREST = 0.02  # the share of the initial ranges by which a plant at rest may be off it
_MOST_FELT = 0.03  # of an entry's size: the extra noise in a step that a back-off allows for
_TUNING = 8  # so that steps of the size that suits a network can change a factor tenfold
_MOST_FACTOR, _SLOWEST_OFFSET = 1e6, 0.2  # the second is while the model is known to be wrong
_LASTING = 15  # times more, in a tuned gain: what linearising loses is alike in many steps
EXACT = 1e-12, 1e-6  # of a variance, by precision; what an exact reading leaves of it
GAIN, NOISE, OLD = range(3)  # the matrices in `covariances`
_CORRECTED = "estimate", "covariances", "errors", "mean_innovation"


@dataclass(frozen=True, eq=False)
class Observer:
    """Estimates z, which has n entries, from late, slow, noisy and lost readings.

    The memory has the `estimate` with its covariance, `covariances[GAIN]`. For a safety filter it
    also says where the truth can be. The error is `errors[0]`, plus each other row times a number
    between −1 and 1, plus a point of the ellipsoid `covariances[OLD]`, plus noise with
    `covariances[NOISE]`.

    Attributes:
        names: Of the first entries of z, the states and the disturbances.
        sense: The readings that arrive now, from z.
        view: From z, what the DCV reads and then the inputs' biases.
        feeds: False where the DCV reads the sensors, and only the safety filter the estimate.
        delay: By how many steps all measurements are late.
        linearisations: Of each sensor's equation, in one correction.
        start: The estimate before the first reading, with the covariance `start_spread` and the
            `start_errors`.
        sizes: Typical ones, shape (n,).
        limits: Which the estimate is kept within, shape (2, n).
        drift: The variance of each entry's Gaussian change in a step.
        jumps: The variance of its other changes.
        reach: For an entry that can jump, its largest distance from the model's `rest`; else 0.
        recent: The rows at the end of `errors` that are for such jumps, newest last.
        curvature: The variance that linearising loses, by two entries' variances, shape (m, n, n).
        mismatch: The shape of the process noise that stands for a wrong model, shape (n, n).
        least: The multiple of it that is always there.
        threshold: For a sensor's mean innovation, in standard deviations; above it more is added.
        sensors: By rows, each one's noise variance, steps between readings, delay and period;
            the variance that `mismatch` gives it; and the least error that raises an alarm.
        resume: Gives `start` with the time and the past inputs, which need no sensor. It takes the
            estimate, the last input, and the memory's flags `started` and `known`.
        checks: None in a policy of an earlier format, as are the next two.
        rest: None too if the plant has no steady state.
        tuning: For each entry, the logarithm over `_TUNING` of a factor on a deviation in the gain.
            The rows are for the `least` mismatch, and for any more.
    """

    names: tuple[str, ...]
    model: StepModel
    sense: ca.Function
    view: ca.Function
    feeds: bool
    delay: int
    linearisations: int
    start: Array
    start_spread: Array
    start_errors: Array
    sizes: Array
    limits: Array
    drift: Array
    jumps: Array
    reach: Array
    recent: int
    curvature: Array
    mismatch: Array
    least: float
    threshold: float
    sensors: Array
    resume: ca.Function | None = None
    checks: ReadingChecks | None = None
    rest: Rest | None = None
    cycles: Cycles | None = None
    tuning: Array | None = None

    @property
    def weights(self) -> Mapping[str, Array]:
        return {} if self.tuning is None else {"estimator.tuning": self.tuning}

    def with_weights(self, weights: Mapping[str, Array]) -> "Observer":
        return replace(self, tuning=weights.get("estimator.tuning"))

    def blank_memory(self, *, guarded: bool = True) -> dict[str, Array | float]:
        """Only a safety filter reads more than the first of the covariances."""
        n, n_y, kinds = len(self.start), len(self.sensors), 2 + (len(self.start_errors) > 1)
        return {
            "suspect": np.zeros(n_y),
            "estimate": np.zeros(n),
            "covariances": np.zeros((kinds if guarded else 1, n, n)),
            "errors": 0 * self.start_errors,
            **{name: np.zeros(n_y) for name in ("mean_innovation", "reading", "waited")},
            **dict.fromkeys(["mismatch", "alarm", "steps", "on_trial"], 0.0),
            **(self.checks.blank_memory() if self.checks else {}),
            **(self.cycles.blank_memory() if self.cycles else {}),
        }

    @routine
    def added_variance(self, memory: Record, by_z: Array) -> float:
        """What the next step's Gaussian change adds to a value with this derivative by z."""
        level = min(memory["mismatch"], self._most_felt)
        return float(self.drift @ by_z**2 + level * (by_z @ self.mismatch @ by_z))

    @functools.cached_property
    def _most_felt(self) -> Any:
        """The multiple of `mismatch` beyond which a surprise raises the gain, but no back-off."""
        steepest = (np.diagonal(self.mismatch) / self.sizes**2).max()
        return np.float64(max(_MOST_FELT**2 / max(steepest, 1e-30), self.least))

    @functools.cached_property
    def _tuning_limits(self) -> Array:
        """An offset that never adapts looks calm in a short run, but leaves the loop creeping."""
        most = np.full((2, len(self.start)), np.log(_MOST_FACTOR))
        limits = np.stack([-most, most])
        limits[0, 1, len(self.names) :] = np.log(_SLOWEST_OFFSET)
        return limits

    @routine
    def _add_mismatch(self, memory: Record, before: float) -> None:
        """The noise that its multiple in the memory adds to that of `before`."""
        covariances, level = memory["covariances"], memory["mismatch"]
        if self.tuning is None:
            covariances[GAIN] += (level - before) * self.mismatch
        else:
            logarithms = _TUNING * as_weights(self.weights)["estimator.tuning"]
            factors = np.exp(logarithms.clip(*self._tuning_limits)).copy()
            least = max(np.float64(self.least) - before, 0.0)
            covariances[GAIN] += least * np.outer(factors[0], factors[0]) * self.mismatch
            if level > self.least:
                more = level - before - least
                covariances[GAIN] += more * np.outer(factors[1], factors[1]) * self.mismatch
        if len(covariances) > NOISE:
            felt = min(level, self._most_felt) - min(before, self._most_felt)
            covariances[NOISE] += felt * self.mismatch

    @routine
    def update(self, memory: Record, y: Array, present: Mask) -> bool:
        """Move on by the last input, and use the readings. Says whether one that is due is lost."""
        memory["alarm"] = max(memory["alarm"] - 1, 0.0)
        is_misled = self.checks.has_returned(memory, y, present) if self.checks else False
        if not (memory["started"] and self._predict(memory)) or is_misled:
            self._restart(memory)
            if self.rest and memory["known"] and not memory["started"]:
                self._start_at_rest(memory, y, present)
        _, every, delay, _, variance, error = self.sensors.T
        memory["waited"] += 1
        arrived = memory["steps"] > delay
        due = (memory["waited"] >= every) & arrived | (memory["steps"] == 0)
        # A slow sensor may repeat its last reading until it has a new one.
        new = present & (due | arrived & (y != memory["reading"]))
        used = self._believed(memory, y, new) if self.checks else new
        before = tuple(memory[name].copy() for name in _CORRECTED)
        level = self._correct(memory, y, used)
        if level > memory["mismatch"]:
            for name, value in zip(_CORRECTED, before, strict=True):
                memory[name] = value
            lower = float(memory["mismatch"])
            memory["mismatch"] = level
            self._add_mismatch(memory, lower)
            if (level * variance > error**2).any():
                memory["alarm"] = ALARM_STEPS
            self._correct(memory, y, used)
        # The first reading stands for the initial state, so the next has a whole delay to come.
        memory["reading"] = np.where(new, y, memory["reading"])
        memory["waited"] = np.where(new, -delay * (memory["steps"] == 0), memory["waited"])
        self._keep_within_limits(memory)
        if memory["steps"] > 0:
            self._keep_errors_within_reach(memory)
        memory["steps"] = min(memory["steps"] + 1, LIMIT)
        return bool((due & ~present).any())

    @routine
    def _believed(self, memory: Record, y: Array, new: Mask) -> Mask:
        assert self.checks
        off, spread = self._innovations(memory, y)
        if self.rest and memory["on_trial"] > 0:
            memory["on_trial"] -= 1
            if (new & (np.abs(off) > _RESTLESS * spread) & (self.checks.slack < np.inf)).any():
                self._give_up_the_rest(memory)
                spread = self._innovations(memory, y)[1]
        return self.checks.believed(memory, y, new, off, spread)

    @routine
    def _innovations(self, memory: Record, y: Array) -> tuple[Array, Array]:
        """With their standard deviations."""
        expected, jacobian = linearised(self.sense, memory["estimate"])
        variances = (jacobian @ memory["covariances"][GAIN] * jacobian).sum(axis=1)
        spread = np.sqrt(np.maximum(variances, 0.0) + self.sensors[:, 0])
        return wrapped(y - expected, self.sensors[:, 3]), spread

    @routine
    def _start_at_rest(self, memory: Record, y: Array, present: Mask) -> None:
        """The next readings put that on trial."""
        assert self.rest
        z, u = memory["estimate"], memory["last_input"]
        found, spread, plausible = self.rest.found(self.model, self.sense, z, u, y, present)
        if plausible:
            z[:], memory["on_trial"] = found, _TRIAL_STEPS
            memory["covariances"][:OLD] = spread + _UNREST**2 * self.start_spread
            memory["errors"] = 0.0

    @routine
    def _give_up_the_rest(self, memory: Record) -> None:
        away = memory["estimate"] - self.start
        memory["covariances"][GAIN] += self.start_spread + np.outer(away, away)
        memory["errors"] += self.start_errors
        memory["on_trial"] = 0.0

    @routine
    def _restart(self, memory: Record) -> None:
        arguments = memory["estimate"], memory["last_input"], [memory["started"], memory["known"]]
        memory["estimate"] = equation(self.resume, *arguments) if self.resume else self.start
        for name in ("covariances", "mean_innovation", "reading", "waited", "steps"):
            memory[name] = 0.0
        memory["covariances"][GAIN], memory["errors"] = self.start_spread, self.start_errors
        memory["mismatch"] = np.float64(self.least)
        memory["alarm"] = ALARM_STEPS * memory["started"]

    @routine
    def _predict(self, memory: Record) -> bool:
        """Says whether the model has a value there."""
        z, covariances, errors = memory["estimate"], memory["covariances"], memory["errors"]
        variances = np.minimum(np.diagonal(covariances[GAIN]), self.sizes**2)
        lost = np.zeros(len(z))
        for row in range(len(self.curvature)):
            lost[row] = variances @ self.curvature[row] @ variances
        added, lasting = self.drift + lost, _LASTING * (self.tuning is not None) * lost
        after, jacobian = self.model.linearised(z, memory["last_input"])
        z[:], transposed = after, jacobian[:, : len(z)].T.copy()
        errors[:] = errors @ transposed
        if self.cycles:
            self.cycles.keep_small(memory, self.start)
        for kind in range(len(covariances)):
            moved = jacobian[:, : len(z)] @ (covariances[kind] @ transposed)
            covariances[kind] = (moved + moved.T) / 2
        memory["mismatch"] = max(DECAY * memory["mismatch"], np.float64(self.least))
        self._add_mismatch(memory, 0.0)
        for i in range(len(z)):
            # Rounding moves the estimate, and must not leave a covariance indefinite.
            rounding = roundoff() * (covariances[GAIN, i, i] + roundoff() * held(z[i]) ** 2)
            covariances[GAIN, i, i] += self.jumps[i] + rounding + lasting[i]
            covariances[:OLD, i, i] += added[i]
        # Whatever it was, an entry that can jump is now anywhere in its range.
        for entry in np.flatnonzero(self.reach).tolist():
            self._centre(memory, entry)
        for entry in np.flatnonzero(self.reach * self.recent).tolist():
            if len(covariances) > OLD:
                self._absorb(covariances[OLD], errors[-self.recent])
            errors[-self.recent : -1] = errors[len(errors) + 1 - self.recent :]
            errors[-1] = self.reach[entry] * (np.arange(len(z)) == entry)
        far = LIMIT * self.sizes
        variance = np.abs(np.diagonal(covariances[GAIN]))
        return bool(((np.abs(z - self.start) < far) & (variance / far < far)).all())

    def _centre(self, memory: Record, entry: int) -> None:
        """Leave no other error in that entry than its distance from the middle of its range."""
        covariances, errors = memory["covariances"], memory["errors"]
        covariances[NOISE:, entry], covariances[NOISE:, :, entry] = 0.0, 0.0
        errors[1:, entry] = 0.0
        errors[0, entry] = self.model.rest[entry] - memory["estimate"][entry]

    @routine
    def _keep_errors_within_reach(self, memory: Record) -> None:
        """A correction puts earlier jumps back into the error, which would grow without end."""
        covariances, errors = memory["covariances"], memory["errors"]
        jumping = np.flatnonzero(self.reach * self.recent).tolist()
        for newest, entry in enumerate(jumping, len(errors) - len(jumping)):
            old = covariances[OLD, entry, entry] if len(covariances) > OLD else 0.0
            if np.abs(errors[1:, entry]).sum() + np.sqrt(max(old, 0.0)) > self.reach[entry]:
                self._centre(memory, entry)
                errors[newest, entry] = self.reach[entry]

    @routine
    def _absorb(self, ellipsoid: Array, segment: Array) -> None:
        """Grow it to the ellipsoid of least trace that holds its sum with ± the segment."""
        size = np.sqrt(max((np.diagonal(ellipsoid) / self.sizes**2).sum(), 0.0))
        length, least = np.sqrt(((segment / self.sizes) ** 2).sum()), by_precision(*EXACT)
        if length > least:
            ellipsoid *= 1 + length / size if size > least else 0.0
            ellipsoid += (1 + size / length) * np.outer(segment, segment)

    @routine
    def _correct(self, memory: Record, y: Array, new: Mask) -> float:
        """With one reading after the other. Gives the multiple of `mismatch` that they call for."""
        level, prior = 0.0, memory["covariances"][GAIN].copy()
        for row in range(len(y)):
            if new[row]:
                level = max(level, self._correct_with(memory, row, y[row], prior))
        return level

    @routine
    def _correct_with(self, memory: Record, row: int, reading: float, prior: Array) -> float:
        z, covariances, errors = memory["estimate"], memory["covariances"], memory["errors"]
        noise, _, _, period, scale, least_error = self.sensors[row]
        move, far = np.zeros(len(z)), LIMIT * LIMIT * least_error
        for _ in range(self.linearisations):
            values, jacobian = linearised(self.sense, z + move)
            c = jacobian[row]
            innovation = wrapped(np.clip(reading - values[row], -far, far), period) + c @ move
            along = c @ covariances[GAIN]
            variance = along @ c + noise + by_precision(*EXACT) * (c @ prior @ c)
            if not (variance > 0 and np.isfinite(innovation * variance)):
                return 0.0
            gain = along / variance
            move = gain * innovation
        z += move
        errors -= np.outer(errors @ c, gain)
        for kind in range(len(covariances)):
            seen = c @ covariances[kind]
            own = variance if kind == GAIN else seen @ c + noise * (kind == NOISE)
            half = own / 2 * gain - seen
            covariances[kind] += np.outer(gain, half) + np.outer(half, gain)
        means, threshold = memory["mean_innovation"], self.threshold
        spread = np.sqrt(variance)
        felt = self.checks.lasting(memory, row, innovation, spread) if self.checks else innovation
        mean = means[row] + FORGETTING * (felt / spread - means[row])
        means[row] = np.clip(mean, -threshold, threshold)
        counts = self.checks.may_adapt(memory, row) if self.checks else True
        return float(felt**2 / scale) if counts and abs(mean) > threshold and scale > 0 else 0.0

    @routine
    def _keep_within_limits(self, memory: Record) -> None:
        """An entry that is moved back takes those along that are correlated with it."""
        z, covariance = memory["estimate"], memory["covariances"][GAIN]
        free, (low, high) = z.copy(), self.limits
        for i in range(len(z)):
            back = np.clip(z[i], low[i], high[i]) - z[i]
            if back != 0 and covariance[i, i] > 0:
                z += covariance[i] / covariance[i, i] * back
        z[:] = z.clip(low, high)
        memory["errors"][0] += free - z
