"""What a do-mpc controller may hold that a plant cannot. Each is refused by its name."""

import copy
import warnings
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError

_SETTINGS = {
    "nl_cons_single_slack": "each step's violation has its own cost",
    "nl_cons_check_colloc_points": "constraints hold at the sampling instants",
    "open_loop": "a policy is feedback",
}


def check_controller(mpc: Any) -> None:
    if not hasattr(mpc, "set_rterm") or not hasattr(mpc, "set_nl_cons"):
        raise DCVError(f"a {type(mpc).__name__} is no do_mpc.controller.MPC; pass the controller.")
    if not mpc.flags["setup"]:
        raise DCVError("the controller is not set up; call mpc.setup() first.")
    for name, reason in _SETTINGS.items():
        if getattr(mpc.settings, name) and (name != "open_loop" or mpc.settings.n_robust):
            raise DCVError(f"settings.{name} is not carried over, since {reason}; set it to False.")
    for name in _edited(mpc):
        raise DCVError(
            f"{name} was changed after the problem was prepared, which is not carried over. State "
            "that with set_objective, set_rterm, set_nl_cons or bounds, before setup()."
        )


def move_weights(mpc: Any) -> Array:
    """On the square of each input's move, in plant units. do-mpc weighs the scaled inputs."""
    scaling = mpc._u_scaling.cat.full().ravel()
    if not mpc.flags["rterm_fun"]:
        return np.asarray(mpc.rterm_factor.cat.full().ravel() / scaling**2)
    arguments = [ca.SX.sym("v", mpc.rterm_fun.sparsity_in(i)) for i in range(mpc.rterm_fun.n_in())]
    value, every = mpc.rterm_fun(*arguments), ca.veccat(*arguments)
    move = arguments[1] - arguments[2]
    weights = ca.evalf(ca.substitute(ca.diag(ca.hessian(value, arguments[1])[0]) / 2, every, 0))
    rest = ca.Function("rest", [every], [value - ca.dot(weights, move**2), value])
    apart, size = rest(np.random.default_rng(0).normal(size=(every.shape[0], 8)))
    if (scaling != 1).any() or not (np.abs(apart.full()) <= 1e-9 * np.abs(size.full())).all():
        raise DCVError(
            "an rterm expression is carried over only as a weighted sum of squared moves of "
            "unscaled inputs; use set_rterm(name=weight), and move the rest into lterm."
        )
    return np.asarray(weights.full().ravel())


def _stacked(rows: Any) -> Any:
    return ca.vertcat(*rows) if isinstance(rows, list) else ca.vertcat(rows)


def _edited(mpc: Any) -> list[str]:
    """The parts of its program that differ from those which its description gives."""
    fresh = copy.copy(mpc)
    fresh.flags, fresh.slack_cost = {**mpc.flags, "set_rterm": True}, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fresh._prepare_nlp()
    rng = np.random.default_rng(0)
    point = [rng.uniform(0.5, 1.5, each.shape) for each in (mpc._opt_x, mpc._opt_p)]

    def parts(each: Any) -> dict[str, Array]:
        symbols, rows = [each._opt_x.cat, each._opt_p.cat], _stacked(each._nlp_cons)
        cost, rows = ca.Function("program", symbols, [each._nlp_obj, rows])(*point)
        found = {"nlp_obj": cost, "nlp_cons": rows}
        found |= {name: getattr(each, f"_{name}").cat for name in ("lb_opt_x", "ub_opt_x")}
        for name in ("nlp_cons_lb", "nlp_cons_ub"):
            found[name] = ca.evalf(_stacked(getattr(each, f"_{name}")))
        return {name: value.full() for name, value in found.items()}

    actual, described = parts(mpc), parts(fresh)
    return [
        name
        for name, value in actual.items()
        if value.shape != described[name].shape
        or not np.allclose(value, described[name], rtol=1e-9, atol=0, equal_nan=True)
    ]
