"""Small plants with known answers, and components with the defaults that users get."""

import contextlib
import dataclasses
import functools
import json
import os
import runpy
import socket
import subprocess
import sys
import time
import types
import urllib.request
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.linalg

import dcvframe as dcv
from dcvframe.app.config import compose
from dcvframe.app.settings import build_setup
from dcvframe.estimation.estimator_choice import EstimatorSettings
from dcvframe.execution.workers import Workers
from dcvframe.learning.structure import ControlStructure
from dcvframe.plant.scenarios import nominal_scenario
from dcvframe.policy.law import Law
from dcvframe.signals.estimator import build_estimator
from dcvframe.signals.ports import Ports
from dcvframe.signals.scaling import Scaling

ROOT = Path(__file__).parent.parent
SHORT = pytest.mark.xfail(reason="see the results", raises=AssertionError, strict=True)
COMMAND = str(Path(sys.executable).with_name("dcvframe"))
STORED = ROOT / "tests/data/format_1"
QUICK = [
    "dataset.scenarios=24",
    "dataset.starts=2",
    "model.hidden=[6]",
    "model.epochs=60",
    "refinement.rounds=0",
    "refinement.tuning=false",
    "refinement.scenarios=4",
    "evaluation.scenarios=6",
    "evaluation.starts=2",
    "evaluation.stress=false",
    "evaluation.runs=0",
    "model.samples=400",
    "workers=1",
    "report=false",
    "tracking.enabled=false",
]
A, B, R = np.array([[1.0, 0.2], [0.1, 1.0]]), np.array([[0.02], [0.2]]), 0.5


@functools.cache
def setup(*overrides, case="cstr"):
    return build_setup(compose([f"case={case}", *overrides])[0])


def own_plant(name, **settings):
    plant = runpy.run_path(ROOT / f"scoreboard/plants/{name}.py")["plant"]
    return plant(**settings) if callable(plant) else plant


def integrator_plant(**changes):
    """x' = u with cost x² + u², whose optimal cost from x over a long time is x²."""
    parts = {
        "states": [dcv.State("x", initial=(-1, 1))],
        "inputs": [dcv.Input("u", bounds=(-2, 2))],
        "horizon": dcv.Horizon("infinite", steps=30, dt=0.25),
        "ode": lambda v: {"x": v.u},
        "running_cost": lambda v: v.x**2 + v.u**2,
    }
    return dcv.Plant(changes.pop("name", "integrator"), **(parts | changes))


def linear_quadratic(**changes):
    """An unstable discrete plant with cost |x|² + R u², whose input never saturates."""

    def next_state(v):
        return {n: A[i, 0] * v.p + A[i, 1] * v.q + B[i, 0] * v.u for i, n in enumerate("pq")}

    parts = {
        "states": [dcv.State("p", initial=(-1, 1)), dcv.State("q", initial=(-1, 1))],
        "inputs": [dcv.Input("u", bounds=(-6, 6))],
        "horizon": dcv.Horizon("infinite", steps=60),
        "next_state": next_state,
        "running_cost": lambda v: v.p**2 + v.q**2 + R * v.u**2,
    }
    return dcv.Plant("linear_quadratic", **(parts | changes))


def riccati():
    """The cost matrix and the gain K, for u = -K x, of `linear_quadratic`."""
    cost = scipy.linalg.solve_discrete_are(A, B, np.eye(2), R)
    return cost, np.linalg.solve(R + B.T @ cost @ B, B.T @ cost @ A)


# `drifting_load` with its load as a third state: A, B, C and the two noises' variances.
DRIFTING = (
    np.array([[0.9, 0.3, 0], [0, 0.7, 0.2], [0, 0, 1]]),
    np.array([0, 0.4, 0]),
    np.array([1, 0, 0]),
    np.diag([0, 0, 0.05**2]),
    0.03**2,
)


def drifting_load(more=(), constraints=lambda v: {}, **sensor):
    """A linear plant whose Kalman filter is in every textbook."""
    return dcv.Plant(
        "drifting_load",
        states=[dcv.State(name, initial=(-1, 1)) for name in "pq"],
        inputs=[dcv.Input("u", bounds=(-3, 3))],
        disturbances=[dcv.Disturbance("load", values=dcv.Drift((-5, 5), std=0.05))],
        measurements=[dcv.Measurement("p", noise=0.03, **sensor), *more],
        horizon=dcv.Horizon("infinite", steps=40),
        next_state=lambda v: {
            "p": 0.9 * v.p + 0.3 * v.q,
            "q": 0.7 * v.q + 0.2 * v.load + 0.4 * v.u,
        },
        running_cost=lambda v: v.p**2 + v.u**2,
        constraints=constraints,
    )


def scenario_from(plant, *x0):
    nominal = nominal_scenario(plant)
    return dataclasses.replace(nominal, x0=np.array(x0, dtype=float)) if x0 else nominal


