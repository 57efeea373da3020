import os
import signal

import pytest

from dcvframe.base.registry import Registry
from support import ROOT, command


@pytest.fixture(autouse=True, scope="session")
def _private_environment(tmp_path_factory, pytestconfig):
    """No test reports to MLflow's makers, or uses the developer's tracking server or cache."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        patch.setenv("DCVFRAME_CACHE", str(shared / "cache"))
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        if pytestconfig.option.markexpr == "not acceptance" and "CC" not in os.environ:
            patch.setenv("CC", str(ROOT / "tests/quick_cc"))
        # A background job inherits an ignored SIGINT, and some tests press Ctrl-C.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        yield


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def acados():
    if os.uname().sysname != "Linux" or os.uname().machine != "x86_64":
        pytest.skip("the pinned acados is for Linux on x86-64")
    command("install-acados", check=True)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a package as pip would, for this process and for those that it starts."""
    site = tmp_path / "site"
    site.mkdir()
    monkeypatch.setenv("PYTHONPATH", str(site))

    def install(name, source):
        (site / f"{name}.py").write_text(source)
        info = site / f"{name}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[dcvframe]\n{name} = {name}\n")
        monkeypatch.syspath_prepend(site)
        return Registry.discover()

    return install
