"""Putting on record how a plant's declarations were read, where they left a choice."""

from ..execution.decisions import decided
from ..plant.plant import Plant
from ..plant.variants import with_wide_ramps
from ..plant.wrapping import wraps


def note_readings(plant: Plant) -> None:
    for name, tolerance in zip(plant.terminal_names, plant.terminal_tolerances, strict=False):
        if tolerance:
            decided(f"tolerance of '{name}'", f"{tolerance:g}", "a learned law meets none exactly")
    for sensor, period in zip(plant.measurements, wraps(plant), strict=True):
        if period and not sensor.period:
            decided(f"period of '{sensor.name}'", f"{period:.6g}", "its value wraps")
    if with_wide_ramps(plant) != plant:
        choice = "ramps of 1/16 of a step in the optima, and of 1/2048 in the runs"
        decided("jumps in the rates", choice, "a state can stick to one")
