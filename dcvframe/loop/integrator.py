"""The plant's interval with error control, in a form that a tape can hold.

It is the midpoint rule, extrapolated to steps of no length (Gragg, Bulirsch and Stoer). Where the
plant is stiff the rule is linearly implicit (Bader and Deuflhard, 1983). That keeps its order with
any Jacobian, so a gradient may hold the Jacobian fixed.
"""

import casadi as ca
import numpy as np

from ..base.arrays import Array, Record
from ..plant.plant import Plant
from ..plant.running_out import with_floors
from ..plant.scales import scales
from ..plant.step import change_function, symbols, whole_step
from ..tape.algebra import inverted
from ..tape.routines import routine
from ..tape.tracing import equation, held, linearised, scratch

_EXPLICIT, _IMPLICIT = np.array([[2.0, 4, 6, 8, 10, 12], [2, 6, 10, 14, 22, 34]])  # substeps
_MOST_STEPS, _SHORTEST = 4000, 1e-14  # in an interval, and as a share of it
_STIFF = 10  # plus the states: the Jacobian's norm over an interval, from which implicit steps pay
_FOR_A_SUBSTEP, _FOR_A_STATE = 180, 8  # operations, besides the plant's
_FOR_AN_ENTRY = 16  # of an implicit substep's matrix, with its share of inverting that
_BISECTIONS, _NARROWINGS, _NUDGE = 42, 30, 1e-5


