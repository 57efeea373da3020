"""One step of the closed loop: the sensors, the policy, the actuators, the plant and its costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array, Record
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import limit_rows, previews
from ..policy.law import Law
from ..policy.status import Status
from ..tape.routines import routine
from ..tape.tape import Tape
from ..tape.tracing import call_entry, equation, extended, held, traced
from . import actuators
from .integrator import Integrator

RUNNING, FINISHED, NEVER_STOPPED, FAILED = range(4)
# Stretches of the memory: what a run starts with, what a step gives, and what a run gives.
START = "length", "flaws", "offset", "x"
ROW = "x", "time", "applied", "price", "status", "believed"
TOTALS = (
    *("done", "outcome", "cost", "objective", "violations", "undefined"),
    *("statuses", "clipped", "operations", "highest", "steepness"),
)
_LOST = 1.0  # a scaled violation from which a run says nothing more about the law
_NEARLY, _AWAY = 0.03, 2  # a scaled miss, and times that: a run has then passed its stop
_FOR_FILTERING = 30  # times the price of moves, on the size of the filter's change
_STILL = 1e-5  # of an input's range, in a step
_FELT = 12  # widths, within which a constraint has a penalty


@dataclass(frozen=True, eq=False)
class Penalty:
    """The scaled constraints whose softplus the objective adds to the cost, in each step.

    Attributes:
        running: From (z, u, z_next); z is the states and disturbances.
        final: The terminal ones, from (x, d).
        miss: How far (x, d) is from a free horizon's stop; the last row, for runs that miss it.
    """

    running: ca.Function
    final: ca.Function
    miss: ca.Function | None = None

    @property
    def count(self) -> int:
        return int(self.running.size1_out(0) + self.final.size1_out(0) + (self.miss is not None))


class Objective(NamedTuple):
    """What may change from one gradient to the next.

    Attributes:
        prices: Of each of the penalty's rows, for a scaled violation of 1 in one step.
        widths: Of each one's softplus.
        margins: What is added to each.
        steps: Later inputs count only through the state that they meet. So the end of a run
            stands for an infinite horizon's rest, and the law does not learn to exploit it.
        longest: Each run's gradient is cut back to this norm.
        moves: The price of the square of an input's move, in its range.
        damping: For each state, the inverse of the largest sensitivity that a step passes back.
        settled: From this step on, a move also costs its size: `moves` for each step before.
    """

    prices: Array
    widths: Array
    margins: Array
    steps: float = np.inf
    longest: float = np.inf
    moves: float = 0.0
    damping: Array | float = 0.0
    settled: float = np.inf


class LoopStep:
    """The policy's tape, with a plant around it. All that differs among runs is data."""

    def __init__(self, plant: Plant, law: Law, tolerance: float, penalty: Penalty | None) -> None:
        self._plant, self._law, self._penalty = plant, law, penalty
        self._integrator, self._limits = Integrator(plant, tolerance), limit_rows(plant)
        self._late = law.sensor_window.delay + np.array([m.delay for m in plant.measurements])
        self._every = [each.every for each in plant.measurements]

    def tape(self, policy: Tape) -> Tape:
        """With the entry "advance", which takes a row of `given`."""
        plant, self._policy = self._plant, policy
        n_u, limits = len(plant.inputs), np.zeros(len(self._limits.names) + 1)
        fields: dict[str, Array] = dict.fromkeys((*START, *ROW, *TOTALS), np.zeros(()))
        fields |= {"offset": np.zeros(n_u), "x": np.zeros(len(plant.states))}
        fields |= {"applied": np.zeros(n_u), "believed": np.zeros(len(self._law.estimated) + 1)}
        fields |= {"statuses": np.zeros(len(Status)), "violations": limits - np.inf}
        fields |= {"undefined": limits, "shown": np.zeros(len(plant.measurements))}
        fields |= {"flaws": actuators.flaws(plant, [None])[0], **actuators.blank_memory(plant)}
        rows = np.zeros((self._penalty.count if self._penalty else 0) + 1)
        fields |= {"highest": rows - np.inf, "prices": rows, "widths": rows + 1, "margins": rows}
        fields |= dict.fromkeys(
            ("learning_steps", "longest", "nearest", "settled"), np.array(np.inf)
        )
        fields |= {"unread": np.zeros(len(plant.measurements)), "damping": fields["x"]}
        fields |= {"move_price": np.zeros(()), "asked_before": np.zeros(n_u)}
        fields |= {"objective_then": np.zeros(())}
        taken = np.zeros(((self._late + self._every).max(), len(self._late)))
        tape = extended(policy, {"taken": taken, **self._integrator.blank_memory(), **fields})
        width = len(plant.disturbances) + len(plant.reading_names)
        return traced(tape, "advance", self._advance, np.zeros(width))

    def around_an_export(self, policy: Tape) -> Tape:
        """Also with the entries "sense", which fills `shown`, and "act" on the `last_input`."""
        given = np.zeros(len(self._plant.disturbances) + len(self._plant.reading_names))
        return traced(
            traced(self.tape(policy), "sense", self._sense, given), "act", self._act, given
        )

    def given(self, scenarios: Sequence[Scenario], *, preview: bool) -> Array:
        """For each step of each one: the disturbances, the noise, and the previews or else NaN."""
        parts = [[each.d for each in scenarios], [each.noise for each in scenarios]]
        if self._law.ports.previews:
            ahead = (previews(self._plant, each, np.arange(each.steps)) for each in scenarios)
            parts.append([np.hstack([*each.values()]) * (preview or np.nan) for each in ahead])
        return np.ascontiguousarray(np.hstack([np.concatenate(each) for each in parts]), float)

    @routine
    def _advance(self, memory: Record, given: Array) -> None:
        plant = self._plant
        n_d, n_y = len(plant.disturbances), len(plant.measurements)
        self._sense(memory, given)
        told = np.concatenate([given[n_d + n_y :], [np.nan]])
        no_root = np.full(len(plant.inputs), np.nan)
        y = memory["shown"][: len(self._law.ports.measurements)]
        if len(y) < n_y:
            memory["parameters"] = memory["shown"][len(y) :]
        status = call_entry(self._policy, "step", y, memory["unread"][: len(y)], told, no_root)
        if status < 0:
            memory["outcome"] = FAILED
            return
        memory["status"] = status
        memory["statuses"][status] += 1
        if self._law.estimated:
            memory["believed"][:-1] = memory["estimate"][: len(self._law.estimated)]
        self._act(memory, given)

    @routine
    def _act(self, memory: Record, given: Array) -> None:
        plant, x, d = self._plant, memory["x"], given[: len(self._plant.disturbances)]
        (low, high), asked = plant.input_bounds, memory["last_input"]
        arriving = actuators.acting(memory, asked, int(memory["done"]))
        u = (arriving + memory["offset"]).clip(low, high)
        end, length, stops = self._integrator.interval(memory, x, u, d)
        last = stops if plant.horizon.kind == "free" else memory["done"] + 1 >= memory["length"]
        price = end[-1] + equation(plant.terminal_cost, end[:-1], d)[0] if last else end[-1]
        if not (np.isfinite(end).all() and np.isfinite(price)):
            memory["outcome"] = FAILED
            return
        memory["time"] = memory["done"] * np.float64(plant.horizon.dt) + length
        memory["done"] += 1
        if last or memory["done"] >= memory["length"]:
            memory["outcome"] = FINISHED if last else NEVER_STOPPED
        self._note_violations(memory, u, d, end[:-1])
        if self._penalty:
            self._add_penalties(memory, d, end[:-1])
        x[:], memory["applied"], memory["price"] = end[:-1], u, price
        memory["cost"] += price
        memory["objective"] += price
        memory["clipped"] += ((asked < low) | (asked > high)).any()
        if self._penalty and self._penalty.miss is not None and memory["outcome"] != FINISHED:
            _note_miss(memory, self._penalty.count - 1, equation(self._penalty.miss, x, d))

    @routine
    def _sense(self, memory: Record, given: Array) -> None:
        """A late or slow sensor shows its last reading that has arrived, or else its first."""
        taken, shown, step = memory["taken"], memory["shown"], int(memory["done"])
        n_d = len(self._plant.disturbances)
        d, noise = given[:n_d], given[n_d : n_d + len(shown)]
        taken[step % len(taken)] = equation(self._plant.measure, memory["x"], d) + noise
        shown[:] = taken[step % len(taken)]
        for row in np.flatnonzero(self._late + self._every > 1).tolist():
            when = max(step - int(self._late[row]), 0) // self._every[row] * self._every[row]
            shown[row] = taken[when % len(taken), row]

    @routine
    def _note_violations(self, memory: Record, u: Array, d: Array, after: Array) -> None:
        limits, x = self._limits, memory["x"]
        if limits.names:
            rows = equation(limits.function, x, u, d, after)
            is_due = (np.arange(len(rows)) < limits.running) | (memory["outcome"] != RUNNING)
            counts = is_due & (limits.on_states | (memory["flaws"][0, 0] == 0))
            worst = memory["violations"][:-1]
            worst[:] = np.where(counts & (rows > worst), held(rows), worst)
            memory["undefined"][:-1] += counts & np.isnan(rows)

    @routine
    def _add_penalties(self, memory: Record, d: Array, after: Array) -> None:
        """A limit on an input is one on what the policy asks for."""
        penalty, u = self._penalty, memory["last_input"]
        assert penalty
        ranges = np.ptp(self._plant.input_bounds, axis=0)
        if memory["move_price"] > 0 and memory["done"] > 1:
            move = (u - memory["asked_before"]) / ranges
            memory["objective"] += memory["move_price"] * (move @ move)
            if memory["done"] > memory["settled"]:  # a small cycle has next to no square
                size = np.sqrt(move @ move + _STILL**2) - _STILL
                memory["objective"] += memory["move_price"] * memory["settled"] * size
        if self._law.prediction and memory["filtered"]:  # else the law learns to lean on it
            change = np.abs((u - memory["wanted"]) / ranges).sum()
            memory["objective"] += _FOR_FILTERING * memory["move_price"] * change
        memory["asked_before"] = u
        if penalty.running.size1_out(0):
            z, z_next = np.concatenate([memory["x"], d]), np.concatenate([after, d])
            _penalise(memory, 0, equation(penalty.running, z, u, z_next))
        if penalty.final.size1_out(0) and memory["outcome"] == FINISHED:
            _penalise(memory, penalty.running.size1_out(0), equation(penalty.final, after, d))


