"""One closed-loop run, for a user to look at."""

import copy
import logging
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from ..execution.workers import Workers
from ..loop.runs import run_all
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, check_scenario
from ..plant.trajectory import readings
from ..policy.policy import Policy
from ..report.plotting import house_style
from ..report.runs_figure import one_run

if TYPE_CHECKING:
    import pandas as pd


class Simulation:
    """A policy's run on one scenario, from `Result.simulate`.

    Attributes:
        finished: False if the state ran away, a cost had no value or the plant never came to its
            `stop`. The run then goes as far as it got.
        cost: The total, which is infinite if the run did not finish.
        violations: The worst violation of each constraint by name; 0 if it was kept.
        final_state: The states after the last step, by name.
    """

    def __init__(self, plant: Plant, policy: Policy, scenario: Scenario) -> None:
        check_scenario(plant, scenario)
        # The copy keeps the memory of a policy that is in use.
        [run] = run_all(plant, copy.copy(policy), [scenario], Workers())
        self._plant, self._scenario, self._run = plant, scenario, run
        self.finished, self.cost, self.violations = run.finished, run.cost, run.violations
        last = zip(plant.states[: plant.declared], run.trajectory.x[-1].tolist(), strict=False)
        self.final_state = {state.name: value for state, value in last}
        if not run.finished:
            logging.getLogger("dcvframe").warning("Simulation of %s.", self._title)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each step, indexed by the time at which the step starts.

        It has each variable under its name, each sensor's reading as "NAME measured", and the
        step's "cost" and "status". Where a variable has such a name, the other gets a "_" added.
        """
        import pandas as pd  # which a design has no use for

        plant, path = self._plant, self._run.trajectory
        if not path.steps:
            return pd.DataFrame()
        x, d = path.x[:-1], self._scenario.d[: path.steps]
        blocks: list[Any] = [
            (plant.states[: plant.declared], x),
            (plant.algebraics, call_rows(plant.algebraic, x, path.u, d)),
            (plant.inputs, path.u),
            (plant.disturbances, d),
        ]
        columns = {v.name: rows[:, i] for group, rows in blocks for i, v in enumerate(group)}
        y = readings(plant, self._scenario, x)
        others = {f"{each.name} measured": y[:, i] for i, each in enumerate(plant.measurements)}
        statuses: Any = [each.name for each in self._run.statuses[: path.steps]]
        for name, values in {**others, "cost": path.costs, "status": statuses}.items():
            columns[name + "_" * (name in columns)] = values
        return pd.DataFrame(columns, index=pd.Index(path.t[:-1], name="time"))

    def plot(self) -> Figure:
        """A Matplotlib figure of the states, inputs and changing disturbances, with their limits.

        A notebook shows it as a cell's last value. Elsewhere, use its `savefig`.
        """
        with house_style():
            return one_run(self._plant, self._scenario, self._run.trajectory, self._title)

    @property
    def _title(self) -> str:
        ending = f"cost {self.cost:.6g}" if self.finished else "did not finish"
        return f"'{self._plant.name}': {self._run.trajectory.steps} steps, {ending}"

    def __repr__(self) -> str:
        return f"<Simulation of {self._title}>"
