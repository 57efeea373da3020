"""A plant as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, draw_scenarios
from ..plant.simulation import simulate
from ..plant.trajectory import highest_rows, limit_rows, readings
from ..plant.variables import nearest_allowed


class PlantEnvironment(gymnasium.Env):  # type: ignore[misc]
    """See `dcvframe.environment`."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._x = plant, list[Array]()
        self.action_space = gymnasium.spaces.Box(*plant.input_bounds, dtype=np.float64)
        shape = (len(plant.reading_names),)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, shape, np.float64)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        own = int(self.np_random.integers(2**62))
        [self._scenario] = draw_scenarios(self._plant, 1, "random", own, "verification")
        self._x, self._has_ended = [self._scenario.x0], False
        return self._observed()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        plant, k = self._plant, len(self._x) - 1
        if not self._x or self._has_ended:
            raise DCVError("The environment has no run under way; call reset().")
        u = self._allowed(np.reshape(np.asarray(action, float), len(plant.inputs)))
        one = Scenario(self._x[-1], self._scenario.d[k : k + 1], self._scenario.noise[k : k + 1])
        run, finished = simulate(plant, one, lambda step, x: u)
        if not run.steps:
            raise DCVError(f"The plant's equations have no solution from {one.x0} with u = {u}.")
        kind, is_last = plant.horizon.kind, k + 1 == self._scenario.steps
        ends = finished if kind == "free" else is_last and kind == "fixed"
        # A finished interval holds the terminal cost, which only the run's end should.
        cost = run.cost - float(plant.terminal_cost(run.x[-1], one.d[0])) * (finished and not ends)
        limits, (highest, undefined) = limit_rows(plant), highest_rows(plant, one, run)
        if not ends:
            highest[limits.running :], undefined[limits.running :] = 0, False
        self._x.append(run.x[-1])
        self._has_ended = ends or is_last
        y, info = self._observed()
        info["violations"] = limits.by_name(highest, undefined)
        return y, -cost, bool(ends), is_last and not ends, info

    def _allowed(self, u: Array) -> Array:
        """Within the bounds, and on the nearest of any allowed values."""
        pairs = zip(self._plant.inputs, u.clip(*self._plant.input_bounds), strict=True)
        return np.array([nearest_allowed(*each) for each in pairs])

    def _observed(self) -> tuple[Array, dict[str, Any]]:
        plant, scenario = self._plant, self._scenario
        late = max(each.delay + each.every for each in plant.measurements)
        x = np.array(self._x[-late:])
        # After the last step the sensors are read once more, as they were in that step.
        d, noise = (np.vstack([each, each[-1:]]) for each in (scenario.d, scenario.noise))
        longer = Scenario(scenario.x0, d, noise)
        y = readings(plant, longer, x, len(self._x) - len(x))[-1]
        values = [*x[-1, : plant.declared], *longer.d[len(self._x) - 1]]
        named: list[Any] = [*plant.states[: plant.declared], *plant.disturbances]
        return y, {each.name: float(value) for each, value in zip(named, values, strict=True)}
