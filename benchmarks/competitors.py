"""do-mpc and acados on a plant without disturbances, each set up in its own usual way."""

import time

import casadi as ca
import do_mpc
import numpy as np
import torch

from dcvframe_plugins.ocp_solvers import acados_install

SAMPLES, EPOCHS = 1600, 3000


def mpc(plant):
    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", (len(plant.states), 1))
    u = model.set_variable("_u", "u", (len(plant.inputs), 1))
    model.set_rhs("x", plant.dynamics(x, u, []))
    model.setup()
    controller = do_mpc.controller.MPC(model)
    controller.settings.n_horizon, controller.settings.t_step = (
        plant.horizon.steps,
        plant.horizon.dt,
    )
    controller.settings.supress_ipopt_output()
    controller.set_objective(
        mterm=ca.DM(0), lterm=plant.running_cost(model.x["x"], model.u["u"], [])
    )
    controller.bounds["lower", "_u", "u"], controller.bounds["upper", "_u", "u"] = (
        plant.input_bounds
    )
    controller.setup()
    return controller


def approximate_mpc(plant):
    """The trained network, and the seconds that sampling and training took."""
    np.random.seed(0)  # noqa: NPY002 (do-mpc draws from the global generator)
    torch.manual_seed(0)
    controller, box = mpc(plant), np.array([state.initial for state in plant.states]).T[..., None]
    started = time.perf_counter()
    sampler = do_mpc.approximateMPC.AMPCSampler(controller)
    sampler.settings.lbx, sampler.settings.ubx = box
    sampler.settings.n_samples, sampler.settings.dataset_name = SAMPLES, "samples"
    sampler.setup()
    sampler.default_sampling()
    sampled = time.perf_counter()
    network = do_mpc.approximateMPC.ApproxMPC(controller)
    network.settings.lbx, network.settings.ubx = torch.tensor(box)
    network.setup()
    trainer = do_mpc.approximateMPC.Trainer(network)
    trainer.settings.n_epochs, trainer.settings.dataset_name = EPOCHS, "samples"
    trainer.setup()
    trainer.default_training()
    return network, {"sampling": sampled - started, "training": time.perf_counter() - sampled}


def real_time_iteration(plant, runs, *, stiff=False):
    """One Gauss-Newton step in each interval. The plant's cost must be a sum of squares.

    Any disturbances follow the states in y. A `stiff` plant takes one Radau step of order 3.
    """
    acados_install.install([])
    acados, (x, u, d) = acados_install.acados_template(), plant.dynamics.sx_in()
    ocp, z, n = acados.AcadosOcp(), ca.vertcat(x, u), x.shape[0]
    ocp.model.name, ocp.model.x, ocp.model.u, ocp.model.p = plant.name, x, u, d
    ocp.model.xdot, ocp.model.f_expl_expr = ca.SX.sym("rate", n), plant.dynamics(x, u, d)
    ocp.model.f_impl_expr = ocp.model.xdot - ocp.model.f_expl_expr
    ocp.dims.N, ocp.parameter_values = plant.horizon.steps, runs[0][0, n:]
    curvature, slope = ca.hessian(plant.running_cost(x, u, d), z)
    weights, slope = (ca.evalf(ca.substitute(e, z, 0 * z)).full() for e in (curvature, slope))
    priced = np.flatnonzero(np.diag(weights))
    ocp.cost.W = weights[np.ix_(priced, priced)]
    ocp.cost.Vx, ocp.cost.Vu = np.split(np.eye(z.shape[0])[priced], [n], axis=1)
    ocp.cost.yref = -np.linalg.solve(ocp.cost.W, slope[priced, 0])
    if stiff:
        ocp.solver_options.integrator_type = "IRK"
        ocp.solver_options.collocation_type = "GAUSS_RADAU_IIA"
        ocp.solver_options.sim_method_num_stages = 2
    ocp.constraints.lbu, ocp.constraints.ubu = plant.input_bounds
    ocp.constraints.idxbu, ocp.constraints.x0 = np.arange(u.shape[0]), np.zeros(x.shape[0])
    ocp.solver_options.tf = plant.horizon.steps * plant.horizon.dt
    ocp.solver_options.nlp_solver_type = "SQP_RTI"
    solver = acados.AcadosOcpSolver(ocp)

    def step(y):
        solver.set(0, "lbx", y[:n])
        solver.set(0, "ubx", y[:n])
        if solver.solve():
            raise RuntimeError(f"acados failed from {y}")
        return solver.get(0, "u")

    guesses = iter(runs)

    def reset():
        """An unstable plant needs a fair first guess, so it gets the run that it will replay."""
        solver.reset()
        run = next(guesses)
        for node, y in enumerate([*run, run[-1]]):
            solver.set(node, "x", y[:n])
            if len(y) > n:
                solver.set(node, "p", y[n:])
        for node in range(len(run)):
            solver.set(node, "u", plant.input_bounds.mean(axis=0))

    return step, reset