@routine
def _note_miss(memory: Record, row: int, miss: Array) -> None:
    """A run that passes its stop, or never gets there, counts up to where it was nearest.

    Otherwise it had no gradient, and descent would hurry until all runs miss.
    """
    if miss[0] < memory["nearest"]:
        memory["nearest"], memory["objective_then"] = miss[0], memory["objective"]
    has_passed = memory["nearest"] < _NEARLY and miss[0] > _AWAY * memory["nearest"]
    if has_passed or memory["outcome"] == NEVER_STOPPED:
        memory["objective"], memory["outcome"] = memory["objective_then"], FINISHED
        _penalise(memory, row, np.ones(1) * memory["nearest"])


@routine
def _penalise(memory: Record, first: int, rows: Array) -> None:
    """A run that is lost ends, and is charged as much again for each step that it had left."""
    for k in range(len(rows)):
        memory["highest"][first + k] = max(memory["highest"][first + k], held(rows[k]))
        excess, width = rows[k] + memory["margins"][first + k], memory["widths"][first + k]
        if excess > -_FELT * width:
            amount = max(excess, 0.0) + width * np.log1p(np.exp(-abs(excess) / width))
            memory["objective"] += memory["prices"][first + k] * amount
        if not rows[k] < _LOST and memory["outcome"] == RUNNING:
            memory["objective"] += memory["prices"][first + k] * (memory["length"] - memory["done"])
            memory["outcome"] = FINISHED
