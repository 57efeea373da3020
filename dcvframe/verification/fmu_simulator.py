"""A plant's FMU as a simulator, through FMPy."""

import contextlib
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError, unknown
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import previews, taken_at
from ..plant.vectors import preview_names
from .simulators import Sample, Simulator

_REALS = "Real", "Float64"


class FMUSimulator(Simulator):
    """For co-simulation, by FMI 2 or 3. It is the bare plant, with variables of the plant's names.

    It gets the scenario's start and disturbances where they can be set, and its readings get the
    declared noise and delays, with `delay` more steps.
    """

    def __init__(self, file: Path, plant: Plant, delay: int) -> None:
        try:
            import fmpy
        except ImportError as error:
            raise DCVError("An FMU needs FMPy: pip install 'dcvframe[fmu]'.") from error
        self.name, self._plant, self._delay, self._unit = file.name, plant, delay, None
        try:
            self._model = fmpy.read_model_description(str(file), validate=False)
        except Exception as error:
            raise DCVError(f"Cannot read the FMU '{file}' ({error}). Check the path.") from error
        if not self._model.coSimulation or self._model.fmiVersion.startswith("1"):
            raise DCVError(f"'{file}' is not for co-simulation by FMI 2 or 3. Export it as such.")
        self._variables = {v.name: v for v in self._model.modelVariables if v.type in _REALS}
        inputs = [name for name, each in self._variables.items() if each.causality == "input"]
        sensed = [*self._variables, *(each.name for each in plant.disturbances)]
        for kind, needed, valid in (
            ("input", plant.inputs, inputs),
            ("variable", plant.measurements, sensed),
        ):
            for name in (each.name for each in needed if each.name not in valid):
                raise DCVError(f"The FMU '{file}': {unknown(kind, name, valid)}")
        named: list[Any] = [*plant.states, *plant.disturbances, *plant.measurements]
        self._read = list(dict.fromkeys(v.name for v in named if v.name in self._variables))
        self._folder, self._dt = fmpy.extract(str(file)), plant.horizon.seconds or plant.horizon.dt

    def start(self, seed: int, scenario: Scenario) -> Sample:
        import fmpy

        self._free()
        self._unit = unit = fmpy.instantiate_fmu(self._folder, self._model, "CoSimulation")
        self._scenario, self._taken = scenario, list[Array]()
        self._is_old = self._model.fmiVersion.startswith("2")
        starts = zip(self._plant.states[: self._plant.declared], scenario.x0, strict=False)
        self._set({v.name: each for v, each in starts} | self._disturbances(), first=True)
        if self._is_old:
            unit.setupExperiment(startTime=0)
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        return self._sample()

    def advance(self, u: Array) -> Sample:
        assert self._unit
        self._set({each.name: value for each, value in zip(self._plant.inputs, u, strict=True)})
        self._unit.doStep((len(self._taken) - 1) * self._dt, self._dt)
        self._set(self._disturbances())
        return self._sample()

    def close(self) -> None:
        self._free()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _free(self) -> None:
        unit, self._unit = self._unit, None
        if unit:
            with contextlib.suppress(Exception):  # one that has failed may refuse
                unit.terminate()
            unit.freeInstance()

    @property
    def _step(self) -> int:
        return min(len(self._taken), self._scenario.steps - 1)

    def _disturbances(self) -> dict[str, float]:
        values = self._scenario.d[self._step].tolist()
        return {v.name: each for v, each in zip(self._plant.disturbances, values, strict=True)}

    def _set(self, values: dict[str, float], *, first: bool = False) -> None:
        """Those that the standard lets be set now."""

        def may(own: Any) -> bool:
            has_start = own.start is not None and own.variability != "constant"
            return own.causality == "input" or own.variability == "tunable" or (first and has_start)

        names = [name for name in values if name in self._variables and may(self._variables[name])]
        if names:
            write = getattr(self._unit, "setReal" if self._is_old else "setFloat64")
            write([self._variables[n].valueReference for n in names], [values[n] for n in names])

    def _sample(self) -> Sample:
        plant, step = self._plant, self._step
        read = getattr(self._unit, "getReal" if self._is_old else "getFloat64")
        values = read([self._variables[name].valueReference for name in self._read])
        truth = self._disturbances() | dict(zip(self._read, values, strict=True))
        exact = [truth[each.name] for each in plant.measurements]
        self._taken.append(exact + self._scenario.noise[step])
        [shown] = taken_at(plant, np.array([max(len(self._taken) - 1 - self._delay, 0)]))
        readings = {m.name: self._taken[shown[i]][i] for i, m in enumerate(plant.measurements)}
        for name, [ahead] in previews(plant, self._scenario, np.array([step])).items():
            readings |= dict(zip(preview_names(name, len(ahead)), ahead, strict=True))
        return Sample(readings, truth)
