import re
import shutil

import pytest

from support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_manuals_plant_gets_a_good_controller():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/plants.md").read_text(), re.S)[1], names)
    assert abs(names["result"].metrics["policy"]["gap_percent"]) < 0.1


def test_the_manuals_policy_example_runs():
    shutil.copytree(ROOT / "tests/data/format_1", "out")
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/policy.md").read_text(), re.S)[1], names)
    assert 0 <= names["decision"].u[0] <= 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).is_file(), target