class Integrator:
    """To a `tolerance` relative to the typical sizes of the states and of the cost."""

    def __init__(self, plant: Plant, tolerance: float) -> None:
        (x, u, d), flown = symbols(plant), ca.SX.sym("flown", len(plant.states) + 1)
        whole = ca.densify(ca.vertcat(*whole_step(plant, x, u, d, flown[:-1], flown[-1])))
        self._plant, self._change = plant, change_function(with_floors(plant))
        self._finish = ca.Function("finish", [x, u, d, flown], [whole])
        self._sizes = np.append(scales(plant).x, scales(plant).cost)
        self._operations = (
            self._change.n_instructions() + _FOR_A_SUBSTEP + _FOR_A_STATE * len(self._sizes)
        )
        self._tolerance, self._dt = np.array([tolerance, plant.horizon.dt])

    @staticmethod
    def blank_memory() -> dict[str, float]:
        """The share of an interval that the next step tries, and whether that is implicit."""
        return {"step_share": 1.0, "is_stiff": 0.0}

    @routine
    def interval(self, memory: Record, x: Array, u: Array, d: Array) -> tuple[Array, float, bool]:
        """The state at its end and then its cost, its length, and whether the run stops there."""
        length, stops = self._dt, False
        if self._plant.horizon.kind == "free":
            length, stops = self._until_stop(memory, x, u, d)
        return self._after(memory, x, u, d, length), length, stops

    @routine
    def _after(self, memory: Record, x: Array, u: Array, d: Array, length: float) -> Array:
        """NaN where the steps give out."""
        if self._plant.discrete:
            return equation(self._finish, x, u, d, equation(self._change, x, u, d))
        z, left, jacobian = np.concatenate([x, [0.0]]), 1.0, scratch(len(x) + 1, len(x) + 1)
        for _ in range(_MOST_STEPS):
            share = min(float(memory["step_share"]), left)
            if memory["is_stiff"]:
                self._linearise(memory, z, u, d, jacobian)
            end, level = self._extrapolated(memory, z, u, d, share * length, jacobian)
            if level < len(_EXPLICIT):
                z, left = end, left - share
                growth = 4.0 if level < 2 else 2.0 if level < len(_EXPLICIT) - 2 else 1.0
                memory["step_share"] = min(growth * memory["step_share"], 1.0)
            else:
                memory["step_share"], memory["is_stiff"] = share / 2, 1  # which is then checked
            if left <= 0 or share < _SHORTEST:
                break
        return equation(self._finish, x, u, d, np.where(left > 0, np.nan, z))

    @routine
    def _linearise(self, memory: Record, z: Array, u: Array, d: Array, transposed: Array) -> None:
        jacobian = linearised(self._change, held(z[:-1]), held(u), d, by=1)[1]
        norm = (np.abs(jacobian[:-1]) @ self._sizes[:-1] / self._sizes[:-1]).max()
        memory["is_stiff"] = norm * self._dt > _STIFF + len(z)
        transposed[:-1], transposed[-1] = jacobian.T, 0.0

    @routine
    def _extrapolated(
        self, memory: Record, z: Array, u: Array, d: Array, length: float, transposed: Array
    ) -> tuple[Array, int]:
        """With the first level of the table that is accurate, or one past the last."""
        implicit = memory["is_stiff"]
        counts, table = np.where(implicit, _IMPLICIT, _EXPLICIT), scratch(len(_EXPLICIT), len(z))
        first, solver = equation(self._change, z[:-1], u, d), scratch(len(z), len(z))
        apart = scratch(len(counts))
        for level in range(len(counts)):
            h = length / counts[level]
            if implicit:
                solver[:] = inverted(np.eye(len(z)) - held(h) * transposed)[0]
            move = h * first @ solver if implicit else h * first
            end = z + move
            for k in range(int(counts[level]), 0, -1):
                defect = h * equation(self._change, end[:-1], u, d) - move
                if implicit:
                    defect[:] = defect @ solver
                # The last, smoothing step looks at the very end, so a switch just before it shows.
                move = move + 2 * defect if k > 1 else defect
                end += move
            table[level] = end
            memory["operations"] += counts[level] * (
                self._operations + implicit * _FOR_AN_ENTRY * len(z) ** 2
            )
            for k in range(level - 1, -1, -1):
                ratio = (counts[level] / counts[k]) ** 2
                table[k] = table[k + 1] + (table[k + 1] - table[k]) / (ratio - 1)
            sizes = np.maximum(np.abs(held(z)), self._sizes)
            error = (np.abs(held(table[0] - table[min(level, 1)])) / sizes).sum()
            # The odd and the even substeps near each other, unless they are on two sides of a jump.
            apart[level] = (np.abs(held(move)) / sizes).sum()
            smooth = implicit or apart[level] <= apart[0] / 2 + self._tolerance
            if level > 0 and error <= self._tolerance and smooth:
                return table[0], level
            if not np.isfinite(error):
                break
        return z, len(counts)

    @routine
    def _until_stop(self, memory: Record, x: Array, u: Array, d: Array) -> tuple[float, bool]:
        """When `stop` first holds in the interval, maybe only in passing, and whether it does."""
        start, dt = (memory, held(x).copy(), held(u).copy(), d), self._dt
        first, middle, last = (self._remaining(*start, each * dt) for each in (0.0, 0.5, 1.0))
        if first <= 0:
            return 0.0, True
        low, high = 0.0, dt / 2 if middle <= 0 else dt
        if min(middle, last) > 0:
            # A dip below the three values is about as deep as their curve is bent, at most.
            if min(first, middle, last) > first - 2 * middle + last:
                return dt, False
            for _ in range(_NARROWINGS):
                left, right = 0.6 * low + 0.4 * high, 0.4 * low + 0.6 * high
                falls = self._remaining(*start, right) < self._remaining(*start, left)
                low, high = (left if falls else low), (high if falls else right)
            if self._remaining(*start, high) > 0:
                return dt, False
        low = 0.0
        for _ in range(_BISECTIONS):
            half = (low + high) / 2
            low, high = (low, half) if self._remaining(*start, half) <= 0 else (half, high)
        # A step of Newton's method that is not taken gives the derivative of the time.
        value, later = self._remaining(memory, x, u, d, high), high + _NUDGE * dt
        slope = held(self._remaining(*start, later) - value) / (later - high)
        return (high - (value - held(value)) / slope if slope < 0 else high), True

    @routine
    def _remaining(self, memory: Record, x: Array, u: Array, d: Array, length: float) -> float:
        there = self._after(memory, x, u, d, length)[:-1] if length > 0 else x
        value = equation(self._plant.stop, there, d)[0]
        return 1.0 if np.isnan(value) else float(value)
