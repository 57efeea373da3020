"""Models of real plants from their records, and controllers from those models.

The real records are other people's. `DCVFRAME_RECORDS` names their folder, which has
`cascaded_tanks.csv` (Schoukens, Mattsson, Wigren and Noël) and `tclab.csv` (Hedengren).
"""

import dataclasses
import os
import random
import re
import resource
import shlex
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal

import dcvframe as dcv
from dcvframe.importing.identified import Equations
from dcvframe.plant.scenarios import stretch
from dcvframe.plant.variants import with_inputs
from dcvframe_plugins.plants.evaporator import evaporator
from support import COMMAND, ROOT, command

pytestmark = pytest.mark.acceptance
UNTRACKED = {"folder": "out", "tracking": False}


def real(name):
    if not (file := Path(os.environ.get("DCVFRAME_RECORDS", "none")) / name).is_file():
        pytest.skip(f"DCVFRAME_RECORDS has no {name}")
    return file


def tank_records():
    table = pd.read_csv(real("cascaded_tanks.csv"))
    return [pd.DataFrame({"u": table[f"u{k}"], "y": table[f"y{k}"]}) for k in ("Est", "Val")]


def test_a_physical_model_of_the_cascaded_tanks():
    def ode(v):
        spilled, lost = (ca.fmax(level - 10, 0) for level in (v.upper, v.lower))
        down = ca.sqrt(v.upper) + v.leak[0] * v.upper
        out = v.k3 * (ca.sqrt(v.lower) + v.leak[1] * v.lower)
        return {
            "upper": v.pump * (v.u - v.idle) - v.k1 * down - spilled / 4,
            "lower": v.k2 * down + v.spill * spilled - out - lost / 4,
        }

    plant = dcv.Plant(
        "tanks",
        states=[dcv.State(name, initial=(2, 9)) for name in ("upper", "lower")],
        inputs=[dcv.Input("u", bounds=(0, 10))],
        disturbances=[
            *(dcv.Disturbance(name, values=(0.02, 0.1)) for name in ("pump", "k1", "k2", "k3")),
            dcv.Disturbance("spill", values=(0.01, 0.25)),
            dcv.Disturbance("leak", size=2, values=(-0.2, 0.2)),
            *(dcv.Disturbance(name, values=(-1, 1)) for name in ("idle", "zero")),
        ],
        measurements=[dcv.Measurement("y", value=lambda v: ca.fmin(v.lower + v.zero, 10))],
        horizon=dcv.Horizon("infinite", steps=100, dt=4, unit="s"),
        ode=ode,
    )
    fitted, tested = tank_records()
    print(found := dcv.fit(plant, fitted, held_out=tested, **UNTRACKED))
    assert found.errors["y"] <= 0.36


def test_an_identified_model_of_the_cascaded_tanks():
    fitted, tested = tank_records()
    model = dcv.identify(fitted, ["u"], ["y"], dt=4, **UNTRACKED)
    print(model, error := model.test(tested)["y"])
    assert error <= 0.5


def test_a_physical_model_of_the_heater_board():
    def ode(v):
        passed = v.link * (v.H[0] - v.H[1])
        heat = v.gain * v.Q - v.loss * (v.H - v.room) + ca.vertcat(-passed, passed)
        return {"H": heat, "T": (v.H - v.T) / v.lag}

    plant = dcv.Plant(
        "board",
        states=[dcv.State(name, size=2, initial=(18, 25)) for name in "HT"],
        inputs=[dcv.Input("Q", size=2, bounds=(0, 100))],
        disturbances=[
            *(dcv.Disturbance(name, size=2, values=(0.001, 0.01)) for name in ("gain", "loss")),
            dcv.Disturbance("link", values=(0.001, 0.01)),
            dcv.Disturbance("lag", size=2, values=(5, 40)),
            dcv.Disturbance("room", values=(18, 25)),
        ],
        measurements=[dcv.Measurement("T", size=2)],
        horizon=dcv.Horizon("infinite", steps=100, dt=4, unit="s"),
        ode=ode,
    )
    titles = {"Q": "Heater", "T": "Temperature"}
    columns = {f"{name}[{i}]": f"{title} {i + 1}" for name, title in titles.items() for i in (0, 1)}
    print(found := dcv.fit(plant, real("tclab.csv"), columns=columns, held_out=0, **UNTRACKED))
    assert np.sqrt(np.mean(np.square([*found.errors.values()]))) <= 0.65


