from pathlib import Path

import pytest
import yaml

import dcvframe as dcv
from dcvframe.connection.tags import read_tags
from dcvframe.signals.ports import Ports
from support import integrator_plant

PORTS = Ports.of(integrator_plant())
SECRET = "correct horse: battery"
GOOD = """endpoint: opc.tcp://127.0.0.1:1
period: 1
measurements: {x: i=1}
inputs:
  u: i=2
"""


def read(text):
    Path("tags.yaml").write_text(text)
    return read_tags(Path("tags.yaml"), PORTS)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"endpoint": f"opc.tcp://me:{SECRET}@127.0.0.1:1"}, "does not belong"),
        ({"security": {"user": "me", "password": SECRET}}, "does not belong"),
        ({"security": SECRET}, "security must have keys"),
        ({"security": {"certificate": "a.der"}}, "needs all of"),
        ({"endpoint": "127.0.0.1"}, "opc.tcp://HOST:PORT"),
        ({"measurements": {}}, "no node for 'x'"),
        ({"applied": {"v": "i=3"}}, "Unknown signal 'v'"),
        ({"heartbeat": "i=2"}, "can serve for nothing else"),
        ({"period": None}, "Give that as `period`"),
        ({"inputs": {"u": "i=1"}}, "is measurements.x, so it .* another for inputs.u"),
        ({"heartbeat": " i=1"}, "is measurements.x, so it .* another for heartbeat"),
        ({"applied": {"u": "i=1"}}, "can serve for nothing else"),
        ({"auto": "i=3", "batch": "i=3"}, "can serve for nothing else"),
        ({"input_auto": {"u": "i=2"}}, "can serve for nothing else"),
        ({"input_auto": {"x": "i=3"}}, "input_auto: Unknown signal 'x'"),
        ({"fallback": {"v": 0}}, "fallback: Unknown signal 'v'"),
        ({"fallback": {"u": "off"}}, "fallback.u='off' is not valid"),
        ({"parameters": {"purity": "i=3"}}, "parameters: Unknown signal 'purity'"),
        ({"period": -1}, "greater than 0"),
        ({"hartbeat": "i=3"}, "heartbeat"),
    ],
)
def test_wrong_tags_are_explained_and_no_password_is_quoted(changes, message):
    with pytest.raises(dcv.DCVError, match=message) as refusal:
        read(yaml.safe_dump(yaml.safe_load(GOOD) | changes))
    assert SECRET not in str(refusal.value)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("auto:", "line 6: `auto` is blank"),
        ("auto: ' '", "`auto` is blank"),
        ("auto: ~", "`auto` is blank"),
        ("heartbeat:", "`heartbeat` is blank"),
        ("batch:", "`batch` is blank"),
        ("fallback:", "`fallback` is blank"),
        ("input_auto: {u: ''}", "`input_auto.u` is blank"),
        ("inputs: {u: i=3}", "line 6: `inputs` is there twice"),
        ("'period': 2", "`period` is there twice"),
        ("  u: i=3", "`inputs.u` is there twice"),
        ("security: {user: a, user: b}", "`security.user` is there twice"),
    ],
)
def test_a_slip_that_yaml_takes_in_silence_is_refused(more, message):
    with pytest.raises(dcv.DCVError, match=message):
        read(GOOD + more)


def test_an_input_may_be_its_own_applied_value_and_switches_may_share_a_node():
    tags = read(GOOD + "applied: {u: i=2}\nauto: i=3\ninput_auto: {u: i=3}\nmax_age: {x: null}")
    assert sorted(tags.nodes.values()) == ["i=1", "i=2", "i=2", "i=3", "i=3"]
    assert tags.state == Path("tags.yaml.state")


def test_a_heartbeat_or_a_batch_may_be_null_as_in_earlier_releases():
    assert read(GOOD + "heartbeat: null\nbatch: ~") == read(GOOD)
