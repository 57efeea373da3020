"""Plants on which descent needs short runs, and one whose only unknown is the weather to come."""

import pytest

pytestmark = pytest.mark.acceptance
SHORT = pytest.mark.xfail(reason="see the results", raises=AssertionError, strict=True)


@pytest.mark.parametrize(
    "name", ["pumping_kite", "greenhouse", pytest.param("furuta_swing_up", marks=SHORT)]
)
def test_it_is_within_one_percent(design, name):
    found = design(name, 5106, "report=false", "evaluation={mpc:false,runs:0}")[2].metrics
    if found["policy"]["worst_violation"] or found["test"]["failed"]:
        pytest.fail("A run broke a limit, or a solve failed.")
    assert found["policy"]["gap_percent"] < 1
