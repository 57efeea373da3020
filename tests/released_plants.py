"""The plants of the policies in `data/release_2`, by their folders' names. Do not change them."""

import casadi as ca
import numpy as np

import dcvframe as dcv


def tank(**changes):
    """Its cost pulls the level to 1."""
    parts = {
        "states": [dcv.State("level", initial=(-1, 0.5), unit="m")],
        "inputs": [dcv.Input("feed", bounds=(-2, 2), unit="m/min")],
        "horizon": dcv.Horizon("infinite", steps=20, dt=0.25, unit="min"),
        "ode": lambda v: {"level": v.feed - 0.2 * v.level},
        "running_cost": lambda v: (v.level - 1) ** 2 + 0.3 * v.feed**2,
    }
    return dcv.Plant("tank", **(parts | changes))


def cart(**changes):
    """Its cost pulls the position to 1."""
    parts = {
        "states": [dcv.State("position", initial=(-1, 0)), dcv.State("speed", initial=(-0.3, 0.3))],
        "inputs": [dcv.Input("force", bounds=(-1, 1))],
        "horizon": dcv.Horizon("infinite", steps=20, dt=0.4),
        "ode": lambda v: {"position": v.speed, "speed": v.force - 0.2 * v.speed},
        "running_cost": lambda v: (v.position - 1) ** 2 + 0.2 * v.speed**2 + 0.2 * v.force**2,
    }
    return dcv.Plant("cart", **(parts | changes))


def two_wells():
    return tank(
        states=[dcv.State("level", initial=(-0.3, 0.3))],
        horizon=dcv.Horizon("fixed", steps=8, dt=0.25),
        running_cost=lambda v: (v.level**2 - 1) ** 2 + 0.1 * v.feed**2,
    )


def two_inputs():
    return tank(
        states=[dcv.State("level", initial=(-0.3, 0.3))],
        inputs=[dcv.Input("feed", bounds=(-2, 2)), dcv.Input("drain", bounds=(-1, 1))],
        horizon=dcv.Horizon("fixed", steps=8, dt=0.25),
        ode=lambda v: {"level": v.feed - v.drain},
        running_cost=lambda v: (v.level**2 - 1) ** 2 + 0.2 * v.feed**2 + 0.4 * v.drain**2,
    )


def periodic():
    return dcv.Plant(
        "compass",
        states=[dcv.State("heading", initial=(-3, 3), period=2 * np.pi)],
        inputs=[dcv.Input("turn", bounds=(-2, 2))],
        horizon=dcv.Horizon("infinite", steps=16, dt=0.3),
        ode=lambda v: {"heading": v.turn},
        running_cost=lambda v: 1 + ca.cos(v.heading) + 0.3 * v.turn**2,
    )


def previews_and_values():
    target = dcv.Steps((0, 1), every=(4, 8))
    return tank(
        inputs=[dcv.Input("feed", values=[-1, 0, 1], dwell=2)],
        disturbances=[dcv.Disturbance("target", values=target, measured=True, preview=2)],
        running_cost=lambda v: (v.level - v.target) ** 2 + 0.02 * v.feed**2,
    )


def estimator():
    return cart(
        disturbances=[dcv.Disturbance("slope", values=dcv.Drift((-0.2, 0.2), std=0.01))],
        measurements=[
            dcv.Measurement("position", noise=0.01, delay=1),
            dcv.Measurement("speed", noise=0.02, every=3, bias=(-0.02, 0.02)),
        ],
        ode=lambda v: {"position": v.speed, "speed": v.force - 0.2 * ca.sin(v.speed) + v.slope},
    )


def estimator_and_filter():
    return cart(
        disturbances=[dcv.Disturbance("gust", values=(-0.05, 0.05), varying=True)],
        measurements=[dcv.Measurement("position", noise=0.005)],
        ode=lambda v: {"position": v.speed, "speed": v.force - 0.2 * v.speed + v.gust},
        constraints=lambda v: {"wall": v.position <= 0.9},
    )


def free_final_time():
    return tank(
        horizon=dcv.Horizon("free", steps=20, dt=0.25),
        running_cost=lambda v: 1 + v.feed**2,
        constraints=lambda v: {"pump": v.feed + 0.5 * v.level <= 1.4},
        stop=lambda v: v.level >= 1,
    )


def stiff():
    return tank(
        states=[dcv.State("level", initial=(-1, 0.5)), dcv.State("flow", initial=(-0.1, 0.1))],
        measurements=[dcv.Measurement("level", noise=0.005)],
        ode=lambda v: {"level": v.flow - 0.2 * v.level**3, "flow": 2000 * (v.feed - v.flow)},
    )


def rim(v):
    return {"rim": v.level <= 0.7}


PLANTS = {
    "direct": tank,
    "linear": tank,
    "newton": tank,
    "grid_and_cost": two_wells,
    "two_inputs": two_inputs,
    "forecast": cart,
    "long_window": lambda: cart(measurements=[dcv.Measurement("position", noise=0.001)]),
    "branches": two_wells,
    "periodic": periodic,
    "previews_and_values": previews_and_values,
    "soft_limit": lambda: tank(constraints=lambda v: {"rim": dcv.Soft(v.level <= 0.7, weight=20)}),
    "offsets": cart,
    "estimator": estimator,
    "filter": lambda: tank(constraints=rim),
    "filter_with_plan": lambda: cart(constraints=lambda v: {"wall": v.position <= 0.4}),
    "estimator_and_filter": estimator_and_filter,
    "rates": lambda: tank(
        inputs=[dcv.Input("feed", bounds=(-2, 2), initial=0, rate=0.4, move_cost=0.01, delay=1)],
        constraints=rim,
    ),
    "rates_alone": tank,
    "forecast_and_filter": lambda: tank(constraints=rim),
    "free_final_time": free_final_time,
    "stiff": stiff,
}


def closed_loop(plant, policy, scenario, lost=()):
    """Each step's arguments and decision, and the run's figures. `lost` holds (step, sensor)."""
    states, steps = [], []

    def control(step, x):
        states.append(np.array(x))
        taken = dcv.readings(plant, scenario, np.array(states))
        y = taken[max(step - policy.window.delay, 0)].copy()
        y[[sensor for when, sensor in lost if when == step]] = np.nan
        steps.append((y, policy.step(np.ma.masked_invalid(y))))
        return steps[-1][1].u

    policy.reset()
    run, finished = dcv.simulate(plant, scenario, control)
    rows = zip(run.x, run.u, scenario.d, run.x[1:], strict=False)
    violation = max(np.max(plant.path(*row).full(), initial=0) for row in rows)
    return steps, {"finished": finished, "cost": run.cost, "violation": float(violation)}
