"""The time of one control step. Each controller replays the measurements of the same runs."""

import json
import subprocess
import sys
import time
from pathlib import Path

import competitors
import numpy as np
from design import pipeline

import dcvframe as dcv
from dcvframe.deployment.c_files import policy_files
from dcvframe.loop.runs import run_all
from dcvframe.policy.policy import changed

RUNS, REPEATS = 16, 10


def from_python(step, reset, runs):
    """The microseconds of each step, as `from_c` gives them too."""
    taken = []
    for run in runs:
        reset()
        for y in run:
            started = time.perf_counter_ns()
            step(y)
            taken.append(time.perf_counter_ns() - started)
    return np.array(taken) / 1000


def from_c(policy, runs):
    for name, text in policy_files(policy.law, "dcv_policy").items():
        Path(name).write_text(text)
    flags = ["-std=gnu99", "-O3", "-march=native", "-fno-trapping-math", "-I."]
    subprocess.run(
        ["cc", *flags, Path(__file__).with_name("timer.c"), "dcv_policy.c", "-lm"], check=True
    )
    text = "\n".join(" ".join(map(repr, [len(run), *run.ravel().tolist()])) for run in runs)
    done = subprocess.run("./a.out", input=text, capture_output=True, text=True, check=True)
    return np.array(done.stdout.split(), dtype=float) / 1000


def designed(case, *overrides):
    """The pipeline, its design, and the measurements of some closed-loop runs."""
    run = pipeline("workers=1", *overrides, case=case)
    design, plant = run.design(run.dataset()), run.setup.plant
    scenarios = dcv.draw_scenarios(plant, RUNS, "random", 0, "test")
    pairs = zip(scenarios, run_all(plant, design.policy, scenarios, run.setup.workers), strict=True)
    return run, design, [dcv.readings(plant, s, each.trajectory.x[:-1]) for s, each in pairs]


def ours(label, policy, runs):
    return {
        f"{label}, from Python": from_python(policy.step, policy.reset, runs * REPEATS),
        f"{label}, exported C": from_c(policy, runs * REPEATS),
    }


def luus():
    run, design, runs = designed("luus")
    plant, policy = run.setup.plant, design.policy
    newton = pipeline("online_solver=newton").setup.online_solver
    network, effort = competitors.approximate_mpc(plant)
    mpc, columns = competitors.mpc(plant), [each[..., None] for each in runs]
    explicit, interpreted = run.policies(design)["baseline"], dcv.Policy(policy.law, "numpy")

    def reset_mpc():
        mpc.reset_history()
        mpc.set_initial_guess()

    times = {
        "do-mpc `MPC.make_step`": from_python(mpc.make_step, reset_mpc, columns[:4]),
        "do-mpc `ApproxMPC.make_step`": from_python(network.make_step, lambda: None, columns),
        **ours("DCV", policy, runs),
        **ours("DCV with `newton`", changed(policy, solver=newton), runs),
        **ours("Explicit policy", changed(explicit, solver=newton), runs),
        "DCV in NumPy": from_python(interpreted.step, interpreted.reset, runs),
        "acados real-time iteration": from_python(
            *competitors.real_time_iteration(plant, runs), runs
        ),
    }
    reference = run.reference(design.dataset, design.policy)
    costs = [
        dcv.simulate(
            plant, each, lambda k, x: np.ravel(network.make_step(x[:, None])).astype(float)
        )[0].cost
        for each in reference.scenarios
    ]
    effort["gap_percent"] = 100 * (sum(costs) / sum(t.cost for t in reference.trajectories) - 1)
    # A step's time depends on the network's size, and hardly on how long it was trained.
    for case in ("luus_two_modes", "obstacle", "grade_transition", "load_step"):
        _, design, runs = designed(
            case, "refinement.rounds=0", "refinement.tuning=false", "model.epochs=50"
        )
        times |= ours(f"DCV (`{case}`)", design.policy, runs)
    typical = {name: np.percentile(each, [50, 99]).tolist() for name, each in times.items()}
    print(json.dumps({"microseconds": typical, "do_mpc": effort}))


def column():
    run, design, runs = designed("column")
    rival = competitors.real_time_iteration(run.setup.plant, runs, stiff=True)
    times = {"acados real-time iteration": from_python(*rival, runs[:8])}
    times |= ours("DCV", design.policy, runs)
    print(json.dumps({n: np.percentile(each, [50, 99]).tolist() for n, each in times.items()}))


if __name__ == "__main__":
    globals()[sys.argv[1]]()
