"""Which inputs a policy cannot move as it likes: those that are held, narrowed or stuck."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Mask, Record
from ..signals.ports import Ports
from ..signals.scaling import Scaling
from ..tape.routines import routine

_GAP = 0.04  # in scaled inputs: from this on, an applied input differs from what was asked
_FOLLOWS = 0.1  # the share of that gap by which an actuator that is only slow still moves
_STEPS = 3


@dataclass(frozen=True, eq=False)
class Actuators:
    """A caller sets `held` to 1 for an input that must stay within its column of `held_range`.

    Attributes:
        rates: The largest move of each scaled input; 2 is no limit.
    """

    ports: Ports
    scaling: Scaling
    rates: Array

    def blank_memory(self) -> dict[str, Array]:
        """`span` is the scaled range that the last step planned with."""
        n_u = len(self.rates)
        vectors = "held", "stuck", "was_asked", "was_applied", "lagging"
        pairs: dict[str, Array] = {name: np.zeros((2, n_u)) for name in ("held_range", "span")}
        return {**{name: np.zeros(n_u) for name in vectors}, **pairs}

    @routine
    def watch(self, memory: Record) -> None:
        """Compare what was applied with what was asked, and set `stuck` and the told `span`."""
        applied, radius, least = memory["last_input"], self.scaling.radius, self._least_gap
        for i in range(len(applied)):
            gap = abs(applied[i] - memory["was_asked"][i]) * memory["started"]
            is_free = memory["held"][i] == 0
            if gap > least[i] and abs(applied[i] - memory["was_applied"][i]) < _FOLLOWS * gap:
                memory["lagging"][i] = min(memory["lagging"][i] + 1, _STEPS) * is_free
            else:
                memory["lagging"][i] = 0.0
            memory["stuck"][i], memory["was_applied"][i] = (
                memory["lagging"][i] == _STEPS,
                applied[i],
            )
            memory["span"][0, i], memory["span"][1, i] = -1.0, 1.0
            if not is_free:
                own = (memory["held_range"][:, i] - self.scaling.centre[i]) / radius[i]
                memory["span"][:, i] = own.clip(-1, 1)

    @routine
    def ask(self, memory: Record, raw: Array) -> None:
        """Leave the input in the memory, with a held one exactly where it was told to be."""
        for i in range(len(raw)):
            value = raw[i]
            if memory["held"][i] != 0:
                value = np.clip(value, memory["held_range"][0, i], memory["held_range"][1, i])
            memory["last_input"][i], memory["was_asked"][i] = value, value

    @routine
    def is_unforeseen(self, memory: Record) -> bool:
        held = memory["held"]
        return bool(held.sum() > 1 or (held * ~self._manual).any())

    @property
    def _least_gap(self) -> Array:
        return np.asarray(np.minimum(_GAP, self.rates / 2) * self.scaling.radius)

    @property
    def _manual(self) -> Mask:
        return np.array([each.name in self.ports.manual for each in self.ports.inputs])
