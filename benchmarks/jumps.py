"""The step of `pendulum`, whose law jumps, beside MPC that solves again from its last plan."""

import json
import time

import competitors
import numpy as np
from design import pipeline
from steps import RUNS, from_c, from_python

import dcvframe as dcv
from dcvframe.evaluation.correction import with_better_optima
from dcvframe.evaluation.performance import evaluate

REPEATS = 5


class Resolving:
    """do-mpc as a controller that `evaluate` can run. It keeps the microseconds of its steps."""

    def __init__(self, plant):
        self.window, self.mpc, self.taken = dcv.Window.of(plant), competitors.mpc(plant), []

    def reset(self):
        self.started = False

    def step(self, y):
        if not self.started:
            self.mpc.reset_history()
            self.mpc.x0, self.mpc.u0, self.started = y, np.zeros(self.window.n_u), True
            self.mpc.set_initial_guess()
        started = time.perf_counter()
        u = self.mpc.make_step(y[:, None])
        self.taken.append(1e6 * (time.perf_counter() - started))
        return dcv.Decision(u.ravel(), dcv.Status.ROOT, 0.0, filtered=False)


def main():
    run = pipeline("workers=1", "seed=4101", case="pendulum")
    design, setup = run.design(run.dataset()), run.setup
    reference, mpc = run.reference(design.dataset, design.policy), Resolving(setup.plant)
    tested = [evaluate(each, reference, setup.workers) for each in (design.policy, mpc)]
    ours, theirs = with_better_optima(tested, setup.evaluation.tolerance, setup.workers)
    runs = [each.trajectory.x[:-1] for each in ours.runs[:RUNS]] * REPEATS
    policy = design.policy
    times = {
        "DCV, from Python": from_python(policy.step, policy.reset, runs),
        "DCV, exported C": from_c(policy, runs),
    }
    # The least of a step's repeats leaves out the machine's interruptions.
    rows = {name: (np.reshape(t, (REPEATS, -1)).min(axis=0), ours) for name, t in times.items()}
    rows["do-mpc `MPC.make_step`"] = mpc.taken, theirs
    print(json.dumps([[n, np.median(t), max(t), 100 * p.gap] for n, (t, p) in rows.items()]))


if __name__ == "__main__":
    main()
