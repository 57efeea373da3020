"""A plant without equations, for learning from tables alone."""

from typing import Annotated

from pydantic import PositiveFloat, PositiveInt

from dcvframe import DCVError, Horizon, Input, Plant


def signals(
    *,
    measurements: Annotated[list[str] | None, "As in `[level,flow]`"],
    inputs: Annotated[dict[str, tuple[float, float]] | None, "With bounds, as in `{valve:[0,9]}`"],
    units: Annotated[dict[str, str] | None, "As in `{level:m}`"],
    dt: Annotated[PositiveFloat, "The time from one row to the next"],
    time_unit: Annotated[str, "Of `dt`"],
    steps: Annotated[PositiveInt | None, "The length of a run, if the input depends on the time"],
) -> Plant:
    """A plant known only by its signals."""
    if not measurements or not inputs:
        raise DCVError(
            "Name the table's signals, as in 'plant.measurements=[level,flow]' and, with the "
            "bounds of each input, 'plant.inputs={valve:[0,100]}'."
        )
    units = units or {}
    for name in units.keys() - {*measurements, *inputs}:
        raise DCVError(f"plant.units names '{name}', which is no measurement and no input.")
    return Plant.unmodelled(
        "table",
        {name: units.get(name, "") for name in measurements},
        [Input(name, bounds=bounds, unit=units.get(name, "")) for name, bounds in inputs.items()],
        Horizon("fixed" if steps else "infinite", steps=steps or 1, dt=dt, unit=time_unit),
    )
