import tempfile
from pathlib import Path

import pytest

import dcvframe as dcv
from dcvframe.app.config import compose, with_plant_file
from dcvframe.app.export_command import open_trial
from dcvframe.app.job import execute
from dcvframe.app.settings import build_setup
from dcvframe.deployment import export
from dcvframe.policy.storage import read_policy
from deployed import disagreement

# Each built-in case's gap in percent, or its input's error, which single precision must keep.
TARGETS = {
    **dict.fromkeys(["cstr", "luus"], 0.01),
    **dict.fromkeys(["luus_two_modes", "batch_reactor"], 0.1),
    **dict.fromkeys(["obstacle", "column", "toy_multivalued", "toy_discontinuous"], 0.5),
    **dict.fromkeys(
        ["grade_transition", "pendulum", "load_step", "neutralisation", "heat_pump"], 1
    ),
    "fishing": 1.5,
}


@pytest.fixture
def design(tmp_path):
    """Run a case, a file, or one of `plants/` on one core, since two tests run at a time.

    Seeds 0, 4101 and 4103 are exported too, and every form is `replayed` on their readings.
    """

    def design(case, seed, *overrides, replayed=True):
        own = Path(__file__).parent / f"plants/{case}.py"
        case = str(own) if own.exists() else case
        chosen = with_plant_file([case]) if case.endswith(".py") else [f"case={case}"]
        # These only add to the report, so after the first seed they are left out.
        extras = ["evaluation.stress=false", "baseline=none"][: 1 if "modes" in case else 2]
        overrides = (*extras, *overrides) if seed else overrides
        config, _ = compose(
            [*chosen, f"seed={seed}", "workers=1", "tracking.enabled=false", *overrides]
        )
        result, outcome = execute(build_setup(config), Path(tempfile.mkdtemp(dir=tmp_path)))
        metrics, policy = result.metrics, dcv.load_policy(folder := result.folder / "policy")
        assert metrics["test"]["held_out"]
        print(config["name"], seed, *overrides, metrics["validation"], metrics["seconds"])
        for role in (*outcome.performances, "dataset", "test"):
            print(" ", role, metrics[role])
        if replayed and seed in (0, 4101, 4103):
            main = outcome.main
            pairs = zip(main.reference.scenarios[:4], main.runs, strict=False)
            runs = [dcv.readings(main.plant, s, run.trajectory.x[:-1]) for s, run in pairs]
            print("  NumPy, compiled, C and FMU differ by", apart := disagreement(policy.law, runs))
            assert apart <= 1e-6
            if target := TARGETS.get(case):
                single = export.tested_c(
                    read_policy(folder), "single", open_trial(folder), single=True
                )
                print("  Python and single precision:", figures := single.comparison.figures)
                gaps, *others = figures.values()
                # A variant of the case may miss the target, and must then do as well as Python.
                assert gaps[1] <= (target if gaps[0] <= target else 1.05 * gaps[0])
                assert all(c <= 1e-6 or python > 1e-6 for python, c in others)
        return outcome, policy, result

    return design
