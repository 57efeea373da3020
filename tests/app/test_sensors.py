"""Choosing sensors."""

import inspect
import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.selection.search import best_sets
from support import command, integrator_plant, write_plant

# The optimal input is AIM @ d. Sensor 3 is a cheap twin of sensor 0.
AIM, GAINS = np.array([1, -0.5]), np.array([[1, 0], [0, 1], [1, 1], [1, 0], [2, -1.2]])
NOISE, PRICES = [0.1, 0.2, 0.1, 0.102, 1.0], [5, 1, 3, 1, 1]
QUIET = {"workers": 1, "tracking": False, "baseline": "none", "report": False}


def exact_local_loss(rows):
    """Alstad, Skogestad and Hori's average loss, with the input as one more, exact measurement."""
    by_input = np.append(np.zeros(len(rows)), 1)
    errors = np.diag([*np.take(NOISE, rows), 1e-6])
    y = np.hstack([np.vstack([GAINS[list(rows)], AIM]), errors])
    return 1 / (by_input @ np.linalg.solve(y @ y.T, by_input))


def static_plant():
    def sensor(i):
        def value(v):
            return GAINS[i, 0] * v.a + GAINS[i, 1] * v.b

        return dcv.Measurement(f"y{i}", value=value, noise=NOISE[i], price=PRICES[i])

    return dcv.Plant(
        "static",
        states=[dcv.State("x", initial=0)],
        inputs=[dcv.Input("u", bounds=(-5, 5))],
        disturbances=[dcv.Disturbance(name, values=dcv.Normal(0, 1)) for name in "ab"],
        measurements=list(map(sensor, range(5))),
        horizon=dcv.Horizon("fixed", steps=1),
        next_state=lambda v: {"x": v.x},
        running_cost=lambda v: 1 + (v.u - AIM[0] * v.a - AIM[1] * v.b) ** 2,
    )


def test_on_a_static_linear_problem_it_agrees_with_the_exact_local_method():
    tests = {"scenarios": 64, "stress": False, "mpc": False, "runs": 0}
    found = dcv.sensors(static_plant(), most=2, estimator="ekf", evaluation=tests, **QUIET)
    for size in (1, 2):
        least = min(map(exact_local_loss, itertools.combinations(range(5), size)))
        assert exact_local_loss([int(name[1]) for name in found.best[size]]) < 1.03 * least
        assert found.losses[size] == pytest.approx(100 * least, rel=0.12)
    assert found.choice == ("y1", "y3")
    assert [each.name for each in found.result.policy.ports.measurements] == ["y1", "y3"]
    assert found.metrics["choice"]["without_it_percent"] > 50
    assert "Use y1, y3" in str(found)
    assert "Loss against price" in found.report.read_text()


def test_with_a_spare_the_command_takes_the_pair_that_best_bears_the_loss_of_either():
    known = f"import numpy as np\nimport dcvframe as dcv\nGAINS = np.array({GAINS.tolist()})\n"
    known += f"AIM, NOISE, PRICES = {AIM.tolist()}, {NOISE}, {PRICES}\n"
    Path("static.py").write_text(known + inspect.getsource(static_plant).replace("static_", ""))
    options = "--spare", "--most=2", "--no-design", "--out=choice", "tracking.enabled=false"
    done = command("sensors", "static.py", "workers=1", *options, check=True)
    assert "Policy:" not in done.stdout
    pair = json.loads(Path("choice/metrics.json").read_text())["sets"][1]
    least = sorted(exact_local_loss([each]) for each in range(5))[1]
    assert max(exact_local_loss([int(name[1])]) for name in pair["sensors"]) < 1.03 * least
    assert pair["without_it_percent"] == pytest.approx(100 * least, rel=0.12)


@pytest.mark.parametrize("seed", range(10))
def test_the_search_finds_nearly_the_best_sets_of_random_linear_problems(seed):
    rng = np.random.default_rng(seed)
    gains = dict(zip("abcdefghijkl", rng.normal(size=(12, 4)) * rng.uniform(1, 9, (12, 1))))  # noqa: B905

    def loss(names):
        rows = np.array([gains[each] for each in names])
        return np.trace(np.linalg.inv(np.eye(4) + rows.T @ rows))

    for size, found in enumerate(best_sets(list(gains), 4, loss, loss), 1):
        assert len(found) == size
        assert loss(found) <= 1.05 * min(map(loss, itertools.combinations(gains, size)))


def test_a_plant_without_candidates_and_a_wrong_price_are_refused():
    write_plant()
    done = command("sensors", "my_plant.py")
    assert done.returncode == 2
    assert "at least two candidates" in done.stderr
    with pytest.raises(dcv.DCVError, match="price"):
        integrator_plant(measurements=[dcv.Measurement("x", price=-1)])
