"""A plant as three scaled functions with their derivatives, compiled for the solver's C."""

import ctypes
import functools
from typing import Any

import casadi as ca
import numpy as np

from dcvframe import Expression, Plant, call, draw_scenarios, scales, shared_library, smoothed

from ..time_grid import holds_at_start

_MOST_OPERATIONS = 200_000  # more take minutes to compile
_PROBES = 8
_FOR_AN_OPERATION, _FOR_A_ROW = 1.1e-9, 500  # seconds, and operations for a barrier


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

    A free final time adds the grid's stretch as the last input, which counts in the first interval,
    and as the last state, which holds it from then on. Each row of disturbances then starts with
    its interval's fixed length, its share of the stretch, and whether it is the first.

    Attributes:
        obstacle: Why the solver cannot take the plant; empty if it can.
        quadratic: Whether the dynamics are linear and the running cost quadratic.
        rounded: Whether the plant has kinks, whose rounding is then the last disturbance.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant, self._sizes = smoothed(plant) or plant, scales(plant)
        self.rounded, self.free = self._plant is not plant, int(plant.horizon.kind == "free")
        self.n, self.n_u = len(plant.states) + self.free, len(plant.inputs) + self.free
        self.n_d = 3 * self.free + len(self._plant.disturbances)
        self._z, self._d = ca.SX.sym("z", self.n + self.n_u), ca.SX.sym("d", 2 * self.n_d)
        self.low, self.span = self._sizes.u[0], np.ptp(self._sizes.u, axis=0)
        self.obstacle = "its equations jump" * plant.switches
        if self.obstacle:
            return
        self._functions = {name: self._derived(name, each) for name, each in self._values().items()}
        every = [each for three in self._functions.values() for each in three]
        if sum(each.n_instructions() for each in every) > _MOST_OPERATIONS:
            self.obstacle = "its equations are too long to compile"
        elif any(each.sz_arg() > each.n_in() for each in every):
            self.obstacle = "its equations call other functions"
        curvature = self._functions["rates"][2]
        z, d, weights = curvature.sx_in()
        varying = ca.vertcat(z, d, weights[:-1])
        slopes = self._functions["rates"][1](z, d)[:-1, :]
        self.quadratic = not (
            ca.depends_on(curvature(z, d, weights), varying) or ca.depends_on(slopes, varying)
        )

    @functools.cached_property
    def seconds(self) -> list[float]:
        """On a typical core: of a stage taken, differentiated, and differentiated twice; and of an
        interval in a sweep."""
        value, slopes, curvature = (each.n_instructions() for each in self._functions["rates"])
        nonzeros, width = self._functions["rates"][1].nnz_out(0), self.n + self.n_u
        instant = sum(each.n_instructions() for each in self._functions["instant"])
        instant += _FOR_A_ROW * (self._functions["instant"][0].size1_out(0) + self.n_u)
        product = width**3 / (1 + width / 4)  # BLAS is quicker on a larger one
        counts = [value, slopes + nonzeros * width / 4, curvature + product, instant + 2 * product]
        return [_FOR_AN_OPERATION * (each + 12 * width) for each in counts]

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
        x, u = self._z[:n] * sizes.x, self.low + self.span * self._z[self.n :][: len(self.span)]
        before, d = (self._d[k * self.n_d : (k + 1) * self.n_d, :] for k in (0, 1))
        steps, stretch = ca.SX(1), ca.SX(0, 1)
        if self.free:
            stretch = d[2] * self._z[-1] + (1 - d[2]) * self._z[n]
            steps, before, d = d[0] + d[1] * stretch, before[3:, :], d[3:, :]
        change = plant.dynamics(x, u, d) - x * plant.discrete
        length, at_start = 1 if plant.discrete else steps * plant.horizon.dt, holds_at_start(plant)
        bounds = plant.state_bounds / sizes.x
        ended = ca.vertcat(
            self._rows(plant.path(x, u, before, x), ~at_start),
            self._rows(bounds[0] - self._z[:n], np.isfinite(bounds[0])),
            self._rows(self._z[:n] - bounds[1], np.isfinite(bounds[1])),
        )
        # A run ends the moment `stop` holds, so at the end it holds with equality.
        equal = np.array([*plant.terminal_is_equality, *[True] * self.free], bool)
        terminal = ca.vertcat(plant.terminal(x, before), plant.stop(x, before))
        self.rows_at_the_end, self.equalities = ended.shape[0], int(equal.sum())
        held = ca.vertcat(plant.hold(x, u) / sizes.x[n - plant.held :], stretch)
        starting = self._rows(plant.path(x, u, d, x), at_start)
        final = (self._rows(terminal, each) for each in (~equal, equal))
        running = plant.running_cost(x, u, d)
        return {
            "rates": length * ca.vertcat(change / sizes.x, 0 * stretch, running / sizes.cost),
            "instant": ca.vertcat(held, ended, starting, plant.step_cost(x, u, d) / sizes.cost),
            "end": ca.vertcat(ended, *final, plant.terminal_cost(x, before) / sizes.cost),
        }

    def _rows(self, every: Expression, wanted: Any) -> Expression:
        """Those constraints, each over the typical length of its gradient."""
        if not wanted.any():
            return ca.SX(0, 1)
        rows, ones = every[np.flatnonzero(wanted).tolist()], [1] * self.free
        squares = ca.densify(ca.sum2(ca.jacobian(rows, self._z) ** 2))
        steepness = ca.Function("steepness", [self._z, self._d], [ca.sqrt(squares)])
        found = [
            call(
                steepness,
                [*each.x0 / self._sizes.x, *ones, *[share] * self.n_u],
                np.tile([*ones * 3, *each.d[0]], 2),
            )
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


pieces = functools.lru_cache(maxsize=16)(Pieces)