def optimum(plant, scenario=None, starts=(0,), solver="ipopt", **settings):
    chosen = dataclasses.replace(setup(f"ocp_solver={solver}").ocp_solver, **settings)
    optima = dcv.find_optima(plant, chosen, scenario or scenario_from(plant), starts)
    assert optima.status is dcv.SolveStatus.SOLVED, optima.message
    return optima.modes[0].trajectory


def reference_table(case):
    return np.loadtxt(ROOT / f"conf/paper_{case}.csv", delimiter=",", skiprows=1)


def build_dataset(plant, *overrides, window=None, seed=0, workers=1):
    parts = setup(*overrides)
    window = window or dcv.Window.of(plant)
    return parts.dataset.build(
        dcv.DatasetTask(plant, parts.ocp_solver, window, seed, Workers(workers))
    )


def unscaled_features(plant, window=None):
    """Features that leave the window as it is, so that a DCV can be written by hand."""
    window = window or dcv.Window.of(plant)
    identity = Scaling(np.zeros(window.size), np.ones(window.size))
    return dcv.Features(
        window,
        Scaling.spanning(plant.input_bounds),
        identity,
        estimator=build_estimator(plant, window),
    )


def linear_dcv(matrix, offset=0.0):
    matrix = np.atleast_2d(np.array(matrix, dtype=float))
    network = dcv.Network.linear(matrix, np.zeros(len(matrix)) + offset)
    return dcv.NetworkDCV(network, positive_gain=True)


def policy_of(plant, fitted, features=None, solver="newton"):
    online = setup(f"online_solver={solver}").online_solver
    return dcv.Policy(Law(Ports.of(plant), features or unscaled_features(plant), fitted, online))


def surrounded(plant, fitted, *overrides, delay=0, estimator=None, runtime="auto"):
    """The policy with its safety filter and any estimator, designed on random samples.

    Behind an estimator, the DCV reads the states and then the disturbances that are not `varying`.
    """
    structure = ControlStructure(
        plant, dcv.Window.of(plant, delay=delay), estimator, setup(*overrides).safety
    )
    window, rng = structure.known_window, np.random.default_rng(0)
    y, u = rng.uniform(-1, 1, (2, 50, window.n_y + window.n_u))
    recording = dcv.Recording(y[:, : window.n_y], u[:, : window.n_u], np.zeros(50), 0)
    around = structure.around(dcv.Samples.of([recording], window))
    wide = Scaling(np.zeros(window.size), np.full(window.size, 10.0))
    features = dataclasses.replace(unscaled_features(structure.known, window), coverage=wide)
    parts = features, fitted, setup("online_solver=newton").online_solver, around.safety
    others = {name: getattr(around, name) for name in ("observer", "switching", "dependent")}
    return dcv.Policy(Law(around.ports, *parts, **others), runtime)


def estimating(plant, fitted, *overrides, offset_free=False, **options):
    estimator = EstimatorSettings("ekf", offset_free)
    return surrounded(plant, fitted, *overrides, estimator=estimator, **options)


def write_plant(gain=1.0):
    """The integrator as a user's file, in the working folder."""
    Path("my_plant.py").write_text(
        f"""
import dcvframe as dcv

print("The plant's file runs.")

def plant(gain={gain}):
    return dcv.Plant(
        "mine",
        states=[dcv.State("x", initial=(-1, 1))],
        inputs=[dcv.Input("u", bounds=(-2, 2))],
        horizon=dcv.Horizon("infinite", steps=30, dt=0.25),
        ode=lambda v: {{"x": gain * v.u}},
        running_cost=lambda v: v.x**2 + v.u**2,
    )
"""
    )
    return "my_plant.py"


def command(*arguments, program=COMMAND, check=False, **options):
    done = subprocess.run([program, *arguments], capture_output=True, text=True, **options)
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def tree_of(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return [process, *process.children(recursive=True)]
    return []


def kill_tree(process):
    for each in tree_of(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            each.kill()
    process.wait()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def mlflow_client(folder):
    from mlflow import MlflowClient

    return MlflowClient(f"sqlite:///{folder}/mlflow.db")


@contextlib.contextmanager
def mlflow_server(program, folder, mode="ui"):
    """Serve the folder's runs on 127.0.0.1; gives its `uri`, `ask(path)` and `stop()`."""
    port = free_port()
    uri = f"http://127.0.0.1:{port}"

    def ask(path, body=None):
        data = body and json.dumps(body).encode()
        request = urllib.request.Request(
            f"{uri}/{path}", data, {"Content-Type": "application/json"}
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return direct.open(request, timeout=30).read()

    arguments = [program, mode, "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    no_jobs = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}  # each takes a process
    server = psutil.Popen(arguments, cwd=folder, env=no_jobs)
    try:
        for _ in range(240):
            with contextlib.suppress(OSError):
                ask("health")
                break
            time.sleep(0.5)
        yield types.SimpleNamespace(uri=uri, ask=ask, stop=lambda: kill_tree(server))
    finally:
        kill_tree(server)
