import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.deployment.export import export
from dcvframe.policy.storage import read_policy
from deployed import POLICIES, in_python
from support import STORED, command

# Only NumPy and the standard library can be imported.
REPLAY = """
import json, sys
sys.path[:] = [sys.argv[1], sys.argv[2], *(p for p in sys.path if "site-packages" not in p)]
import numpy as np, tank
policy = tank.load_policy()
rows = [[d.status, *d.u] for d in map(policy.step, np.array(json.load(sys.stdin)))]
print(json.dumps([policy.runtime, rows]))
"""


@pytest.fixture
def numpy_alone(tmp_path):
    (folder := tmp_path / "libraries").mkdir()
    for each in Path(np.__file__).parents[1].glob("numpy*"):
        (folder / each.name).symlink_to(each)
    return folder


def replayed(libraries, y, **environment):
    options = {"program": sys.executable, "input": json.dumps(y.tolist()), "check": True}
    done = command(
        "-S", "-I", "-c", REPLAY, "out", libraries, env=os.environ | environment, **options
    )
    return json.loads(done.stdout)


@pytest.mark.parametrize("folder", POLICIES)
def test_every_stored_policy_gives_the_same_inputs_with_numpy_alone(folder, numpy_alone):
    stored = read_policy(folder)
    export(stored, "python", Path("out"), "tank", overwrite=False)
    y = stored.example[:6]
    runtime, rows = replayed(numpy_alone, y, CC="no-such-compiler")
    assert runtime == "numpy"
    np.testing.assert_allclose(rows, in_python(stored.law, [y], "numpy"), rtol=1e-7, atol=1e-7)


def test_the_command_writes_a_package_that_compiles_itself(numpy_alone):
    for _ in range(2):  # the same files each time, so nothing is refused
        command(
            "export", STORED / "policy", "--format=python", "--out=out", "--prefix=tank", check=True
        )
    stored = read_policy(STORED / "policy")
    runtime, rows = replayed(numpy_alone, stored.example)
    assert runtime == "compiled"
    assert rows == in_python(stored.law, [stored.example], "compiled").tolist()


@pytest.mark.parametrize("name", ["class", "json", "numpy"])
def test_a_name_that_python_uses_is_refused(name):
    with pytest.raises(dcv.DCVError, match="Choose another --prefix"):
        export(read_policy(STORED / "policy"), "python", Path("out"), name, overwrite=False)
