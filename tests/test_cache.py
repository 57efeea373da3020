import ctypes
import os
import shutil
import sys
from pathlib import Path

import pytest

import dcvframe as dcv
from dcvframe.execution import pruning
from dcvframe.execution.compiler import _output, compile_library, shared_library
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


def compiler(name, options=""):
    Path(name).write_text(f'#!/bin/sh\nexec {shutil.which("cc")} {options} "$@"\n')
    Path(name).chmod(0o755)
    return f"./{name}"


def answer():
    return ctypes.CDLL(str(shared_library("int answer(void) { return ANSWER; }", []))).answer()


def test_a_corrected_compiler_builds_anew(cache, monkeypatch):
    monkeypatch.setenv("CC", compiler("wrong", "-DANSWER=1"))
    assert answer() == 1
    monkeypatch.setenv("CC", compiler("right", "-DANSWER=2"))
    assert answer() == 2
    compiler("right", "-DANSWER=3")  # as an upgrade would
    assert answer() == 3


def test_another_c_library_or_another_mac_builds_anew(cache, monkeypatch):
    built = [shared_library("int one;", [])]
    monkeypatch.setattr("platform.libc_ver", lambda: ("glibc", "2.17"))
    built.append(shared_library("int one;", []))
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
    for feature in ("avx2_0", "avx512f"):
        Path("sysctl").write_text(f"#!/bin/sh\necho hw.optional.{feature}: 1\n")
        Path("sysctl").chmod(0o755)
        _output.cache_clear()
        built.append(shared_library("int one;", []))
    assert len(set(built)) == 4


def test_a_library_that_does_not_load_is_built_again_or_else_refused(cache, monkeypatch):
    Path("answer.h").write_text("int gone(void);\n#define ANSWER gone()\n")
    monkeypatch.setenv("CC", compiler("cc", f"-include {Path('answer.h').resolve()}"))
    with pytest.raises(dcv.DCVError, match=r"cannot be loaded .*gone.* Set CC"):
        answer()
    Path("answer.h").write_text("#define ANSWER 42\n")
    assert answer() == 42
