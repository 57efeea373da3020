"""Targets and limits, read off a plant's equations so that figures can show them."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.step import symbols
from ..plant.symbols import Expression
from ..plant.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Guide:
    """A line for the variable with the given place among the declared states and then the inputs.

    `values` has one entry for each interval, or a single one that holds at the end alone.
    """

    kind: str
    variable: int
    values: Array


class Guides:
    """`others` numbers the path constraints that are no plain limit on one variable."""

    def __init__(self, plant: Plant) -> None:
        self._arguments = x, u, d = symbols(plant)
        self._z = ca.vertcat(x[: plant.declared], u)
        self._found: list[tuple[str, int, ca.Function]] = []
        # A state's target is where the cost is least, if the cost is quadratic in it alone.
        running = plant.running_cost(x, u, d) + plant.step_cost(x, u, d)
        gradients = [ca.gradient(c, x) for c in (running, plant.terminal_cost(x, d))]
        for row in range(plant.declared):
            self._add("target", gradients[0][row], only=row)
            self._add("final target", gradients[1][row], only=row)
        path, bounds = plant.path(x, u, d, x), [f"{a.name} bounds" for a in plant.algebraics]
        self.others = [
            row
            for row, name in enumerate(plant.path_names[: path.shape[0] - plant.move_limits])
            if name not in bounds and not self._add("limit", path[row])
        ]
        for row in range(len(plant.soft_names)):
            self._add("soft limit", plant.soft(x, u, d, x)[row])
        for row, equality in enumerate(plant.terminal_is_equality):
            self._add("final target" if equality else "final limit", plant.terminal(x, d)[row])
        if plant.horizon.kind == "free":
            self._add("final target", plant.stop(x, d))

    def along(self, scenario: Scenario, run: Trajectory) -> list[Guide]:
        """They follow the disturbances, and any clock."""
        point = (run.x[:-1] + run.x[1:]) / 2, run.u, scenario.d[: run.steps]
        return [
            Guide(kind, variable, call_rows(function, *point)[-1 if "final" in kind else 0 :, 0])
            for kind, variable, function in self._found
        ]

    def _add(self, kind: str, zero: Expression, only: int | None = None) -> bool:
        """Where the expression is zero, if it is affine in one variable and flat in the others."""
        slopes = ca.densify(ca.jacobian(zero, self._z))
        used = [row for row in range(self._z.shape[0]) if not slopes[row].is_zero()]
        if len(used) != 1 or only not in (None, used[0]):
            return False
        slope = slopes[used[0]]
        if not ca.jacobian(slope, self._z).is_zero():
            return False
        root = self._z[used[0]] - zero / slope
        if only is not None:
            root = ca.if_else(slope > 0, root, np.nan)
        self._found.append(
            (kind, used[0], ca.Function("guide", self._arguments, [ca.densify(root)]))
        )
        return True
