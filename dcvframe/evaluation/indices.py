"""The paper's four indices of a controlled variable, measured on optimal trajectories."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.simulation import integrator
from ..plant.trajectory import Trajectory, readings
from ..policy.policy import Policy, changed, memory_of

_GAIN_POINTS = 60
_DIFFERENCE = 1e-4  # in scaled inputs
_FULL_RANK = 1e-5


@dataclass(frozen=True)
class DCVIndices:
    """With u, and so c, in halves of each input's range.

    Attributes:
        alpha: Setpoint error: the mean of ‖c‖ at the optimum, without noise.
        alpha_unsaturated: The same over the steps with no input on a bound. On a bound, c is
            meant to differ from zero.
        beta: Noise sensitivity: the variance that noise adds to c, summed over its entries.
        ell: The fewest steps back from which the inputs reach all of c; None if they never do.
        gamma: The gain: the least singular value of dc/du, stacked over those steps.

    `ell` and `gamma` vary along a nonlinear plant's trajectories, and are the medians.
    """

    alpha: float
    alpha_unsaturated: float
    beta: float
    ell: int | None
    gamma: float


def indices(
    plant: Plant,
    policy: Policy,
    scenarios: Sequence[Scenario],
    optima: Sequence[Trajectory],
) -> DCVIndices:
    """The indices over every step of the given optimal trajectories."""
    features = policy.law.features
    free = changed(policy, safety=None) if policy.law.safety else policy
    probes = [_Probe(plant, free, *pair) for pair in zip(scenarios, optima, strict=True)]
    exact = np.vstack([probe.values(noisy=False) for probe in probes])
    noisy = np.vstack([probe.values(noisy=True) for probe in probes])
    u = features.input_scaling.scale(np.vstack([optimum.u for optimum in optima]))
    sizes, inside = np.linalg.norm(exact, axis=1), (np.abs(u) < 1 - 1e-4).all(axis=1)

    # An input needs at most n_x steps to reach any state, and then has the window to cross.
    depth = len(plant.states) + features.window.past_inputs
    points = [(p, k) for p in probes for k in range(min(depth, p.steps - 1), p.steps)]
    chosen = np.unique(np.linspace(0, len(points) - 1, _GAIN_POINTS).astype(int))
    found = sorted(points[i][0].index_and_gain(points[i][1], depth) for i in chosen)
    ell = found[len(found) // 2][0]
    return DCVIndices(
        alpha=float(sizes.mean()),
        alpha_unsaturated=float(sizes[inside].mean()) if inside.any() else np.nan,
        beta=float((noisy - exact).var(axis=0).sum()),
        ell=ell if ell <= depth else None,
        gamma=float(np.median([gain for index, gain in found if index == ell])),
    )


class _Probe:
    """c along one optimal trajectory."""

    def __init__(
        self, plant: Plant, policy: Policy, scenario: Scenario, optimum: Trajectory
    ) -> None:
        self._plant, self._policy, self._features = plant, policy, policy.law.features
        self._noisy, self._optimum, self.steps = scenario, optimum, optimum.steps
        self._exact = Scenario(scenario.x0, scenario.d, np.zeros_like(scenario.noise))

    def values(self, *, noisy: bool) -> Array:
        return self._c(self._noisy if noisy else self._exact, self._optimum.x[:-1], self._optimum.u)

    def index_and_gain(self, step: int, depth: int) -> tuple[int, float]:
        """ℓ and γ at one step, or (depth + 1, 0) if `depth` steps back do not suffice."""
        blocks = []
        for lag in range(min(depth, step) + 1):
            nudges = np.diag(_DIFFERENCE * self._features.input_scaling.radius)
            columns = [self._nudged(step, lag, n) - self._nudged(step, lag, -n) for n in nudges]
            blocks.append(np.column_stack(columns) / (2 * _DIFFERENCE))
            side_by_side, stacked = (
                np.linalg.svd(join(blocks), compute_uv=False)[-1] for join in (np.hstack, np.vstack)
            )
            if min(side_by_side, stacked) > _FULL_RANK:
                return lag, float(stacked)
        return depth + 1, 0.0

    def _nudged(self, step: int, lag: int, nudge: Array) -> Array:
        """c at `step`, after a change to the input `lag` steps before has acted on the plant."""
        x, u = self._optimum.x[: step + 1].copy(), self._optimum.u[: step + 1].copy()
        u[step - lag] += nudge
        stepper, dt = integrator(self._plant), self._plant.horizon.dt
        for k in range(step - lag, step):
            x[k + 1], _ = stepper.advance(x[k], u[k], self._exact.d[k], dt)
        return np.asarray(self._c(self._exact, x, u)[-1])

    def _c(self, scenario: Scenario, x: Array, u: Array) -> Array:
        windows = _windows(self._policy, readings(self._plant, scenario, x), u)
        z, _ = self._features(self._features.input_scaling.scale(u), windows)
        return self._policy.law.dcv.controlled_variable(z)


def _windows(policy: Policy, y: Array, u: Array) -> Array:
    """What the DCV reads in each step of a run with these readings and inputs."""
    if not policy.law.estimator:
        return policy.window.along(y, u)
    memory, windows, window = memory_of(policy), [], policy.window
    for step, applied in enumerate(u):
        policy.step(y[window.arriving(step)])
        windows.append(memory["window"].copy())
        memory["last_input"] = applied
    policy.reset()
    return np.array(windows)
