"""A plant without equations, for learning from tables alone."""

from pydantic import PositiveFloat, PositiveInt

from dcvframe import DCVError, Horizon, Input, Plant


def signals(
    *,
    measurements: list[str] | None,
    inputs: dict[str, tuple[float, float]] | None,
    units: dict[str, str] | None,
    dt: PositiveFloat,
    time_unit: str,
    steps: PositiveInt | None,
) -> Plant:
    """See `conf/plant/signals.yaml`."""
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
