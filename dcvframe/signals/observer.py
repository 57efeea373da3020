"""The extended Kalman filter of a policy. `policy/c/observer.c` does the same."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array, Indices, Mask, Record
from ..plant.calls import call
from ..plant.periods import wrapped
from .scaling import LIMIT
from .step_model import StepModel, value_and_slopes, with_slopes

FORGETTING = 0.2  # of the running mean of each sensor's errors
DECAY = 0.8  # of the extra process noise, in a step
ALARM_STEPS = 10
EXACT = 1e-12  # of an error's variance; what an exact reading leaves of it
GAIN, NOISE, OLD = range(3)  # the matrices in `spreads`


@dataclass(frozen=True, eq=False)
class Observer:
    """Estimates z, which has n entries, from late, slow, noisy and lost readings.

    The memory has the `estimate`, and in `spreads[GAIN]` its covariance. For a safety filter it
    also says where the truth can be. The error is `errors[0]`, plus each other row times a number
    between −1 and 1, plus a point of the ellipsoid `spreads[OLD]`, plus noise whose covariance is
    `spreads[NOISE]`.

    Attributes:
        names: Of the first entries of z, the states and the disturbances.
        sense: The readings that arrive now, from z.
        view: From z, what the DCV reads and then the inputs' biases.
        feeds: False where the DCV reads the sensors, and only the safety filter the estimate.
        delay: By how many steps all measurements are late.
        linearisations: Of each sensor's equation, in one correction.
        start: The estimate before the first reading, with `start_spread` and `start_errors`.
        sizes: Typical ones, shape (n,).
        limits: Which the estimate is kept within, shape (2, n).
        drift: The variance of each entry's Gaussian change in a step.
        jumps: The variance of its other changes.
        reach: For an entry that can jump, its largest distance from the model's `rest`; else 0.
        recent: The rows at the end of `errors` that are for such jumps, newest last.
        curvature: The variance that linearising loses, by two entries' variances, shape (m, n, n).
        mismatch: The shape of the process noise that stands for a wrong model, shape (n, n).
        least: The multiple of it that is always there.
        threshold: For a sensor's mean error, in standard deviations, above which more is added.
        sensors: By rows, each one's noise variance, steps between readings, delay and period;
            the variance that `mismatch` gives it; and the least error that raises an alarm.
        resume: Gives `start` with the time and the past inputs, which need no sensor. It takes the
            estimate, the last input, and the memory's flags `started` and `known`.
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

    @functools.cached_property
    def sloped_sense(self) -> ca.Function:
        return with_slopes(self.sense)

    def blank_memory(self) -> dict[str, Array | float]:
        n, n_y = len(self.start), len(self.sensors)
        return {
            "estimate": np.zeros(n),
            "spreads": np.zeros((3 if len(self.start_errors) > 1 else 2, n, n)),
            "errors": 0 * self.start_errors,
            **{name: np.zeros(n_y) for name in ("mean_error", "reading", "waited")},
            **dict.fromkeys(["mismatch", "alarm", "steps"], 0.0),
        }

    def process_noise(self, memory: Record) -> Array:
        """The covariance of the Gaussian change in the next step."""
        return np.asarray(np.diag(self.drift) + memory["mismatch"] * self.mismatch)

    def update(self, memory: Record, y: Array, present: Mask) -> bool:
        """Move on by the last input, and use the readings. Says whether one that is due is lost."""
        with np.errstate(all="ignore"):
            memory["alarm"] = max(0, memory["alarm"] - 1)
            if not (memory["started"] and self._predict(memory)):
                self._restart(memory)
            _, every, delay, *_ = self.sensors.T
            memory["waited"] += 1
            due = (memory["waited"] >= every) & (memory["steps"] > delay) | (memory["steps"] == 0)
            # A slow sensor may repeat its last reading until it has a new one.
            changed = (y != memory["reading"]) & (memory["steps"] > delay)
            new = np.flatnonzero(present & (due | changed))
            before = memory.copy()
            if (level := self._correct(memory, y, new)) > memory["mismatch"]:
                memory[()] = before
                memory["spreads"][:OLD] += (level - memory["mismatch"]) * self.mismatch
                memory["alarm"] = max(memory["alarm"], self._alarm(level))
                memory["mismatch"] = level
                self._correct(memory, y, new)
            # The first reading stands for the initial state, so the next has a whole delay to come.
            memory["reading"][new] = y[new]
            memory["waited"][new] = 0 if memory["steps"] else -delay[new]
            self._keep_within_limits(memory)
        memory["steps"] = min(memory["steps"] + 1, LIMIT)
        return bool((due & ~present).any())

    def _alarm(self, level: float) -> int:
        variance, error = self.sensors[:, 4:].T
        return ALARM_STEPS * bool((level * variance > error**2).any())

    def _restart(self, memory: Record) -> None:
        start = self.start
        if self.resume:
            flags = memory["started"], memory["known"]
            start = call(self.resume, memory["estimate"], memory["last_input"], flags)
        for name, blank in self.blank_memory().items():
            memory[name] = blank
        memory["estimate"], memory["errors"] = start, self.start_errors
        memory["spreads"][GAIN], memory["mismatch"] = self.start_spread, self.least
        memory["alarm"] = ALARM_STEPS * memory["started"]

    def _predict(self, memory: Record) -> bool:
        """Says whether the model has a value there."""
        spreads, errors, n = memory["spreads"], memory["errors"], len(self.start)
        variances = np.minimum(np.diagonal(spreads[GAIN]), self.sizes**2)
        bent = np.pad(self.curvature @ variances @ variances, (0, n - len(self.curvature)))
        z, slopes = self.model.linearised(memory["estimate"], memory["last_input"])
        memory["estimate"], a = z, slopes[:, :n]
        memory["mismatch"] = max(self.least, DECAY * memory["mismatch"])
        spreads[:], errors[:] = a @ spreads @ a.T, errors @ a.T
        spreads[:OLD] += self.process_noise(memory) + np.diag(bent)
        spreads[GAIN] += np.diag(self.jumps)
        # Whatever it was, an entry that can jump is now anywhere in its range.
        jumping = np.flatnonzero(self.reach)
        spreads[NOISE:, jumping] = spreads[NOISE:, :, jumping] = errors[:, jumping] = 0
        errors[0, jumping] = (self.model.rest - z)[jumping]
        for entry in jumping if self.recent else ():
            self._absorb(spreads[OLD], errors[-self.recent])
            errors[-self.recent :] = np.roll(errors[-self.recent :], -1, axis=0)
            errors[-1] = self.reach[entry] * (np.arange(n) == entry)
        near = np.abs(z - self.start) < LIMIT * self.sizes
        return bool(
            near.all() and (np.abs(np.diagonal(spreads[GAIN])) < (LIMIT * self.sizes) ** 2).all()
        )

    def _absorb(self, ellipsoid: Array, segment: Array) -> None:
        """Grow it to the ellipsoid of least trace that holds its sum with ± the segment."""
        size = np.sqrt(max(0, np.sum(np.diagonal(ellipsoid) / self.sizes**2)))
        if (length := np.linalg.norm(segment / self.sizes)) > EXACT:
            ellipsoid *= 1 + length / size if size > EXACT else 0
            ellipsoid += (1 + size / length) * np.outer(segment, segment)

    def _correct(self, memory: Record, y: Array, new: Indices) -> float:
        """With one reading after the other. Gives the multiple of `mismatch` that they call for."""
        z, spreads, errors, level = memory["estimate"], memory["spreads"], memory["errors"], 0.0
        prior = spreads[GAIN].copy()
        for row in new:
            noise, _, _, period, scale, least_error = self.sensors[row]
            move = np.zeros(len(z))
            for _ in range(self.linearisations):
                values, slopes = value_and_slopes(self.sloped_sense, z + move)
                c, far = slopes[row], LIMIT * LIMIT * least_error
                miss = wrapped(np.clip(y[row] - values[row], -far, far), period) + c @ move
                variance = c @ spreads[GAIN] @ c + noise + EXACT * (c @ prior @ c)
                if not (usable := variance > 0 and np.isfinite(miss * variance)):
                    break
                gain = spreads[GAIN] @ c / variance
                move = gain * miss
            if not usable:
                continue
            z += move
            errors -= np.outer(errors @ c, gain)
            for kind, spread in enumerate(spreads):
                along = spread @ c
                own = variance if kind == GAIN else c @ along + noise * (kind == NOISE)
                half = np.outer(gain, own / 2 * gain - along)
                spread[:] = (spread + spread.T) / 2 + half + half.T
            mean = memory["mean_error"]
            mean[row] += FORGETTING * (miss / np.sqrt(variance) - mean[row])
            if abs(mean[row]) > self.threshold and scale > 0:
                level = max(level, miss**2 / scale)
            mean[row] = np.clip(mean[row], -self.threshold, self.threshold)
        return level

    def _keep_within_limits(self, memory: Record) -> None:
        """An entry that is moved back takes those along that are correlated with it."""
        z, spread = memory["estimate"], memory["spreads"][GAIN]
        free = z.copy()
        for entry, (low, high) in enumerate(self.limits.T):
            if not low <= z[entry] <= high and spread[entry, entry] > 0:
                z += spread[entry] / spread[entry, entry] * (z[entry].clip(low, high) - z[entry])
        z[:] = z.clip(*self.limits)
        memory["errors"][0] += free - z
