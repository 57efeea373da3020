"""Each page's `python` and `console` blocks are run in order, as a reader would."""

import re
import runpy
import shlex
import shutil
import sys

import pytest
import yaml

from support import COMMAND, ROOT, STORED, command

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = re.compile(r"(?:Save this as\s+`(\S+)`:\s+)?```(python|console|csv)\n(.*?)```", re.DOTALL)
SMALLER = {
    "heated_tank.py": [
        "dataset.scenarios=32",
        "model.epochs=30",
        "model.samples=1000",
        "refinement.rounds=0",
        "refinement.tuning=false",
        "refinement.scenarios=8",
        "baseline=none",
    ],
    "evaluate": [],
    "case=table": [],
}
FEWER = [
    "evaluation.scenarios=8",
    "workers=1",
    "report=false",
    "tracking.enabled=false",
    "evaluation.stress=false",
]


SLOW = {"python", "sweeps", "tables"}
AT_FULL_SIZE = {"step_tests"}  # in tests/acceptance
WITH_CODE = [
    pytest.param(page, id=page.stem, marks=[pytest.mark.acceptance] * (page.stem in SLOW))
    for page in PAGES
    if BLOCKS.search(page.read_text()) and page.stem not in AT_FULL_SIZE
]


@pytest.mark.parametrize("page", WITH_CODE)
def test_the_code_runs(page, tmp_path):
    if page.stem == "policy":
        shutil.copytree(STORED, "out")
    printed = ""
    for file, kind, code in BLOCKS.findall(page.read_text()):
        if file:
            (tmp_path / file).write_text(code)
        elif kind == "python":
            printed += command("-c", code, program=sys.executable, check=True).stdout
        else:
            for program, first, *rest in ([*shlex.split(line), ""] for line in code.splitlines()):
                arguments = [
                    *filter(None, [first, *rest]),
                    *(SMALLER[first] + FEWER if first in SMALLER else []),
                ]
                printed += command(
                    *arguments, program=COMMAND if program == "dcvframe" else program, check=True
                ).stdout
    if page.stem == "tutorial":
        assert "[40.] SATURATED" in printed
        assert "\n0 inputs differ" in printed
        assert abs(float(re.search(r"gap, % +(?:under )?(\S+)", printed)[1])) < 0.5


def test_the_readmes_links_lead_somewhere():
    for target in re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text()):
        assert (ROOT / target).exists(), target


def test_the_generated_pages_are_current():
    for file, text in runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]().items():
        assert file.read_text("utf-8") == text, "Run `make manual`."


def test_the_architecture_page_names_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    names = re.findall(r"`(\w+/[\w/]+\.(?:py|c))`", page)
    assert len(names) > 10
    assert not [n for n in names if not ((ROOT / n).exists() or (ROOT / "dcvframe" / n).exists())]


def test_every_setting_is_in_the_reference():
    reference, root = (
        (ROOT / "docs/config.md").read_text(),
        yaml.safe_load((ROOT / "conf/config.yaml").read_text()),
    )
    sections = [(name, keys) for name, keys in root.items() if name not in ("defaults", "hydra")]
    for group in ("dataset", "model", "ocp_solver", "online_solver", "estimator", "safety"):
        sections += [
            (group, yaml.safe_load(file.read_text())) for file in ROOT.glob(f"conf/{group}/*")
        ]
    for section, keys in sections:
        own = keys.get(section, keys) if isinstance(keys, dict) else None
        names = (
            [f"{section}.{key}" for key in own if key not in ("name", "defaults")]
            if own
            else [section]
        )
        assert all(f"`{name}`" in reference for name in names), names
