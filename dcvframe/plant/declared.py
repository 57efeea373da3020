"""A plant's equations without what it adds, for inputs that are known at every moment."""

import casadi as ca

from ..base.errors import DCVError
from .jumps import widened
from .plant import Plant
from .step import Dynamics, flow
from .symbols import Expression
from .variables import quantile


class Declared(Dynamics):
    """x is the declared states and then the time, and u the `lines` as they act.

    Attributes:
        lines: Each one's input or disturbance, and its dead time in steps beyond that input's own.
        measure: From x, u and d.
    """

    def __init__(self, plant: Plant) -> None:
        written = plant._written
        functions, self.horizon, self.discrete = written.functions, plant.horizon, written.discrete
        if not (plant.modelled and functions):
            raise DCVError("The plant has no equations to fit. Use `identify` for data alone.")
        if functions["measurements"].size1_out(0) != len(plant.measurements):
            raise DCVError("The plant's sensors were changed after it was declared; pass that one.")
        own = {each.name: quantile(each.delay, 0) for each in plant.inputs}
        self.lines = [(name, 0.0) for name in own]
        self.lines += [
            (e.source, quantile(e.delay, 0) - own.get(e.source, 0)) for e in written.echoes
        ]
        x, u, d, time = functions["algebraic"].sx_in()
        every = x, u, d, time, functions["algebraic"](x, u, d, time)
        clock = time + self.horizon.dt if self.discrete else 1
        arguments = [ca.vertcat(x, time), u, d]
        rates = ca.densify(ca.vertcat(functions["dynamics"](*every), clock))
        narrow = ca.Function("dynamics", arguments, [rates])
        self.dynamics = widened(narrow) or narrow
        self.running_cost = ca.Function("running_cost", arguments, [0])
        self.measure = ca.Function("measure", arguments, [functions["measurements"](*every)])

    def after(
        self, x: Expression, u: Expression, d: Expression, length: Expression, *, stiff: bool
    ) -> Expression:
        """By one Runge-Kutta step of that length, or a discrete plant's own."""
        return flow(self, x, u, d, length / self.horizon.dt, stiff=stiff)[0]
