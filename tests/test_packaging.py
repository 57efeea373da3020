import ast
import shutil
import sys
import zipfile

import dcvframe
from support import ROOT, command

PACKAGES = {"dcvframe": "dcvframe", "conf": "dcvframe/conf", "plugins": "dcvframe_plugins"}


def test_the_wheel_holds_every_source_file(tmp_path):
    expected = set()
    for folder, package in PACKAGES.items():
        copy = tmp_path / folder
        shutil.copytree(ROOT / folder, copy, ignore=shutil.ignore_patterns("__pycache__", ".*"))
        files = (file for file in copy.rglob("*") if file.is_file())
        expected |= {f"{package}/{file.relative_to(copy).as_posix()}" for file in files}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    command("-m", "build", "--wheel", "--no-isolation", program=sys.executable, check=True)
    [wheel] = tmp_path.glob("dist/*.whl")
    assert {n for n in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in n} == expected


def test_plugins_import_only_public_names():
    for file in (ROOT / "plugins").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module == "dcvframe":
                assert {alias.name for alias in node.names} <= set(dcvframe.__all__), file


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs/api.md").read_text()
    for name in dcvframe.__all__:
        assert getattr(dcvframe, name)
        assert f"`{name}" in manual


def test_only_the_plants_folder_and_the_solvers_transcriptions_read_its_dynamics():
    files = [*(ROOT / "dcvframe").rglob("*.py"), *(ROOT / "plugins").rglob("*.py")]
    readers = {f for f in files if ".dynamics" in f.read_text() and f.parent.name != "plant"}
    assert {file.name for file in readers} == {"collocation.py", "shooting.py", "pieces.py"}
