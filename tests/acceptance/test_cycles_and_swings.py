"""Plants on which descent needs short runs or may miss the stop, and one with a forecast."""

import pytest

from support import SHORT

pytestmark = pytest.mark.acceptance


@pytest.mark.parametrize(
    "name",
    ["greenhouse", "trailer_dock", "pumping_kite", pytest.param("furuta_swing_up", marks=SHORT)],
)
def test_it_is_within_one_percent(design, name):
    found = design(name, 5110, "report=false", "evaluation.mpc=false")[2].metrics
    if found["policy"]["worst_violation"] or found["test"]["failed"]:
        pytest.fail("A run broke a limit, or a solve failed.")
    assert found["policy"]["gap_percent"] < 1
