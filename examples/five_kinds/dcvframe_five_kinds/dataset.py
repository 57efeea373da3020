import functools
from dataclasses import dataclass

import dcvframe as dcv


@dataclass(frozen=True)
class Plain(dcv.DatasetBuilder):
    """Random scenarios, each solved from one start."""

    scenarios: int

    def build(self, task: dcv.DatasetTask) -> dcv.Dataset:
        plant = task.plant
        scenarios = dcv.draw_scenarios(plant, self.scenarios, "random", task.seed, "training")
        solve = functools.partial(dcv.find_optima, plant, task.solver, starts=[0])
        found = task.workers.solve(solve, scenarios, "Solving", dcv.Optima(dcv.SolveStatus.FAILED))
        recordings = [
            dcv.Recording.of(plant, scenario, optima.modes[0].trajectory, (number, 0), tail=0.5)
            for number, (scenario, optima) in enumerate(zip(scenarios, found, strict=True))
            if optima.modes
        ]
        return task.dataset(recordings, scenarios, dcv.SolveCounts.of(plant, scenarios, found))
