"""What the scoreboard leaves out for its rows: their exports, and other seeds.

The other files run the other seeds of those rows about which they check more.
"""

import pytest

from scoreboard.rows import ROWS

pytestmark = pytest.mark.acceptance
OTHER_SEEDS = {
    **dict.fromkeys(["satellite", "polymerisation", "grade_transition"], (1, 2)),
    **dict.fromkeys(["column", "fed_batch", "cascade", "coupling"], (4102,)),
    **dict.fromkeys(["cstr_one_sensor", "elastic_drive"], (4102,)),
}


# `emulsion` is unstable on replayed readings, and has its own check.
@pytest.mark.parametrize("name", [name for name in ROWS if name != "emulsion"])
def test_every_form_of_the_policy_agrees(scored, name):
    scored(name).check_exports()


@pytest.mark.parametrize(("name", "seed"), [(n, s) for n in OTHER_SEEDS for s in OTHER_SEEDS[n]])
def test_other_seeds_meet_the_target(whole_run, name, seed):
    whole_run(name, seed)
