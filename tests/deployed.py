"""One run's measurements, replayed through each form that a policy can take.

Any previews follow them. A NaN is a lost reading, or a value of a preview that is not given.
"""

import tempfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import dcvframe as dcv
from dcvframe.deployment.c_files import example_files, policy_files
from dcvframe.deployment.export import export, write_files
from dcvframe.policy.storage import StoredPolicy
from support import STORED, command

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
# Every stored policy. Those that the quick tests take have all parts of a step between them.
_QUICK = (
    "format_1/policy",
    "release_2/branches",
    "release_2/estimator_and_filter",
    "release_2/previews_and_values",
)
POLICIES = [
    pytest.param(
        file.parent,
        id=(name := file.parent.relative_to(STORED.parent).as_posix()),
        marks=[] if name.startswith(_QUICK) else pytest.mark.acceptance,
    )
    for file in sorted(STORED.parent.glob("**/policy.json"))
]
_REPLAY = r"""
#include <stdio.h>
#include "dcv_policy.h"
int main(void) {
    dcv_policy_state state;
    double y[DCV_POLICY_N_Y + DCV_POLICY_N_PREVIEWS], u[DCV_POLICY_N_U];
    int lost[DCV_POLICY_N_Y];
    for (int steps; scanf("%d", &steps) == 1;)
        for (dcv_policy_reset(&state); steps--; puts("")) {
            int any = 0;
            for (int i = 0; i < DCV_POLICY_N_Y + DCV_POLICY_N_PREVIEWS; i++)
                if (scanf("%lf", y + i) != 1) return 1;
            for (int i = 0; i < DCV_POLICY_N_Y; i++) any |= lost[i] = y[i] != y[i];
            if (DCV_POLICY_N_PREVIEWS)
                printf("%d", dcv_policy_step_ahead(&state, y, lost, y + DCV_POLICY_N_Y, u));
            else if (any) printf("%d", dcv_policy_step_without(&state, y, lost, u));
            else printf("%d", dcv_policy_step(&state, y, u));
            for (int i = 0; i < DCV_POLICY_N_U; i++) printf(" %.17g", u[i]);
        }
    return 0;
}
"""


def blender():
    """Two valves fill a tank that leaks, up to a limit that can be set."""
    return dcv.Plant(
        "blender",
        states=[dcv.State("level", initial=(0.5, 1.5), unit="m")],
        inputs=[dcv.Input("a", bounds=(0, 2), manual=True), dcv.Input("b", bounds=(0, 2))],
        parameters=[dcv.Parameter("top", 1.6, within=(1.2, 1.9), unit="m")],
        measurements=[dcv.Measurement("level", noise=0.005)],
        horizon=dcv.Horizon("infinite", steps=20),
        next_state=lambda v: {"level": 0.5 * v.level + 0.5 * (v.a + v.b)},
        running_cost=lambda v: (v.level - 1) ** 2 + 0.1 * (v.a**2 + v.b**2),
        constraints=lambda v: {"full": dcv.Hard(v.level <= v.top, priority=2)},
    )


def exported(law, form, example):
    folder = Path(tempfile.mkdtemp(dir=".")).resolve()
    stored, name = StoredPolicy(law, "mlp", "grid", {}, example), "dcv_policy"
    if form == "c":  # without the command's own test of it, which would compile it twice
        write_files(policy_files(law, name) | example_files(stored, name), folder, overwrite=False)
    else:
        export(stored, form, folder, name, overwrite=False)
    return folder


def in_python(law, runs, runtime):
    """One row for each step of each run: the status, then the inputs."""
    policy, rows = dcv.Policy(law, runtime), []
    for run in runs:
        policy.reset()
        steps = (policy.step(np.ma.masked_invalid(y) if np.isnan(y).any() else y) for y in run)
        rows += [[decision.status, *decision.u] for decision in steps]
    return np.array(rows)


