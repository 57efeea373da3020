import dataclasses

import fmpy
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.signals.ports import Signal
from deployed import SANITIZED, STRICT, disagreement, exported
from support import STORED, command, integrator_plant, linear_dcv, policy_of

AWKWARD = ['"); exit(1); //', "*/ ??/ \\", "<a b='c'>&amp;\x01\n", "Δp [°C] {{ 7 }} %s"]


def test_the_command_writes_c_that_passes_its_own_test_vectors(tmp_path):
    command("export", STORED / "policy", "--out", "c", "--prefix", "tank", check=True)
    for flags in (["-O3"], SANITIZED):
        command(*STRICT, *flags, "main.c", "tank.c", "-lm", program="cc", cwd="c", check=True)
        assert "\n0 inputs differ" in command(program="c/a.out", check=True).stdout

    command(
        "-O2", "-fno-pic", "-fno-stack-protector", "-c", "tank.c", program="cc", cwd="c", check=True
    )
    symbols = [line.split()[-2:] for line in command("c/tank.o", program="nm").stdout.splitlines()]
    assert not [name for kind, name in symbols if kind in "bBdDC" or "alloc" in name]

    (tmp_path / "c/main.c").write_text("my edits")
    refused = command("export", STORED / "policy", "--out", "c", "--prefix", "tank")
    assert "--overwrite" in refused.stderr
    assert (tmp_path / "c/main.c").read_text() == "my edits"

    (tmp_path / "c/CMakeLists.txt").write_text("my project")
    command("export", STORED / "policy", "--out=c", "--prefix=tank", "--overwrite", check=True)
    assert (tmp_path / "c/CMakeLists.txt").read_text() == "my project"


@pytest.mark.parametrize("prefix", ["../up", "a b", "1st", "x;y", "main"])
def test_a_prefix_that_is_no_c_name_is_refused(prefix, tmp_path):
    done = command("export", STORED / "policy", "--prefix", prefix)
    assert (done.returncode, "is not valid" in done.stderr) == (2, True)
    assert not list(tmp_path.iterdir())


def test_all_forms_agree_with_window_delay_forecast_and_filter():
    y = dcv.load_dataset(STORED / "dataset").recordings
    assert (
        disagreement(dcv.load_policy(STORED / "policy").law, [each.y[:30] for each in y[:6]]) < 1e-6
    )


@pytest.mark.parametrize("text", AWKWARD)
def test_names_and_units_stay_text(text):
    law = policy_of(integrator_plant(), linear_dcv([1, 1])).law
    signal = (Signal(text, text),)
    ports = dataclasses.replace(
        law.ports, plant=text, measurements=signal, inputs=signal, time_unit=text
    )
    law, example = dataclasses.replace(law, ports=ports), np.zeros((1, 1))
    folder = exported(law, "c", example)
    command(*STRICT, "main.c", "dcv_policy.c", "-lm", program="cc", cwd=folder, check=True)
    assert f": {text} = 0 {text}\n" in command(program=folder / "a.out", check=True).stdout
    clean = text.replace("\x01\n", "  ")
    for form in ("fmu", "fmu3"):
        model = fmpy.read_model_description(str(exported(law, form, example) / "dcv_policy.fmu"))
        named = [(v.name, v.unit) for v in model.modelVariables[:2]]
        assert named == [(clean, clean), (f"{clean}_", clean)]


def test_the_input_that_is_held_after_a_bad_reading_keeps_its_bounds():
    law = policy_of(integrator_plant(), linear_dcv([1, -0.5])).law
    folder = exported(law, "c", np.zeros((1, 1)))
    (folder / "held.c").write_text("""
        #include <math.h>
        #include <stdio.h>
        #include "dcv_policy.h"
        int main(void) {
            dcv_policy_state state;
            double y = NAN, applied[] = {7, -7, 1.5}, u;
            dcv_policy_reset(&state);
            for (int i = 0; i < 3; i++) {
                dcv_policy_applied(&state, applied + i);
                if (dcv_policy_step(&state, &y, &u) < 0) printf("%g ", u);
            }
            return 0;
        }""")
    command(*STRICT, "held.c", "dcv_policy.c", "-lm", program="cc", cwd=folder, check=True)
    assert command(program=folder / "a.out").stdout.split() == ["2", "-2", "1.5"]