def fouled():
    plant = evaporator(heater=0.148, condenser=6.0)
    inputs = [dataclasses.replace(e, lag=3.0 * (e.name == "P100")) for e in plant.inputs]
    return with_inputs(plant, inputs)


def evaporator_log(seed, steps=720):
    """A day under three loops whose set points are stepped, with the feed's meters logged too."""
    plant, rng = fouled(), np.random.default_rng(seed)
    drawn = stretch(plant, dcv.draw_scenarios(plant, 1, "random", seed, "log")[0], 0, steps)
    sigmas = [each.noise for each in plant.measurements]
    scenario = dataclasses.replace(drawn, noise=rng.normal(0, sigmas, (steps, 5)))
    aims = rng.uniform([0.9, 35, 52], [1.1, 39, 62], (steps // 20, 3)).repeat(20, axis=0)
    total = np.zeros(3)

    def control(step, x):
        y = plant.measure(x, scenario.d[step]).full()[:, 0] + scenario.noise[step]
        errors = np.array([y[0], (y[2] - 48.43 - 0.5616 * y[1]) / 0.3126, y[1]]) - aims[step]
        total[:] += 0.03 * errors
        moves = np.array([[0, 0.03, 0], [150, 0, 0], [0, 0, 12]]) @ (errors + total)
        return (np.array([1.4, 270, 300]) + moves).clip(*plant.input_bounds)

    run, finished = dcv.simulate(plant, scenario, control)
    assert finished
    names = [
        "time",
        "L2",
        "P2",
        "T2",
        "X2",
        "purity",
        "F2",
        "P100",
        "F200",
        "F1",
        "X1",
        "T1",
        "T200",
    ]
    columns = run.t[:-1], dcv.readings(plant, scenario, run.x[:-1]), run.u, scenario.d[:, :4]
    return pd.DataFrame(np.column_stack(columns), columns=names).drop(columns="X1")


def test_the_evaporators_fouling_and_lag_from_a_closed_loop_log():
    rough = evaporator(heater=(0.13, 0.17), condenser=(5, 8))
    found = dcv.fit(rough, evaporator_log(5101), ["heater", "condenser", "P100 lag"], **UNTRACKED)
    print(found)
    assert found.values == pytest.approx({"heater": 0.148, "condenser": 6, "P100 lag": 3}, 0.03)


def test_a_design_from_that_fit_is_as_good_as_one_that_knew_the_plant():
    rough = evaporator(heater=(0.13, 0.17), condenser=(5, 8))
    fitted = dcv.fit(rough, evaporator_log(5103), ["heater", "condenser", "P100 lag"], **UNTRACKED)
    tests = {"scenarios": 16, "stress": False, "mpc": False, "runs": 0}
    quiet = {"workers": 1, "report": False, "evaluation": tests, "tracking": False}
    gaps = []
    for plant in (fitted.plant, fouled()):
        policy = dcv.design(
            plant, seed=5103, baseline="none", refinement={"target_gap": 1}, **quiet
        ).policy
        tested = dcv.evaluate(policy, fouled(), seed=5104, folder=f"test {len(gaps)}", **quiet)
        gaps.append(tested.metrics["policy"])
    print([(each["gap_percent"], each["worst_violation"]) for each in gaps])
    assert gaps[0]["gap_percent"] <= gaps[1]["gap_percent"] + 0.5
    assert gaps[0]["worst_violation"] == 0


AIMS = np.repeat([[45, 40], [55, 42], [64, 48], [42, 38]], 1200, axis=0)  # in each second


def on_the_board(control, dt):
    """The cost as the tutorial states it, and the true temperatures in each second."""
    from tclab import TCLabModel

    random.seed(0)
    board, true, moves, last = TCLabModel(synced=False), [], 0, None
    for second, aims in enumerate(AIMS):
        board.update(second)
        if second % dt == 0:
            u = np.clip(control(np.array([board.T1, board.T2]), aims), 0, 100)
            moves, last = moves + (0 if last is None else np.square(u - last).sum()), u
            board.Q1(u[0]), board.Q2(u[1])
        true.append([board._T1, board._T2])
    return np.square(np.array(true) - AIMS).sum() + 0.01 * moves, np.array(true)


def two_loops(gains, dt, margin):
    """PI, with no windup. The first set point is cut to a margin below the limit."""
    total = np.zeros(2)

    def control(y, aims):
        error = np.minimum(aims, [60 - margin, np.inf]) - y
        step = gains[:2] * error * dt / gains[2:]
        u = gains[:2] * error + total + step
        total[:] += step * ((u > 0) & (u < 100))
        return u

    return control


def tuned_loops(model, dt):
    """For the least cost within the limit, on the identified model's gains and lags."""
    systems = []
    for each in model.responses:
        a, b = np.split(each.weights.linear[:-1] / each.time, [each.order], axis=1)
        systems.append(signal.cont2discrete((a, b, each.weights.linear[-1:, : each.order], 0), dt))

    def cost(point):
        control, u = two_loops(np.exp(point[:4]), dt, point[4]), np.zeros(2)
        total, rest = 0, np.array([-1, -1, 1])
        x = [np.linalg.solve(np.eye(len(s[0])) - s[0], s[1] @ rest) for s in systems]
        for aims in AIMS[::dt]:
            pairs = zip(model.responses, x, strict=True)
            y = np.array(
                [r.output.unscaled(r.weights.linear[-1] @ [*e, 0, 0, 1]) for r, e in pairs]
            )
            last, u = u, control(y, aims).clip(0, 100)
            total += dt * np.square(y - aims).sum() + 0.01 * np.square(u - last).sum()
            total += 1e3 * dt * max(y[0] - 59.68, 0)
            x = [s[0] @ e + s[1] @ [*(u / 50 - 1), 1] for s, e in zip(systems, x, strict=True)]
        return total

    start = [*np.log([8, 12, 150, 150]), 0.5]
    best = optimize.minimize(cost, start, method="Nelder-Mead", options={"maxfev": 400}).x
    return two_loops(np.exp(best[:4]), dt, best[4])


def test_the_second_tutorial_beats_two_pi_loops_on_the_boards_own_simulator():
    page, printed = (ROOT / "docs/step_tests.md").read_text(), ""
    for file, code in re.findall(r"`(\S+\.py)`:\s+```python\n(.*?)```", page, re.DOTALL):
        Path(file).write_text(code)
    start = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    for line in "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL)).splitlines():
        name, *arguments = shlex.split(line)
        program = sys.executable if name == "python" else COMMAND
        printed += command(*arguments, program=program, check=True).stdout
    print(printed, resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - start, "core-seconds")
    assert "T1 = 50, T2 = 42" in printed
    assert "Nothing is amiss" in printed

    policy = dcv.load_policy("out/policy")

    def control(y, aims):
        policy.set(aim1=aims[0], aim2=aims[1])
        return policy.step(y).u

    dt = int(policy.ports.dt)
    cost, true = on_the_board(control, dt)
    rival, theirs = on_the_board(tuned_loops(Equations.read(Path("found/model")), dt), dt)
    offsets = [(true - AIMS)[end - 400 : end].mean(axis=0) for end in (1200, 2400, 4800)]
    print(cost, rival, true[:, 0].max(), theirs[:, 0].max(), offsets)
    assert true[:, 0].max() <= 60
    assert np.abs(offsets).max() < 0.3223  # the thermometers' resolution
    assert cost < rival
