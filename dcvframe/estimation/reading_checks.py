"""Which readings are not believed: spikes, and those of a frozen, drifting or failed sensor."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Mask, Record
from ..tape.routines import routine

_GATE, _USUAL = 5.0, 2.0  # standard deviations of an innovation
_OF_MOTION = 0.5  # the share of a predicted change by which a model may be wrong
_PATIENCE = 2  # surprising readings in a row that are left out
_FROZEN, _FEWEST_REPEATS = 14.0, 3  # the logarithm of the odds against so many repeats
_QUANTA, _STUCK = 4, 0.5  # an unmoved reading may be so many quanta off, and this of its slack
_RETURN = 0.1  # of the span
_FORGETTING = 0.2
_DRIFTING = 4.7 * (_FORGETTING / (2 - _FORGETTING)) ** 0.5  # for a mean of standard innovations
_KEPT = (
    *("doubts", "trusted", "astray", "latest", "earlier"),  # for spikes
    *("repeats", "quantum", "jitter", "innovation", "unmoved", "frozen"),
    *("lean", "apart"),  # for drift
)


@dataclass(frozen=True, eq=False)
class ReadingChecks:
    """Each attribute has an entry for each sensor. The memory's `suspect` has the result.

    Attributes:
        noise: Its declared standard deviation.
        slack: The innovation that is never a surprise.
        jumps: What the declared jumps of disturbances can add to that.
        span: A jump to outside it is a failure, however long it lasts; shape (2, n_y).
        vouched: 1 where the other sensors give its value about as precisely.
    """

    noise: Array
    slack: Array
    jumps: Array
    span: Array
    vouched: Array

    def blank_memory(self) -> dict[str, Array]:
        return {name: np.zeros(len(self.noise)) for name in _KEPT}

    @routine
    def believed(self, memory: Record, y: Array, new: Mask, off: Array, spread: Array) -> Mask:
        """Of the `new` readings, whose innovations are `off` and should be about `spread`."""
        for row in range(len(y)):
            if new[row]:
                gate, size = _GATE * spread[row], abs(off[row])
                memory["earlier"][row] = memory["latest"][row] if memory["steps"] > 0 else size
                memory["latest"][row] = size
                is_noisy = self._note_repeats(memory, row, y[row], off[row], gate)
                doubted = memory["frozen"][row] != 0
                doubted = doubted or self._is_a_spike(memory, row, y[row], off[row], gate, is_noisy)
                memory["suspect"][row] = doubted or memory["apart"][row] != 0
                if self.vouched.any() and not doubted and spread[row] > 0:
                    lean = np.clip(off[row] / spread[row], -_GATE, _GATE) - memory["lean"][row]
                    memory["lean"][row] += _FORGETTING * lean
        if self.vouched.any():
            self._set_apart(memory)
        believed: Mask = new & (memory["suspect"] == 0)
        return believed

    @routine
    def has_returned(self, memory: Record, y: Array, present: Mask) -> bool:
        """Whether a reading that was believed out of range, as a first one is, has jumped back."""
        if not memory["astray"].any():
            return False
        (low, high), jump = self.span, np.abs(y - memory["reading"])
        is_back = present & (y > low) & (y < high) & (jump > _RETURN * (high - low))
        return bool((is_back & (memory["astray"] != 0)).any())

    @routine
    def lasting(self, memory: Record, row: int, innovation: float, spread: float) -> float:
        """No more than noise or the reading before explains, so no spike passes for a change."""
        most = max(memory["earlier"][row], _USUAL * spread)
        return float(np.clip(innovation, -most, most))

    @routine
    def may_adapt(self, memory: Record, row: int) -> bool:
        """Whether its errors speak against the model. If others vouch for it, they must agree."""
        return bool(self.vouched[row] == 0 or memory["suspect"].any())

    @routine
    def _note_repeats(self, memory: Record, row: int, y: float, off: float, gate: float) -> bool:
        """Says whether the reading repeats although its sensor has shown finer noise.

        A sensor is also frozen if it stays where the model has it move. Its quantum is the smallest
        change so far, and its jitter that of its innovations, which a wrong model hardly affects.
        """
        change, quantum = abs(y - memory["reading"][row]), memory["quantum"][row]
        jitter, noise = memory["jitter"][row], self.noise[row]
        if memory["steps"] == 0 or change > 0:
            if memory["steps"] > 0:
                memory["quantum"][row] = min(quantum, change) if quantum > 0 else change
                latest = min(abs(off - memory["innovation"][row]), 3 * noise)
                memory["jitter"][row] += _FORGETTING * (latest - jitter)
            memory["innovation"][row] = off
            memory["repeats"][row], memory["unmoved"][row], memory["frozen"][row] = 0.0, 0.0, 0.0
            return False
        memory["repeats"][row] += 1
        is_noisy = jitter > max(noise / 4, 2 * quantum) and quantum > 0
        repeats = memory["repeats"][row] * (memory["repeats"][row] >= _FEWEST_REPEATS)
        if is_noisy and repeats * np.log(jitter / (2 * quantum)) > _FROZEN:
            memory["frozen"][row] = 1.0
        if memory["doubts"][row] == 0:
            # The estimate follows an exact sensor at once, so its errors add up.
            memory["unmoved"][row] = off + (noise == 0) * memory["unmoved"][row]
            room = gate + _QUANTA * quantum + _STUCK * self.slack[row] + self.jumps[row]
            if abs(memory["unmoved"][row]) > room:
                memory["frozen"][row] = 1.0
        return bool(is_noisy)

    @routine
    def _is_a_spike(
        self, memory: Record, row: int, y: float, off: float, gate: float, is_stuck: bool
    ) -> bool:
        """A surprise that lasts is a real step, unless the reading is out of range or stuck."""
        failed = y < self.span[0, row] or y > self.span[1, row]
        motion = _OF_MOTION * abs(y - off - memory["trusted"][row])
        room = gate + self.slack[row] + self.jumps[row] + motion
        surprising = memory["steps"] > 0 and abs(off) > room
        if surprising and (failed or is_stuck) and memory["astray"][row] == 0:
            memory["doubts"][row] = max(memory["doubts"][row], 1.0)
        elif surprising:
            memory["doubts"][row] += 1
            surprising = memory["doubts"][row] <= _PATIENCE
        if not surprising:
            memory["doubts"][row], memory["astray"][row] = 0.0, failed
        memory["trusted"][row] = y - off if surprising else y
        return bool(surprising)

    @routine
    def _set_apart(self, memory: Record) -> None:
        """The one sensor that leans furthest from the others, until it agrees with them again."""
        leans = np.abs(memory["lean"]) * self.vouched
        for row in range(len(leans)):
            if memory["apart"][row] != 0 and leans[row] < _DRIFTING / 2:
                memory["apart"][row] = 0.0
        if leans.max() > _DRIFTING and not memory["suspect"].any():
            memory["apart"][leans.argmax()], memory["suspect"][leans.argmax()] = 1.0, 1.0
