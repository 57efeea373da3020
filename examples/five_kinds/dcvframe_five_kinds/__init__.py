"""One component of each kind, and a listener."""

from dcvframe import Component, hookimpl

DCVFRAME_INTERFACE = 1


@hookimpl
def dcvframe_components():
    return [
        Component("plant", "room", f"{__name__}.plant:room", "a heated room"),
        Component("ocp_solver", "slsqp", f"{__name__}.solver:SLSQP", "single shooting by SciPy"),
        Component("dataset", "plain", f"{__name__}.dataset:Plain", "one solve for each scenario"),
        Component("model", "polynomial", f"{__name__}.model:Polynomial", "least squares"),
        Component("online_solver", "brent", f"{__name__}.online:Brent", "for one input"),
    ]


@hookimpl
def dcvframe_config_package():
    return f"{__name__}.conf"


@hookimpl
def dcvframe_stage_finished(stage, folder, seconds):
    with (folder / "stages.txt").open("a") as log:
        print(f"{stage}: {seconds:.1f} s", file=log)
