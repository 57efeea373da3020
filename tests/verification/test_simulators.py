"""Policies on simulators that dcvframe cannot see into, and plants as environments."""

import re
import zipfile
from pathlib import Path

import fmpy
import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import dcvframe as dcv
from support import command, integrator_plant, linear_dcv, policy_of

FEW = {"scenarios": 6, "starts": 1, "stress": False}
QUIET = {"workers": 1, "tracking": False, "evaluation": FEW}
LOAD = dcv.Disturbance("load", values=(-0.01, 0.01), measured=True)
PLANT = integrator_plant(
    states=[dcv.State("x", initial=(0.5, 1), unit="m")],
    disturbances=[LOAD],
    ode=lambda v: {"x": v.u + v.load},
    constraints=lambda v: {"floor": v.x >= -0.2},
)
GAINS = {"FIT TO USE": 0.88, "USE WITH CARE": 1.2, "NOT FIT TO USE": 6}
HEADERS = Path(fmpy.__file__).with_name("c-code")
# Its values are x, u and load.
UNIT = """
#include <stdlib.h>
void *fmi2Instantiate(void) { return calloc(3, sizeof(double)); }
void fmi2FreeInstance(double *v) { free(v); }
int fmi2DoStep(double *v, double t, double h)
{ v[0] += h * (v[1] + v[2]); return v[1] < -1.99 ? FAILS : 0; }
int fmi2SetReal(double *v, unsigned *at, size_t n, double *x)
{ while (n--) v[at[n]] = x[n]; return 0; }
int fmi2GetReal(double *v, unsigned *at, size_t n, double *x)
{ while (n--) x[n] = v[at[n]]; return 0; }
"""
DESCRIPTION = """<?xml version="1.0"?>
<fmiModelDescription fmiVersion="2.0" modelName="tank" guid="1">
  <CoSimulation modelIdentifier="tank"/>
  <ModelVariables>
    <ScalarVariable name="load" valueReference="2" causality="parameter" variability="fixed">
      <Real start="0"/></ScalarVariable>
    <ScalarVariable name="u" valueReference="1" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="x" valueReference="0" causality="output" initial="exact">
      <Real start="0"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure><Outputs><Unknown index="3"/></Outputs></ModelStructure>
</fmiModelDescription>"""


def policy(gain):
    """u = −gain x − load"""
    return policy_of(PLANT, linear_dcv([1, gain / 2, 0.5]))


def fmu(fails=0, description=DESCRIPTION):
    names = re.findall(r"Export +\w+TYPE +(fmi2\w+);", (HEADERS / "fmi2Functions.h").read_text())
    others = "".join(
        f"int {name}(void) {{ return 0; }}\n" for name in names if f"{name}(" not in UNIT
    )
    Path("tank.c").write_text(UNIT + others)
    command("-shared", "-fPIC", f"-DFAILS={fails}", "tank.c", "-otank.so", program="cc", check=True)
    with zipfile.ZipFile(file := f"tank{fails}.fmu", "w") as archive:
        archive.write("tank.so", f"binaries/{fmpy.platform}/tank.so")
        archive.writestr("modelDescription.xml", description)
    return file


class Tank:
    """Gives its signals in another order than the policy reads them."""

    def __init__(self, gain=1.0, last=lambda x: x):
        self.gain, self.last = gain, last

    def reset(self, seed):
        self.x, self.seed, self.steps = np.random.default_rng(seed).uniform(0.5, 1), seed, 0
        return {"load": 0.0, "x": self.x, "note": "text"}

    def step(self, u):
        self.x, self.steps = self.x + 0.25 * self.gain * u[0], self.steps + 1
        return {
            "load": 0.0,
            "x": self.last(self.x) if (self.seed, self.steps) == (2, 5) else self.x,
        }


@pytest.mark.parametrize("verdict", GAINS)
def test_an_fmu_and_an_environment_of_a_plant_give_the_verdict_of_its_equations(verdict):
    own = policy(GAINS[verdict])
    equations = dcv.evaluate(own, PLANT, runs=64, report=False, **QUIET)
    assert equations.verdict == verdict
    for simulator in (fmu(), dcv.environment(PLANT)):
        result = dcv.evaluate(own, PLANT, simulator=simulator, runs=8, report=False, **QUIET)
        assert result.verdict == verdict, str(result)
        gap = result.metrics["simulator"]["gaps"]["gap_percent"]
        assert gap == pytest.approx(equations.metrics["policy"]["gap_percent"], rel=0.3, abs=0.02)


def test_a_python_object_is_matched_by_name_and_shows_what_the_equations_do_not():
    good, bad = (
        dcv.evaluate(policy(0.88), PLANT, simulator=Tank(gain), runs=5, **QUIET) for gain in (1, 7)
    )
    assert (good.verdict, bad.verdict) == ("FIT TO USE", "NOT FIT TO USE")
    highest = max(np.random.default_rng(seed).uniform(0.5, 1) for seed in range(5))
    margin = bad.metrics["simulator"]["limits"]["floor"]["margin"]
    assert margin == pytest.approx(0.2 + highest * (1 - 7 * 0.25 * 0.88))
    assert "it BROKE 'floor' by up to" in bad.report.read_text().replace("&#39;", "'")


