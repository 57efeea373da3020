"""Contract checks for plugins' tests. Each raises `AssertionError` with what is wrong."""

import dataclasses
import json
import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np

from .app.config import compose, quoted
from .app.settings import build_setup
from .base.arrays import Array
from .data.dataset import Dataset
from .data.dataset_builder import DatasetBuilder, DatasetTask
from .execution.workers import Workers
from .learning.dcv_model import DCVModel
from .learning.structure import Surroundings
from .learning.trainer import Trainer
from .plant.diagnosis import diagnose
from .plant.plant import Plant
from .plant.scenarios import draw_scenarios, nominal_scenario
from .plant.variables import Horizon, Input, State
from .policy.dcv import Description
from .policy.online_solver import OnlineSolver
from .policy.roots import RootProblem
from .policy.status import Status
from .signals.window import Window
from .solving.multistart import find_optima
from .solving.ocp_solver import OCPSolver, SolveStatus

__all__ = [
    "build",
    "check_dataset_builder",
    "check_model",
    "check_ocp_solver",
    "check_online_solver",
    "check_plant",
]


def build(group: str, choice: str, overrides: Sequence[str] = ()) -> Any:
    """The component that `group=choice` gives on the command line."""
    config, _ = compose(["name=test", f"{group}={quoted(choice)}", *overrides])
    return getattr(build_setup(config, None if config.get("plant") else _regulator()), group)


def check_plant(plant: Plant) -> None:
    """It is sound at its nominal point, reaches workers whole, and has a solvable scenario."""
    diagnose(plant)
    _expect(pickle.loads(pickle.dumps(plant)) == plant, "The plant changes when it is pickled.")
    solver, scenarios = build("ocp_solver", "auto"), draw_scenarios(plant, 8, "sobol", 0, "check")
    solved = any(find_optima(plant, solver, each).modes for each in scenarios)
    _expect(solved, "None of 8 scenarios has a solution.")


def check_ocp_solver(solver: OCPSolver) -> None:
    """It finds a known optimum, repeatably and after pickling, and solves nothing infeasible."""
    plant, copy = _regulator(initial=1), pickle.loads(pickle.dumps(solver))
    first, second = (
        find_optima(plant, each, nominal_scenario(plant), [0]) for each in (solver, copy)
    )
    _expect(first.modes and second.modes, f"An easy problem is unsolved: {first.message}")
    one, other = first.modes[0].trajectory, second.modes[0].trajectory
    # The Riccati equation of this plant is p² = p + 1.
    _expect(abs(one.cost - (1 + 5**0.5) / 2) < 1e-3, f"The cost is {one.cost}, not 1.618.")
    _expect(np.allclose(one.u, other.u, atol=1e-9), "A second solve gives another answer.")
    infeasible = _regulator(initial=1, bounds=(5, 6))
    status = find_optima(infeasible, solver, nominal_scenario(infeasible), [0]).status
    _expect(status is not SolveStatus.SOLVED, "An infeasible problem is reported as solved.")


def check_dataset_builder(builder: DatasetBuilder, plant: Plant | None = None) -> None:
    """Its samples are finite, within bounds and in shape, and a seed always gives the same."""
    plant = plant or _regulator()
    samples, again = (_dataset(builder, plant, Window.of(plant, 2)).samples for _ in range(2))
    shapes = samples.u.shape[1], samples.windows.shape[1]
    _expect(shapes == (len(plant.inputs), Window.of(plant, 2).size), "A sample's shape is wrong.")
    columns = samples.u, samples.windows, samples.cost_to_go
    _expect(all(np.isfinite(each).all() for each in columns), "A sample is not finite.")
    _expect((samples.u == samples.u.clip(*plant.input_bounds)).all(), "An input is out of bounds.")
    _expect(samples.digest == again.digest, "The same seed gives another dataset.")


def check_model(model: DCVModel, window_length: int = 1) -> None:
    """Its DCV steers to the optimum, states its true derivative and arithmetic, and is storable."""
    plant = _regulator()
    window = Window.of(plant, window_length)
    model.check(plant, window)
    dataset = _dataset(build("dataset", "trajectories", ["dataset.scenarios=16"]), plant, window)
    solver, around = build("online_solver", "grid"), Surroundings(dataset.ports)
    trainer = Trainer(plant, model, 0, solver, around, 0, Workers())
    policy, x = trainer.fit(dataset), 0.8
    for _ in range(40):
        x += policy.step([x]).u[0]
    _expect(abs(x) < 0.05, f"The policy leaves the state at {x}, not near 0.")

    dcv, size = policy.law.dcv, policy.law.features.size
    z = np.random.default_rng(0).uniform(-0.5, 0.5, (5, size))
    h, jacobian = dcv.evaluate(z)
    _expect(
        (h.shape, jacobian.shape) == ((5, 1), (5, 1, size)), "`evaluate` gives the wrong shapes."
    )
    changes = [dcv.evaluate(z + dz)[0] - dcv.evaluate(z - dz)[0] for dz in 1e-6 * np.eye(size)]
    estimated = np.stack(changes, 2) / 2e-6
    _expect(np.allclose(estimated, jacobian, atol=1e-4), "The derivative is not h's.")
    described = dcv.describe()
    copy = model.restore(Description(json.loads(json.dumps(described.settings)), described.arrays))
    _expect(np.array_equal(copy.evaluate(z)[0], h), "The restored DCV gives another h.")


def check_online_solver(solver: OnlineSolver, inputs: int = 1) -> None:
    """It finds a root, saturates, admits when there is none, and can be stored."""
    _expect(dataclasses.is_dataclass(solver), "It must be a dataclass, to be stored in a policy.")
    cases = [
        (1.0, 0.3, Status.ROOT, 0.3),
        (1.0, 2.0, Status.SATURATED, 1.0),
        (0.0, 1.0, Status.NO_ROOT, None),
    ]
    for gain, offset, status, answer in cases:

        def h(u: Array, gain: float = gain, offset: float = offset) -> tuple[Array, Array]:
            return gain * u - offset, np.tile(gain * np.eye(inputs), (len(u), 1, 1))

        roots = solver.solve(RootProblem(h, np.zeros(inputs), positive_gain=gain > 0))
        about = f"For h = {gain:g} u - {offset:g}, it gives {roots}"
        _expect([root.status for root in roots] == [status], f"{about}, not one {status.name}.")
        _expect(np.abs(roots[0].u).max() <= 1, f"{about}, which is out of bounds.")
        _expect(
            answer is None or np.allclose(roots[0].u, answer, atol=1e-6), f"{about}, not {answer}."
        )


def _expect(holds: object, message: str) -> None:
    if not holds:
        raise AssertionError(message)


def _regulator(initial: Any = (-1, 1), bounds: tuple[float, float] = (-np.inf, np.inf)) -> Plant:
    return Plant(
        "regulator",
        states=[State("x", initial=initial, bounds=bounds)],
        inputs=[Input("u", bounds=(-1, 1))],
        horizon=Horizon("infinite", steps=12),
        next_state=lambda v: {"x": v.x + v.u},
        running_cost=lambda v: v.x**2 + v.u**2,
    )


def _dataset(builder: DatasetBuilder, plant: Plant, window: Window) -> Dataset:
    builder.check(plant)
    return builder.build(DatasetTask(plant, build("ocp_solver", "auto"), window, 0, Workers()))
