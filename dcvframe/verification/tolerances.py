"""How wrong the actuators and the sensors may be, on the whole nonlinear loop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.limits import UNMODELLED_DELAY
from ..loop.accurate import Run
from ..plant.scenarios import Errors, Scenario, calmed, random_stream
from ..plant.trajectory import readings
from ..signals.ports import Ports
from .bench import Bench, Case
from .long_runs import scaled_variables, variable_sizes

# The least and the most that is tried. Times are in steps, and errors of readings in their spreads.
_RANGES = {
    "lag": (0.02, UNMODELLED_DELAY),
    "dead_time": (0.02, UNMODELLED_DELAY),
    "gain_up": (0.005, 9.0),
    "gain_down": (0.005, 0.95),
    "bias": (5e-4, 0.5),
    "noise": (5e-4, 0.5),
}
_HALVINGS = 8  # of the range's logarithm, which leaves 3 %
_HORIZONS, _LEAST_STEPS = 4, 400  # of a run that shows whether a motion dies away
_LASTING, _AT_REST = 0.9, 1e-5  # of the motion a quarter of that run earlier; of a variable's size


def runs_for_tolerances(bench: Bench, starts: int) -> float:
    """About how many ordinary runs they are worth."""
    infinite, n = bench.plant.horizon.kind == "infinite", bench.plant.horizon.steps
    return len(_RANGES) * _HALVINGS * (starts + infinite * max(_HORIZONS, _LEAST_STEPS / n))


def tolerances(bench: Bench, starts: Sequence[Case]) -> dict[str, Any]:
    """The largest error of each kind with which the loop was `stable`, and `kept` its limits.

    The `starts` keep the limits without any. All inputs, or all sensors, have the error together.
    """
    trials, found = _Trials(bench, starts), {}
    for kind, (least, most) in _RANGES.items():
        if kind in ("lag", "dead_time"):
            most = min(most, bench.plant.horizon.steps / 2)
        stable = _largest(lambda size, kind=kind: trials.is_stable(kind, size), least, most)  # type: ignore[misc]
        kept = None
        if bench.limits.physical.any():
            kept = _largest(lambda size, kind=kind: trials.keeps(kind, size), least, stable)  # type: ignore[misc]
        found[kind] = {"stable": stable, "kept": kept, "most": most}
    sensors = zip(Ports.of(bench.plant).measurements, trials.spreads.tolist(), strict=False)
    spreads = [{"name": each.name, "unit": each.unit, "spread": size} for each, size in sensors]
    horizon = bench.plant.horizon
    return {"errors": found, "sensors": spreads, "dt": horizon.dt, "unit": horizon.unit}


def _largest(holds: Callable[[float], bool], least: float, most: float) -> float:
    """0 if not even the `least` does."""
    if most < least or holds(most):
        return most
    if not holds(least):
        return 0.0
    for _ in range(_HALVINGS):
        middle = math.sqrt(least * most)
        least, most = (middle, most) if holds(middle) else (least, middle)
    return least


class _Trials:
    def __init__(self, bench: Bench, starts: Sequence[Case]) -> None:
        self._bench, plant = bench, bench.plant
        self._starts = [replace(each.scenario, errors=None) for each in starts]
        paths = [each.run.trajectory for each in starts]
        self._sizes = variable_sizes(plant, paths)
        read = [readings(plant, s, r.x[:-1]) for s, r in zip(self._starts, paths, strict=True)]
        self.spreads: Array = np.ptp(np.vstack(read), axis=0)[: len(plant.measurements)]
        self.spreads[len(self.spreads) - len(plant.parameters) :] = 0
        self._settles, self._calm = plant.horizon.kind == "infinite", self._starts
        if self._settles:
            steps = max(_HORIZONS * plant.horizon.steps, _LEAST_STEPS)
            self._calm = [calmed(bench.plant, steps, self._starts[0])]
        first = bench.runs(self._calm[:1])[0]
        u = first.trajectory.u if first.finished else paths[0].u
        self._centre = u[3 * len(u) // 4 * self._settles :].mean(axis=0)
        self._own_motion = self._motions(first)[1] if self._settles and first.finished else 0.0

    def is_stable(self, kind: str, size: float) -> bool:
        """Every run finishes. On an infinite horizon, any motion that the error adds dies away."""
        runs = self._runs(self._calm, kind, size)
        if not all(each.finished for each in runs):
            return False
        if not self._settles or kind == "noise":
            return True
        before, last = self._motions(runs[0])
        return last <= max(_LASTING * before, _AT_REST, 2 * self._own_motion)

    def keeps(self, kind: str, size: float) -> bool:
        physical, tolerance = self._bench.limits.physical, self._bench.settings.tolerance
        runs = self._runs(self._starts, kind, size)
        return all(each.finished and (each.highest[physical] <= tolerance).all() for each in runs)

    def _runs(self, scenarios: Sequence[Scenario], kind: str, size: float) -> tuple[Run, ...]:
        gain = {"gain_up": 1 + size, "gain_down": 1 - size}.get(kind, 1.0)
        flaws = Errors(self._centre, gain, size * (kind == "lag"), size * (kind == "dead_time"))
        if kind not in ("bias", "noise"):
            return self._bench.runs([replace(each, errors=flaws) for each in scenarios])
        rng, wrong = random_stream(self._bench.seed, "tolerances"), []
        for number, each in enumerate(scenarios):
            errors = rng.normal(size=each.noise.shape)
            if kind == "bias":  # all too high, all too low, and then mixed
                errors = (-1) ** number * np.sign(errors[0]) ** (2 if number < 2 else 1)
            wrong.append(replace(each, noise=each.noise + size * self.spreads * errors))
        return self._bench.runs(wrong)

    def _motions(self, run: Run) -> list[float]:
        """In the last two quarters. The steps' changes show a cycle, but hardly a slow drift."""
        changes = np.diff(scaled_variables(self._bench.plant, run.trajectory, self._sizes), axis=0)
        return [float(np.ptp(each, axis=0).max()) for each in np.array_split(changes, 4)[2:]]