@pytest.mark.parametrize(
    ("simulator", "verdict", "words"),
    [
        (
            lambda: Tank(last=lambda x: np.nan),
            "USE WITH CARE",
            "in step 5 of run 2, it gave nan for 'x'",
        ),
        (lambda: Tank(last=lambda x: 1 / 0), "USE WITH CARE", "it raised ZeroDivisionError"),
        (lambda: fmu(fails=3), "NOT TESTED", "failed in 4 of 4 runs"),
    ],
)
def test_a_simulator_that_fails_is_blamed_for_it(simulator, verdict, words):
    own = policy(0.88 if verdict == "USE WITH CARE" else 6)
    result = dcv.evaluate(own, PLANT, simulator=simulator(), runs=4, report=False, **QUIET)
    assert result.verdict == verdict
    assert "the SIMULATOR failed" in str(result)
    assert words in str(result)


@pytest.mark.parametrize(
    ("last", "true", "verdict"),
    [
        (-0.24, False, "FIT TO USE"),
        (-0.26, False, "NOT FIT TO USE"),
        (-0.21, True, "NOT FIT TO USE"),
    ],
)
def test_a_noisy_reading_may_pass_a_limit_by_its_noise_and_a_true_value_not(last, true, verdict):
    class Noisy(Tank):
        def step(self, u):
            return (y := super().step(u)) | {"true x": y["x"]} if true else super().step(u)

        def reset(self, seed):
            return super().reset(seed) | ({"true x": self.x} if true else {})

    settings = {"simulator": Noisy(last=lambda x: last), "sensors": {"noise": {"x": 0.01}}}
    result = dcv.evaluate(policy(0.88), PLANT, runs=3, report=False, **settings, **QUIET)
    assert result.verdict == verdict


@pytest.mark.parametrize(("gain", "verdict"), [(1, "FIT TO USE"), (0.01, "NOT FIT TO USE")])
def test_a_batch_must_reach_its_stop_on_the_simulator(gain, verdict):
    plant = integrator_plant(
        states=[dcv.State("x", initial=(0.5, 1))],
        horizon=dcv.Horizon("free", steps=10, dt=0.25),
        running_cost=lambda v: 1,
        stop=lambda v: v.x <= 0,
    )
    own = policy_of(plant, linear_dcv([1, 0], 1))
    result = dcv.evaluate(own, plant, simulator=Tank(gain), runs=2, report=False, **QUIET)
    assert result.verdict == verdict, str(result)


def test_a_limit_that_the_simulator_does_not_show_is_named_as_unchecked():
    plant = integrator_plant(
        states=[dcv.State("x", initial=(0.5, 1)), dcv.State("wear", initial=0, bounds=(-1, 9))],
        measurements=[dcv.Measurement("x")],
        ode=lambda v: {"x": v.u, "wear": v.u**2},
    )
    own = policy_of(plant, linear_dcv([1, 0.44]))
    result = dcv.evaluate(own, plant, simulator=Tank(), runs=2, report=False, **QUIET)
    assert (result.verdict, result.metrics["simulator"]["unchecked"]) == (
        "USE WITH CARE",
        ["wear bounds"],
    )


@pytest.mark.parametrize(
    ("simulator", "words"),
    [
        (lambda: 3, "no simulator"),
        (lambda: "Nowhere-v0", "cannot make 'Nowhere-v0'"),
        (lambda: "none.fmu", "Cannot read the FMU"),
        (lambda: "CartPole-v1", r"Discrete\(2\), and the policy sets \['u'\]"),
        (lambda: "Pendulum-v1", r"gives 3 numbers, and the policy reads \['x', 'load'\]"),
        (lambda: fmu(description=DESCRIPTION.replace('"u"', '"v"')), "Unknown input 'u'"),
    ],
)
def test_a_simulator_that_does_not_fit_is_refused(simulator, words):
    with pytest.raises(dcv.DCVError, match=words):
        dcv.evaluate(policy(1), PLANT, simulator=simulator(), **QUIET)


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric|render modes)")
@pytest.mark.parametrize("case", ["load_step", "batch_reactor", "heat_pump"])
def test_an_environment_passes_gymnasiums_check_and_its_return_is_minus_the_cost(case):
    environment = dcv.environment(case)
    check_env(environment)
    y, _ = environment.reset(seed=1)
    plant, scenario, u = environment._plant, environment._scenario, environment.action_space.high
    run, _ = dcv.simulate(plant, scenario, lambda step, x: u)
    seen, total, is_over = [y], 0, False
    while not is_over:
        y, reward, terminated, truncated, _ = environment.step(u)
        seen, total, is_over = [*seen, y], total + reward, terminated or truncated
    assert total == pytest.approx(-run.cost)
    assert seen[:-1] == pytest.approx(dcv.readings(plant, scenario, run.x[:-1]))
    assert isinstance(environment, gymnasium.Env)
