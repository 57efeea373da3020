"""A rocket in a plane, which must set down gently on a small pad at a fixed time, on least fuel."""

import casadi as ca

import dcvframe as dcv


def motion(v):
    return {
        "x": v.vx,
        "z": v.vz,
        "vx": v.thrust * ca.sin(v.tilt) / v.mass,
        "vz": v.thrust * ca.cos(v.tilt) / v.mass - 9.81,
        "tilt": v.turn,
        "mass": -v.thrust / 2500,
    }


def touchdown(v):
    return {
        "down": v.z <= 0.5,
        "soft": v.vz >= -1,
        "left": v.vx >= -0.5,
        "right": v.vx <= 0.5,
        "lean left": v.tilt >= -0.1,
        "lean right": v.tilt <= 0.1,
    }


plant = dcv.Plant(
    "lander",
    states=[
        dcv.State("x", initial=(-40, 40)),
        dcv.State("z", initial=(120, 180)),
        dcv.State("vx", initial=(-5, 5)),
        dcv.State("vz", initial=(-20, -10)),
        dcv.State("tilt", initial=(-0.1, 0.1), bounds=(-0.5, 0.5)),
        dcv.State("mass", initial=(0.95, 1.05)),
    ],
    inputs=[dcv.Input("thrust", bounds=(4, 18)), dcv.Input("turn", bounds=(-0.4, 0.4))],
    horizon=dcv.Horizon("fixed", steps=50, dt=0.25, unit="s"),
    ode=motion,
    running_cost=lambda v: v.thrust + 2 * v.turn**2,
    constraints=lambda v: {
        "cone left": v.z + 1 >= v.x,
        "cone right": v.z + 1 >= -v.x,
        "ground": v.z >= 0,
    },
    terminal_constraints=touchdown,
)
