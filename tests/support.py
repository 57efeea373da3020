"""Small plants with known answers, and components with the defaults that users get."""

import contextlib
import dataclasses
import functools
import json
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import psutil
import scipy.linalg

import dcvframe as dcv
from dcvframe.app.config import compose
from dcvframe.app.settings import build_setup
from dcvframe.parallel import Workers
from dcvframe.problem.scenarios import nominal_scenario
from dcvframe.runtime.features import Scaling
from dcvframe.runtime.policy import Ports

ROOT = Path(__file__).parent.parent
COMMAND = str(Path(sys.executable).with_name("dcvframe"))
A, B, R = np.array([[1.0, 0.2], [0.1, 1.0]]), np.array([[0.02], [0.2]]), 0.5


@functools.cache
def setup(*overrides, case="cstr"):
    return build_setup(compose([f"case={case}", *overrides])[0])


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


def scenario_from(plant, *x0):
    nominal = nominal_scenario(plant)
    return dataclasses.replace(nominal, x0=np.array(x0, dtype=float)) if x0 else nominal


def optimum(plant, scenario=None, starts=(0,)):
    optima = dcv.find_optima(plant, setup().ocp_solver, scenario or scenario_from(plant), starts)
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
    return dcv.Features(window, Scaling.spanning(plant.input_bounds), identity)


def linear_dcv(matrix, offset=0.0):
    matrix = np.atleast_2d(np.array(matrix, dtype=float))
    network = dcv.Network.linear(matrix, np.zeros(len(matrix)) + offset)
    return dcv.NetworkDCV(network, positive_gain=True)


def policy_of(plant, fitted, features=None, solver="newton"):
    online = setup(f"online_solver={solver}").online_solver
    return dcv.Policy(Ports.of(plant), features or unscaled_features(plant), fitted, online)


def command(*arguments, program=COMMAND, check=False, **options):
    done = subprocess.run([program, *arguments], capture_output=True, text=True, **options)
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def tree_of(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return [process, *process.children(recursive=True)]
    return []


@contextlib.contextmanager
def mlflow_ui(program, folder):
    """Serve the folder's runs on the loopback address, and give a function that asks for a path."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def ask(path, body=None):
        data = body and json.dumps(body).encode()
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(f"http://127.0.0.1:{port}/{path}", data, headers)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return direct.open(request, timeout=30).read()

    arguments = [program, "ui", "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    server = psutil.Popen(arguments, cwd=folder)
    try:
        for _ in range(180):
            with contextlib.suppress(OSError):
                ask("health")
                break
            time.sleep(0.5)
        yield ask
    finally:
        for process in tree_of(server):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        server.wait()
