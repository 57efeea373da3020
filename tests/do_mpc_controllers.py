"""Three do-mpc controllers, and a closed loop that uses nothing but do-mpc."""

import warnings

import casadi as ca
import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its own optional parts
    import do_mpc


def _controller(model, steps, dt):
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.collocation_deg = steps, dt, 4
    mpc.settings.supress_ipopt_output()
    return mpc


def _bound(mpc, kind, name, low, high):
    mpc.bounds["lower", kind, name], mpc.bounds["upper", kind, name] = low, high


def _ready(mpc, change):
    change(mpc)
    if not mpc.flags["setup"]:
        mpc.setup()
    return mpc


def oscillator(change=lambda mpc: None, symbols="SX"):
    """Continuous, with a move penalty on a scaled input, a parameter and a soft limit."""
    model = do_mpc.model.Model("continuous", symbols)
    p, q = (model.set_variable("_x", name) for name in "pq")
    force, damping = model.set_variable("_u", "force"), model.set_variable("_p", "damping")
    model.set_rhs("p", q)
    model.set_rhs("q", damping * (1 - p**2) * q - p + force)
    mpc = _controller(model, 20, 0.25)
    p, q, force = model.x["p"], model.x["q"], model.u["force"]
    mpc.set_objective(lterm=p**2 + q**2 + 0.1 * force**2, mterm=2 * p**2 + q**2)
    mpc.set_rterm(force=2.0)
    mpc.scaling["_u", "force"], mpc.u0 = 2.0, np.array([0.3])
    _bound(mpc, "_u", "force", -1.5, 1.5)
    mpc.set_nl_cons("speed", -q, ub=0.5, soft_constraint=True, penalty_term_cons=5)
    mpc.set_uncertainty_values(damping=[0.6, 0.4, 0.8])
    return _ready(mpc, change)


def carts(change=lambda mpc: None):
    """Discrete, with vectors, a state bound and a nonlinear constraint on the inputs."""
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u", (2, 1))
    a = np.eye(4) + 0.3 * np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, -0.4, 0], [1, -2, 0, -0.4]])
    model.set_rhs("x", a @ x + 0.3 * np.eye(4)[:, 2:] @ u)
    mpc = _controller(model, 15, 0.3)
    x, u = model.x["x"], model.u["u"]
    mpc.set_objective(lterm=ca.sumsqr(x) + 0.2 * ca.sumsqr(u), mterm=3 * ca.sumsqr(x))
    mpc.set_rterm(u=0.0)
    _bound(mpc, "_u", "u", -0.8, 0.8)
    _bound(mpc, "_x", "x", -np.inf, np.array([np.inf, np.inf, 0.7, np.inf]))
    mpc.settings.use_terminal_bounds = True
    mpc.set_nl_cons("power", ca.sumsqr(u), ub=0.8)
    return _ready(mpc, change)


def demand(t):
    return 0.9 + 0.25 * np.sin(2 * np.pi * t / 12)


def tank(change=lambda mpc: None):
    """Continuous, with an algebraic outflow that is to follow a demand known in advance."""
    model = do_mpc.model.Model("continuous")
    level, outflow = model.set_variable("_x", "level"), model.set_variable("_z", "outflow")
    feed, _ = model.set_variable("_u", "feed"), model.set_variable("_tvp", "demand")
    model.set_rhs("level", feed - outflow)
    model.set_alg("valve", outflow + 0.5 * outflow**3 - level - 0.2 * feed)
    mpc = _controller(model, 12, 0.5)
    miss = model.z["outflow"] - model.tvp["demand"]
    mpc.set_objective(lterm=miss**2 + 0.02 * model.u["feed"] ** 2, mterm=ca.DM(0))
    mpc.set_rterm(feed=0.05)
    mpc.u0, mpc.z0 = np.array([0.9]), np.array([0.9])
    _bound(mpc, "_u", "feed", 0, 2)
    told = mpc.get_tvp_template()

    def ahead(t):
        for step in range(13):
            told["_tvp", step, "demand"] = demand(t + 0.5 * step)
        return told

    mpc.set_tvp_fun(ahead)
    return _ready(mpc, change)


STARTS = {
    oscillator: {"p": (-1.5, 1.5), "q": (-0.4, 1)},
    carts: {"x": ([-0.7, -0.7, -0.3, -0.3], [0.7, 0.7, 0.3, 0.3])},
    tank: {"level": (0.3, 2)},
}


def first_input(mpc, x0):
    mpc.x0 = np.array(x0, float)
    mpc.set_initial_guess()
    return mpc.make_step(np.array(x0, float)).ravel()


def closed_loop(mpc, x0, steps, control=None):
    """The cost, as do-mpc counts it, under `control(x, tvp)` or else under the controller."""
    simulator, dt = do_mpc.simulator.Simulator(mpc.model), mpc.settings.t_step
    simulator.settings.t_step = dt
    if mpc.model.n_z:
        simulator.settings.integration_tool = "idas"
    tvp, p = simulator.get_tvp_template(), simulator.get_p_template()
    p.master = ca.DM(mpc.p_fun(0)["_p", 0])

    def present(t):
        tvp.master = ca.DM(mpc.tvp_fun(t)["_tvp", 0])
        return tvp

    simulator.set_tvp_fun(present)
    simulator.set_p_fun(lambda t: p)
    simulator.setup()
    mpc.x0 = simulator.x0 = x = np.array(x0, float)
    mpc.set_initial_guess()
    simulator.z0 = mpc.z0.cat.full()
    simulator.set_initial_guess()
    last, cost = mpc.u0.cat.full().ravel(), 0
    for step in range(steps):
        told = mpc.tvp_fun(step * dt).cat.full().ravel()
        u = control(x, told) if control else mpc.make_step(x).ravel()
        after = simulator.make_step(u[:, None]).ravel()
        point = x, u, simulator.z0.cat, present(step * dt).cat, p.cat
        moves = (u - last) / mpc._u_scaling.cat.full().ravel()
        cost += float(mpc.lterm_fun(*point) + ca.dot(mpc.rterm_factor.cat, moves**2))
        if mpc.n_eps:
            over = mpc._nl_cons_fun(*point, 0) - mpc._nl_cons_ub.cat
            cost += float(mpc.epsterm_fun(ca.fmax(over, 0)))
        x, last = after, u
    return cost
