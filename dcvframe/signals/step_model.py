"""A model that advances by one interval in equal substeps, with its derivatives."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..plant.calls import call


@dataclass(frozen=True, eq=False)
class StepModel:
    """In z: the states, the disturbances and whatever else an estimator keeps, in plant units.

    Attributes:
        shift: Made first, from z: moves the readings that are on their way one place on.
        advance: z one substep later, from (z, u).
        rest: Where an entry is expected after the interval if it is not `kept`.
        finish: Made last, from (z, u): moves the past inputs one place on.
    """

    shift: ca.Function | None
    advance: ca.Function
    substeps: int
    kept: Array
    rest: Array
    finish: ca.Function | None = None

    @functools.cached_property
    def sloped(self) -> dict[str, ca.Function]:
        functions = {"shift": self.shift, "advance": self.advance, "finish": self.finish}
        return {name: with_slopes(each) for name, each in functions.items() if each}

    def after(self, z: Array, u: Array) -> Array:
        z = call(self.shift, z) if self.shift else z
        for _ in range(self.substeps):
            z = call(self.advance, z, u)
        z = call(self.finish, z, u) if self.finish else z
        return np.where(self.kept, z, self.rest)

    def linearised(self, z: Array, u: Array) -> tuple[Array, Array]:
        """z after the interval, and its derivative by z and then u, shape (n, n + n_u)."""
        n = len(z)
        slopes = np.eye(n, n + len(u))
        if self.shift:
            z, slopes[:, :n] = value_and_slopes(self.sloped["shift"], z)
        for name in ["advance"] * self.substeps + ["finish"] * bool(self.finish):
            z, step = value_and_slopes(self.sloped[name], z, u)
            slopes = step[:, :n] @ slopes
            slopes[:, n:] += step[:, n:]
        return np.where(self.kept, z, self.rest), self.kept[:, None] * slopes


def with_slopes(function: ca.Function) -> ca.Function:
    """Gives one row after the other: its value, and then its derivative by each argument."""
    arguments = function.sx_in()
    value = function(*arguments)
    table = ca.horzcat(value, ca.jacobian(value, ca.vertcat(*arguments)))
    return ca.Function("sloped", arguments, [ca.densify(ca.vec(table.T))], {"cse": True})


def value_and_slopes(sloped: ca.Function, *arguments: Array) -> tuple[Array, Array]:
    """A derivative with no value, as of a root at zero, counts as zero."""
    table = call(sloped, *arguments).reshape(-1, 1 + sum(map(len, arguments)))
    return table[:, 0], np.where(np.isfinite(table[:, 1:]), table[:, 1:], 0)