def in_c(law, runs):
    folder = exported(law, "c", np.nan_to_num(runs[0][:3]))
    (folder / "replay.c").write_text(_REPLAY)
    command(
        *STRICT, *SANITIZED, "replay.c", "dcv_policy.c", "-lm", program="cc", cwd=folder, check=True
    )
    text = "\n".join(" ".join(map(repr, [len(run), *run.ravel().tolist()])) for run in runs)
    done = command(program=folder / "a.out", input=text, check=True)
    return np.loadtxt(done.stdout.splitlines(), ndmin=2)


class Unit:
    """An FMU of either version in FMPy, with the calls in the order that the standard allows."""

    def __init__(self, file, **options):
        assert validate_fmu(str(file)) == []
        self.model = model = fmpy.read_model_description(str(file))
        folder = fmpy.extract(file, Path(tempfile.mkdtemp(dir=".")).resolve())
        self.unit = unit = fmpy.instantiate_fmu(str(folder), model, "CoSimulation", **options)
        self.variables = {v.name: v for v in model.modelVariables}
        self.sample_time = self.variables["sample_time"].valueReference
        usual = [v for v in model.modelVariables if v.valueReference < self.sample_time]
        self.reads, self.sets = (
            [v.valueReference for v in usual if v.causality == side] for side in ("input", "output")
        )
        old = model.fmiVersion == "2.0"
        names = (
            ("setReal", "getReal", "getInteger")
            if old
            else ("setFloat64", "getFloat64", "getInt32")
        )
        self.set, self.get, self._status = (getattr(unit, name) for name in names)
        [self.period] = self.get([self.sample_time])

    def start(self, y):
        self.unit.reset()
        if self.model.fmiVersion == "2.0":
            self.unit.setupExperiment(startTime=0)
        self.unit.enterInitializationMode()
        self.set(self.reads, list(y))
        self.unit.exitInitializationMode()

    def __getitem__(self, name):
        return self._access("get", name)[0]

    def __setitem__(self, name, value):
        self._access("set", name, [value])

    def _access(self, verb, name, *values):
        own = self.variables[name]
        return getattr(self.unit, verb + own.type)([own.valueReference], *values)

    def with_state(self, verb, *arguments):
        """The verb is get, set, free, serialize or deserialize."""
        old = self.model.fmiVersion == "2.0"
        name = verb.replace("des", "deS") + "FMUstate" if old else verb + "FMUState"
        return getattr(self.unit, name)(*arguments)

    def saved(self):
        data = self.with_state("serialize", state := self.with_state("get"))
        self.with_state("free", state)
        return data

    def restore(self, data):
        self.with_state("set", state := self.with_state("deserialize", data))
        self.with_state("free", state)

    def outputs(self):
        """The status, and then the plant's inputs."""
        return [*self._status(self.sets[-1:]), *self.get(self.sets[:-1])]

    def step(self, time, length, y):
        self.set(self.reads, list(y))
        self.unit.doStep(time, length)
        return self.outputs()


def in_fmu(law, runs, form="fmu"):
    unit, rows = Unit(exported(law, form, np.nan_to_num(runs[0][:3])) / "dcv_policy.fmu"), []
    for run in runs:
        unit.start(run[0])
        rows += [unit.step(k * unit.period, unit.period, y) for k, y in enumerate(run)]
    unit.unit.freeInstance()
    return np.array(rows)


def in_every_form(law, runs):
    forms = {runtime: in_python(law, runs, runtime) for runtime in ("numpy", "compiled")}
    return forms | {"c": in_c(law, runs), "fmu": in_fmu(law, runs)}


def disagreement(law, runs):
    """The largest difference of any form from NumPy, in input ranges."""
    forms, span = (
        in_every_form(law, runs),
        np.subtract(law.ports.upper_bounds, law.ports.lower_bounds),
    )
    return max(np.abs((rows - forms["numpy"])[:, 1:] / span).max() for rows in forms.values())
