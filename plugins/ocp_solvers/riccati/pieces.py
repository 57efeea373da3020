"""A plant as three scaled functions with their derivatives, compiled for the solver's C."""

import ctypes
import functools
from typing import Any

import casadi as ca
import numpy as np

from dcvframe import Expression, Plant, call, draw_scenarios, epigraph, scales, shared_library

from ..time_grid import holds_at_start

_MOST_OPERATIONS = 200_000  # more take minutes to compile
_PROBES = 8
_CORNERS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX}


class Sparse(ctypes.Structure):
    _fields_ = (
        ("nonzeros", ctypes.c_void_p),
        ("count", ctypes.c_longlong),
        ("row", ctypes.POINTER(ctypes.c_longlong)),
        ("column", ctypes.POINTER(ctypes.c_longlong)),
    )


class Piece(ctypes.Structure):
    _fields_ = (
        ("value", ctypes.c_void_p),
        ("outputs", ctypes.c_longlong),
        ("slopes", Sparse),
        ("curvature", Sparse),
    )


class Pieces:
    """Functions of z, the scaled states and inputs, and of the last and the present disturbances.

    The last output of each is a cost. `rates` are per interval. An `instant` gives the held states
    and the constraints, of which those that ended the last interval come first. The `end` gives
    those too, and then the terminal constraints, with the equalities last.

    Attributes:
        obstacle: Why the solver cannot take the plant; empty if it can.
        quadratic: Whether the dynamics are linear and the running cost quadratic.
        smooth: Whether those have no roots or kinks.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant, self._sizes = plant, scales(plant)
        self._z = ca.SX.sym("z", len(plant.states) + len(plant.inputs))
        self._d = ca.SX.sym("d", 2 * len(plant.disturbances))
        self.low, self.span = self._sizes.u[0], np.ptp(self._sizes.u, axis=0)
        self.obstacle = _obstacle(plant)
        if self.obstacle:
            return
        self._functions = {name: self._derived(name, each) for name, each in self._values().items()}
        every = [each for three in self._functions.values() for each in three]
        if sum(each.n_instructions() for each in every) > _MOST_OPERATIONS:
            self.obstacle = "its equations are too long to compile"
        elif any(each.sz_arg() > each.n_in() for each in every):
            self.obstacle = "its equations call other functions"
        value, _, curvature = self._functions["rates"]
        self.smooth = _CORNERS.isdisjoint(map(value.instruction_id, range(value.n_instructions())))
        z, d, weights = curvature.sx_in()
        varying = ca.vertcat(z, d, weights[:-1])
        slopes = self._functions["rates"][1](z, d)[:-1, :]
        self.quadratic = not (
            ca.depends_on(curvature(z, d, weights), varying) or ca.depends_on(slopes, varying)
        )

    @functools.cached_property
    def compiled(self) -> dict[str, Piece]:
        generator = ca.CodeGenerator("pieces")
        for three in self._functions.values():
            for function in three:
                generator.add(function)
        library = ctypes.CDLL(str(shared_library(generator.dump(), ["-O1"])))

        def address(function: ca.Function) -> ctypes.c_void_p:
            return ctypes.cast(library[function.name()], ctypes.c_void_p)

        def sparse(function: ca.Function) -> Sparse:
            places: Any = function.sparsity_out(0).get_triplet()
            arrays = ((ctypes.c_longlong * len(each))(*each) for each in places)
            return Sparse(address(function), function.nnz_out(0), *arrays)

        return {
            name: Piece(address(value), value.size1_out(0), sparse(slopes), sparse(curvature))
            for name, (value, slopes, curvature) in self._functions.items()
        }

    def _values(self) -> dict[str, Expression]:
        plant, sizes, n = self._plant, self._sizes, len(self._plant.states)
        x, u = self._z[:n] * sizes.x, self.low + self.span * self._z[n:]
        before, d = ca.vertsplit_n(self._d, 2) if plant.disturbances else (self._d, self._d)
        change = plant.dynamics(x, u, d) - x * plant.discrete
        length, at_start = 1 if plant.discrete else plant.horizon.dt, holds_at_start(plant)
        bounds = plant.state_bounds / sizes.x
        ended = ca.vertcat(
            self._rows(plant.path(x, u, before, x), ~at_start),
            self._rows(bounds[0] - self._z[:n], np.isfinite(bounds[0])),
            self._rows(self._z[:n] - bounds[1], np.isfinite(bounds[1])),
        )
        equal = np.array(plant.terminal_is_equality, bool)
        self.rows_at_the_end, self.equalities = ended.shape[0], int(equal.sum())
        held = plant.hold(x, u) / sizes.x[n - plant.held :]
        starting = self._rows(plant.path(x, u, d, x), at_start)
        final = (self._rows(plant.terminal(x, before), each) for each in (~equal, equal))
        return {
            "rates": length
            * ca.vertcat(change / sizes.x, plant.running_cost(x, u, d) / sizes.cost),
            "instant": ca.vertcat(held, ended, starting, plant.step_cost(x, u, d) / sizes.cost),
            "end": ca.vertcat(ended, *final, plant.terminal_cost(x, before) / sizes.cost),
        }

    def _rows(self, every: Expression, wanted: Any) -> Expression:
        """Those constraints, each over the typical length of its gradient."""
        if not wanted.any():
            return ca.SX(0, 1)
        rows, n_u = every[np.flatnonzero(wanted).tolist()], len(self.span)
        squares = ca.densify(ca.sum2(ca.jacobian(rows, self._z) ** 2))
        steepness = ca.Function("steepness", [self._z, self._d], [ca.sqrt(squares)])
        found = [
            call(steepness, [*each.x0 / self._sizes.x, *[share] * n_u], np.tile(each.d[0], 2))
            for each, share in zip(
                draw_scenarios(self._plant, _PROBES, "random", 0, "constraints"),
                np.linspace(0.1, 0.9, _PROBES),
                strict=True,
            )
        ]
        typical = np.median(found, axis=0)
        return rows / np.where(np.isfinite(typical) & (typical > 0), typical, 1)

    def _derived(self, name: str, value: Expression) -> list[ca.Function]:
        weights = ca.SX.sym("weights", value.shape[0])
        outputs = {
            "value": ca.densify(value),
            "slopes": ca.jacobian(value, self._z),
            "curvature": ca.hessian(ca.dot(weights, value), self._z)[0],
        }
        arguments = [self._z, self._d, weights]
        return [
            ca.Function(
                f"{name}_{kind}", arguments[: 2 + (kind == "curvature")], [e], {"cse": True}
            )
            for kind, e in outputs.items()
        ]


def _obstacle(plant: Plant) -> str:
    if plant.horizon.kind == "free":
        return "its final time is free"
    if plant.switches:
        return "its equations jump"
    for cost in (plant.running_cost, plant.step_cost, plant.terminal_cost):
        if epigraph(plant, cost).size1_out(1):
            return "its cost has kinks or soft constraints"
    return ""


pieces = functools.lru_cache(maxsize=16)(Pieces)
