"""do-mpc's multi-stage MPC and a policy on the polymerisation batch, with every state measured.

The heat and the rate of the reaction are up to 30 % off. The horizon, the tree and the prices of
moves are those of do-mpc's example `industrial_poly`. With that example's scaling, IPOPT stalls.
"""

import json
import runpy
import sys
import time
from pathlib import Path

import casadi as ca
import do_mpc
import numpy as np

import dcvframe as dcv

RUNS, SEED, TOLERANCE = 4, 5103, 1e-3  # the last is in K and kg, and above IPOPT's
IPOPT = {
    "tol": 1e-6,
    "max_iter": 200,
    "mu_strategy": "adaptive",
    "warm_start_init_point": "yes",
    "nlp_scaling_method": "none",
    **dict.fromkeys(["mumps_pivot_order", "mumps_scaling", "mumps_permuting_scaling"], 0),
}
EMULSION = runpy.run_path(Path(__file__).parents[1] / "scoreboard/plants/emulsion.py")
PLANT = EMULSION["plant"](measured=True)


def multi_stage():
    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", (len(PLANT.states), 1))
    u = ca.vertcat(*(model.set_variable("_u", each.name) for each in PLANT.inputs))
    d = ca.vertcat(*(model.set_variable("_p", each.name) for each in PLANT.disturbances))
    model.set_rhs("x", PLANT.dynamics(x, u, d))
    model.setup()
    mpc, x, u, d = do_mpc.controller.MPC(model), model.x["x"], model.u.cat, model.p.cat[-2:]
    mpc.set_param(n_horizon=20, n_robust=1, t_step=PLANT.horizon.dt, collocation_ni=2)
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts |= {f"ipopt.{name}": each for name, each in IPOPT.items()}
    mpc.set_objective(mterm=-x[2], lterm=-x[2])
    mpc.set_rterm(feed=0.002, jacket_inlet=0.004, cooler_inlet=0.002)
    mpc.scaling["_x", "x"], mpc.scaling["_u", "feed"] = np.array([1e3] * 3 + [1] * 5), 1e3
    low, high = PLANT.state_bounds.copy()
    mpc.set_nl_cons("band", x[3], ub=high[3], soft_constraint=True, penalty_term_cons=1e4)
    adiabatic = PLANT.path(x, u, d, x)
    mpc.set_nl_cons("adiabatic", adiabatic, ub=0, soft_constraint=True, penalty_term_cons=1e4)
    low[:3], high[3] = 0, np.inf
    mpc.bounds["lower", "_x", "x"], mpc.bounds["upper", "_x", "x"] = low, high
    for each in PLANT.inputs:
        mpc.bounds["lower", "_u", each.name], mpc.bounds["upper", "_u", each.name] = each.bounds
    trees = {
        each.name: np.array([np.mean(each.values), *each.values]) for each in PLANT.disturbances
    }
    mpc.set_uncertainty_values(**trees)
    mpc.setup()

    def control(step, x):
        if not step:
            mpc.reset_history()
            mpc.x0, mpc.u0 = x, PLANT.input_bounds.mean(axis=0) * [0, 1, 1]
            mpc.set_initial_guess()
        return mpc.make_step(x).ravel().clip(*PLANT.input_bounds)

    return control


def ours(seed=SEED):
    quiet = {"workers": 1, "baseline": "none", "report": False, "tracking": False}
    tests = {"scenarios": 8, "stress": False, "mpc": False, "runs": 0}
    policy = dcv.design(PLANT, seed=int(seed), risk=0.001, evaluation=tests, **quiet).policy

    def control(step, x):
        if not step:
            policy.reset()
        return policy.step(x).u

    return control


def figures(control):
    rows, started = [], time.process_time()
    for each in dcv.draw_scenarios(PLANT, RUNS, "sobol", SEED, "rivals"):
        run, finished = dcv.simulate(PLANT, each, control)
        assert finished
        low, high = PLANT.state_bounds
        hot = max(float(PLANT.path(x, run.u[0], each.d[0], x)) for x in run.x)
        worst = max((low - run.x).max(), (run.x - high).max(), hot)
        rows.append([run.x[-1, 2], run.x[:, 2].mean(), worst])
    final, mean, worst = np.transpose(rows)
    return {
        "polymer": final.mean(),
        "mean_polymer": mean.mean(),
        "broken": int((worst > TOLERANCE).sum()),
        "worst": max(worst.max(), 0),
        "runs": RUNS,
        "seconds": (time.process_time() - started) / RUNS,
    }


if __name__ == "__main__":
    print(
        json.dumps(figures({"do-mpc": multi_stage, "dcvframe": ours}[sys.argv[1]](*sys.argv[2:])))
    )
