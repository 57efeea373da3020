import tempfile
from pathlib import Path

import pytest

import dcvframe as dcv
from dcvframe.app.config import compose, with_plant_file
from dcvframe.app.job import execute
from dcvframe.app.settings import build_setup
from deployed import disagreement


@pytest.fixture
def design(tmp_path):
    """Run a case, a file, or one of `plants/` on one core, since two tests run at a time.

    Seeds 0, 4101 and 4103 are exported too.
    """

    def design(case, seed, *overrides):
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
        metrics, policy = result.metrics, dcv.load_policy(result.folder / "policy")
        assert metrics["test"]["held_out"]
        print(config["name"], seed, *overrides, metrics["validation"], metrics["seconds"])
        for role in (*outcome.performances, "dataset", "test"):
            print(" ", role, metrics[role])
        if seed in (0, 4101, 4103):
            main = outcome.main
            pairs = zip(main.reference.scenarios[:4], main.runs, strict=False)
            runs = [dcv.readings(main.plant, s, run.trajectory.x[:-1]) for s, run in pairs]
            print("  NumPy, compiled, C and FMU differ by", apart := disagreement(policy.law, runs))
            assert apart <= 1e-6
        return outcome, policy, result

    return design
