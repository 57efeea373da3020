import os
import shutil
import sys
from pathlib import Path

import pytest

import dcvframe as dcv
from dcvframe.execution import pruning
from dcvframe.execution.compiler import compile_library, shared_library
from dcvframe.execution.journal import open_journal
from support import QUICK, command, integrator_plant

SOLVER = """
import dcvframe, helper

class Plain(dcvframe.OCPSolver):
    def solve(self, plant, scenario, guess):
        return {}
"""
KEY = "import mine; from dcvframe.execution.digest import digest; print(digest([mine.Plain()]))"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DCVFRAME_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_an_edit_to_a_plain_class_or_to_its_helper_changes_the_key():
    keys = []
    for own, helper in [(1, 1), (1, 1), (22, 1), (1, 22)]:
        Path("mine.py").write_text(SOLVER.format(own))
        Path("helper.py").write_text(f"N = {helper}")
        keys.append(command("-c", KEY, program=sys.executable, check=True).stdout)
    assert keys[0] == keys[1]
    assert len(set(keys)) == 3


def test_the_least_recently_used_go_first_and_nothing_in_use_or_foreign(cache):
    names = [str(digit) * 40 for digit in range(4)]
    for age, name in enumerate(names):
        with open_journal(cache / "results", name) as journal:
            journal.write(0, bytes(1000))
        os.utime(cache / "results" / name, (age, age))
    (cache / "results/notes.txt").write_text("mine")
    with open_journal(cache / "results", names[0]):
        assert pruning.prune(2500) < 2500
        assert [each.path.name for each in pruning.entries()] == [names[3], names[0]]
        assert pruning.prune(0) > 1000
    assert (cache / "results/notes.txt").exists()


def test_a_run_keeps_the_limit_and_the_command_shows_and_clears(cache, monkeypatch):
    monkeypatch.setenv("DCVFRAME_CACHE_LIMIT", "0")
    dcv.run(integrator_plant(), [*QUICK, "model.epochs=2"])
    assert not any(each.path.parent.name == "results" for each in pruning.entries())
    dcv.cache_folder("built/one", lambda folder: (folder / "big").write_bytes(bytes(3_000_000)))
    tool = dcv.cache_folder("tool", lambda folder: (folder / "program").touch())
    assert ["built", "1", "3.0"] in map(str.split, command("cache").stdout.splitlines())
    assert command("cache", "clear").stdout.split()[-3:] == ["total", "0", "0.0"]
    assert (tool / "program").exists()
    monkeypatch.setenv("DCVFRAME_CACHE_LIMIT", "lots")
    assert "give a number of GB" in command("cache").stderr


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        (r"C:\msys64\cc", "{}"),
        (r"C:\msys64\cc", "{} -O1"),
        (r"C:\My Tools\cc", "{}"),
        (r"C:\My Tools\cc", '"{}" -O1'),
    ],
)
def test_the_compilers_path_keeps_its_backslashes_and_spaces(name, setting, tmp_path, monkeypatch):
    program = tmp_path / name
    program.write_text(f'#!/bin/sh\nexec {shutil.which("cc")} "$@"\n')
    program.chmod(0o755)
    monkeypatch.setenv("CC", setting.format(program))
    Path("one.c").write_text("int one(void) { return 1; }")
    compile_library(Path("one.c"), Path("one.so"), [])
    assert Path("one.so").exists()


@pytest.mark.parametrize(("system", "native"), [("Linux", True), ("Windows", False)])
def test_the_processors_own_instructions_are_not_used_on_windows(system, native, monkeypatch):
    Path("cc").write_text(f'#!/bin/sh\necho "$@" >> calls\nexec {shutil.which("cc")} "$@"\n')
    Path("cc").chmod(0o755)
    monkeypatch.setenv("CC", "./cc")
    monkeypatch.setattr("platform.system", lambda: system)
    assert shared_library(f"int {system};", [], native=True).exists()
    assert ("-march=native" in Path("calls").read_text()) == native
