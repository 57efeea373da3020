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


def real_time_iteration(plant, runs):
    """One Gauss-Newton step in each interval. The plant's cost must be a sum of squares."""
    acados_install.install([])
    acados, (x, u, _) = acados_install.acados_template(), plant.dynamics.sx_in()
    ocp, z = acados.AcadosOcp(), ca.vertcat(x, u)
    ocp.model.name, ocp.model.x, ocp.model.u = "rival", x, u
    ocp.model.f_expl_expr = plant.dynamics(x, u, [])
    ocp.dims.N = plant.horizon.steps
    ocp.cost.W = ca.evalf(ca.hessian(plant.running_cost(x, u, []), z)[0]).full()
    ocp.cost.Vx, ocp.cost.Vu = np.split(np.eye(z.shape[0]), [x.shape[0]], axis=1)
    ocp.cost.yref = np.zeros(z.shape[0])
    ocp.constraints.lbu, ocp.constraints.ubu = plant.input_bounds
    ocp.constraints.idxbu, ocp.constraints.x0 = np.arange(u.shape[0]), np.zeros(x.shape[0])
    ocp.solver_options.tf = plant.horizon.steps * plant.horizon.dt
    ocp.solver_options.nlp_solver_type = "SQP_RTI"
    solver = acados.AcadosOcpSolver(ocp)

    def step(y):
        solver.set(0, "lbx", y)
        solver.set(0, "ubx", y)
        if solver.solve():
            raise RuntimeError(f"acados failed from {y}")
        return solver.get(0, "u")

    guesses = iter(runs)

    def reset():
        """An unstable plant needs a fair first guess, so it gets the run that it will replay."""
        solver.reset()
        for node, x in enumerate(next(guesses)):
            solver.set(node, "x", x)

    return step, reset
