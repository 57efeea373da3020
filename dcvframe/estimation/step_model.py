"""A model that advances by one interval in equal substeps, with its derivatives."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..tape.routines import routine
from ..tape.tracing import equation, linearised


@dataclass(frozen=True, eq=False)
class StepModel:
    """In z: the states, the disturbances and whatever else an estimator keeps, in plant units.

    Attributes:
        shift: Made first, from z: moves the readings that are on their way one place on.
        advance: z one substep later, from (z, u).
        rest: Where an entry is expected after the interval if it is not `kept`.
        finish: Made last, from (z, u): moves the past inputs one place on.
        alike: How many substeps in a row take the Jacobian of their middle one; None for 1.
    """

    shift: ca.Function | None
    advance: ca.Function
    substeps: int
    kept: Array
    rest: Array
    finish: ca.Function | None = None
    alike: int | None = None

    @routine
    def after(self, z: Array, u: Array) -> Array:
        if self.shift:
            z = equation(self.shift, z)
        for _ in range(self.substeps):
            z = equation(self.advance, z, u)
        if self.finish:
            z = equation(self.finish, z, u)
        return np.where(self.kept, z, self.rest)

    @routine
    def linearised(self, z: Array, u: Array) -> tuple[Array, Array]:
        """z after the interval, and its Jacobian by z and then u, shape (n, n + n_u)."""
        jacobian = np.zeros((len(z), len(z) + len(u)))
        if self.shift:
            z, jacobian[:, : len(z)] = linearised(self.shift, z)
        for group in range(self.substeps // (self.alike or 1)):
            z, own = self._group(z, u) if self.alike else linearised(self.advance, z, u)
            if self.shift or group > 0:
                _chain(own, jacobian)
            else:
                jacobian[:] = own
        if self.finish:
            z, last = linearised(self.finish, z, u)
            _chain(last, jacobian)
        return np.where(self.kept, z, self.rest), self.kept[:, None] * jacobian

    @routine
    def _group(self, z: Array, u: Array) -> tuple[Array, Array]:
        """Its Jacobian is a power, which takes a few squarings."""
        assert self.alike
        for _ in range(self.alike // 2):
            z = equation(self.advance, z, u)
        z, one = linearised(self.advance, z, u)
        for _ in range((self.alike - 1) // 2):
            z = equation(self.advance, z, u)
        power = one.copy()
        for digit in _later_digits(self.alike):
            _chain(power.copy(), power)
            if digit == "1":
                _chain(one, power)
        return z, power


def _later_digits(number: int) -> str:
    return f"{number:b}"[1:]


@routine
def _chain(step: Array, jacobian: Array) -> None:
    """Carry the Jacobian on through one more step."""
    jacobian[:] = step[:, : len(step)] @ jacobian
    jacobian[:, len(step) :] += step[:, len(step) :]
