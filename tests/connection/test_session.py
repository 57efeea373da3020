"""A session and a simulated plant that take turns, so that no result depends on the clock."""

import asyncio
import datetime
import json
import time
from pathlib import Path

import numpy as np
import pytest
from asyncua import ua

import dcvframe as dcv
from dcvframe.connection.link import Link
from dcvframe.connection.log import Log
from dcvframe.connection.nodes import check_holds
from dcvframe.connection.session import Session
from dcvframe.connection.simulated import BAD, GOOD, STUCK
from dcvframe.connection.tags import read_tags
from opc_ua import Served, cut_connections, logged, write_tags
from support import ROOT, estimating, free_port, linear_dcv, scenario_from

PLANT = dcv.Plant(
    "mixer",
    states=[dcv.State("x", initial=(0, 1))],
    inputs=[dcv.Input("a", bounds=(-1, 1), rate=0.2, initial=0), dcv.Input("b", bounds=(-1, 1))],
    parameters=[dcv.Parameter("target", 0.5, within=(0, 1))],
    horizon=dcv.Horizon("infinite", steps=30, dt=0.25),
    ode=lambda v: {"x": v.a + v.b - v.x},
    running_cost=lambda v: (v.x - v.target) ** 2,
)
HOUR = 3600
NSU = "nsu=urn:dcvframe:simulated;s="


class TakingTurns(Served):
    """Each period lasts for one call of `meanwhile`."""

    def wait(self):
        self.meanwhile()


class Rig:
    def __init__(self, server, law, runner):
        self.server, self.law, self.run = server, law, runner.run
        self.session = None

    def connect(self, *, writes=True, **changes):
        self.disconnect()
        self.policy = dcv.Policy(self.law)
        tags = read_tags(write_tags(self.server, **changes), self.law.ports)
        self.session = Session(self.policy, tags, writes=writes)
        self.log = Log(Path("log.csv"), self.policy)
        self.run(self.session.open())

    def disconnect(self):
        if self.session:
            self.run(self.session.close())
        self.session = None

    def play(self, script):
        """Run the plant from rest. After each `yield n` of the script, n steps go by."""

        def turns():
            for count in script:
                for _ in range(count):
                    if self.session:
                        self.run(self.session.step(self.log))
                    yield
            self.server.stop.set()
            yield

        self.server.meanwhile = turns().__next__
        self.server.serve([scenario_from(PLANT, 0.2, 0)], self.server.runs.append)
        assert self.server.stop.is_set()

    def set(self, **values):
        for name, value in values.items():
            self.server.nodes[name.replace("_", ".")].write_value(value)

    def written(self, steps):
        """In each of the last steps, by node."""
        return [written for *_, written in self.server.history[-steps:]]

    def applied(self, steps):
        return np.array([u for _, u, _ in self.server.history[-steps:]])

    @property
    def x(self):
        return self.server.history[-1][0][0]

    def add(self, name, value, kind=None, *, writable=True):
        objects = self.server.server.nodes.objects
        node = objects.add_variable(ua.NodeId(name, 2), name, value, kind)
        node.set_writable(writable)
        return node

    def link(self, **changes):
        link = Link(read_tags(write_tags(self.server, **changes), self.law.ports), self.law)
        try:
            self.run(link.open(writes=True))
        except dcv.DCVError:
            self.run(link.close())
            raise
        return link


@pytest.fixture(scope="module")
def shared():
    # Each input is target - x / 2, which settles x on the target.
    law = estimating(PLANT, linear_dcv([[1, 0, 0.5, 0, -1], [0, 1, 0.5, 0, -1]])).law
    server = TakingTurns(PLANT, law.sensor_window, free_port(), HOUR)
    first = {name: node.read_value() for name, node in server.nodes.items()}
    server.server.start()
    yield server, law, first
    server.close()


@pytest.fixture
def rig(shared):
    server, law, first = shared
    # A step in manual ends the plant's watch of the heartbeat, and sets its parameter back.
    server.stop.clear()
    for name, value in (first | {"auto": False}).items():
        server.nodes[name].write_value(value)
    with asyncio.Runner() as runner:
        rig = Rig(server, law, runner)
        rig.play([2])
        rig.set(auto=True)
        server.stop.clear()
        server.history.clear()
        server.writes.clear()
        yield rig
        rig.disconnect()


def test_the_plant_starts_at_rest_and_watching_leaves_it_there(rig):
    def script():
        rig.connect(writes=False, fallback={"a": -1})
        yield 8
        rig.run(rig.session.run(rig.log, 0))

    rig.play(script())
    assert rig.server.writes == []
    assert [y[0] for y, *_ in rig.server.history] == pytest.approx(8 * [0.2], abs=1e-3)
    assert np.ptp([y[0] for y, *_ in rig.server.history]) < 1e-6
    assert Path("log.csv").read_text().count("\n") == 8


def test_the_plant_switches_without_a_bump_and_obeys_the_heartbeat(rig):
    def script():
        yield 1
        [rest] = rig.applied(1)
        rig.set(auto=False, u_a_manual=0.7)
        yield 2
        rig.set(auto=True)
        yield 5
        assert rig.applied(7) == pytest.approx(np.tile([0.7, rest[1]], (7, 1)))
        rig.connect()
        yield 12
        rig.disconnect()
        yield 5
        last, *held, first, second = rig.applied(6)
        assert held == pytest.approx(np.tile(last, (3, 1)))
        assert first == pytest.approx([last[0] - 0.2, rest[1]])  # within its limit on moves
        assert second == pytest.approx(rest)
        rig.set(u_a=1.0)
        yield 1
        rig.connect()
        yield 1
        assert rig.applied(2) == pytest.approx(np.tile(rest, (2, 1)))
        yield 25
        assert rig.x == pytest.approx(0.5, abs=1e-3)

    rig.play(script())


def test_an_input_in_manual_is_not_written_and_is_taken_over_without_a_bump(rig, caplog):
    def script():
        rig.connect()
        yield 8
        rig.set(u_b_auto=False, u_b_manual=-0.6)
        yield 10
        assert [set(each) for each in rig.written(10)] == 10 * [{"u.a", "heartbeat"}]
        assert "In control, with 'b' in manual." in caplog.text
        rig.set(u_b_auto=True)
        yield 20
        assert rig.written(20)[0]["u.b"] == pytest.approx(-0.6)
        assert rig.x == pytest.approx(0.5, abs=0.01)

    rig.play(script())
    assert [row["held"] for row in logged()[7:11]] == ["", "b", "b", "b"]


def test_a_parameter_follows_its_node_and_keeps_its_value_while_that_is_out_of_range(rig, caplog):
    def script():
        rig.connect()
        rig.set(p_target=0.8)
        yield 25
        assert rig.x == pytest.approx(0.8, abs=1e-3)
        assert rig.server.history[-1][0][-1] == 0.8
        for wrong in (1.5, np.nan):
            rig.set(p_target=wrong)
            yield 2
            assert rig.policy.parameters == {"target": 0.8}
            assert "heartbeat" in rig.written(1)[0]

    rig.play(script())
    assert caplog.text.count("the last value holds: 'target'") == 1
    assert logged()[-1]["target"] == "0.8"


@pytest.mark.parametrize("fallback", [{}, {"a": -0.5, "b": 0}])
def test_a_refused_write_undoes_the_others_which_then_stay_or_fall_back(rig, caplog, fallback):
    def script():
        rig.connect(fallback=fallback, ramp=0)
        rig.set(watchdog=0, p_target=1.0, u_b_fault=BAD)
        yield 1  # the last step in which it is written
        [(a, _)] = rig.applied(1)
        yield 7
        assert [name for name, _ in rig.server.writes[3:5]] == ["u.a", "u.a"]
        assert rig.server.writes[3][1] > rig.server.writes[4][1] == a
        later = [each.get("u.a") for each in rig.written(6)]
        expected = np.maximum(a - 0.2 * np.arange(1, 7), -0.5) if fallback else 6 * [None]
        assert later == pytest.approx(expected)
        assert not any("heartbeat" in each for each in rig.written(7))
        cut_connections(rig.server)
        yield 2
        assert rig.written(1) == [{"u.a": -0.5} if fallback else {}]
        rig.set(u_b_auto=False)
        yield 1
        assert set(rig.written(1)[0]) == {"u.a", "heartbeat"}
        rig.set(u_b_auto=True, u_b_fault=GOOD)
        yield 25
        assert rig.x == pytest.approx(1, abs=0.01)

    rig.play(script())
    refusal = f"refuses to write '{NSU}u.b' (BadUserAccessDenied)."
    outcome = "Fallback values are written to 'a'. The last value stays on 'b'."
    assert f"{refusal} {outcome if fallback else 'The last value stays on'}" in caplog.text


def test_a_refused_heartbeat_stops_the_inputs(rig):
    def script():
        rig.connect(heartbeat=f"{NSU}beat", ramp=0)
        yield 1
        beat.set_writable(False)
        yield 4
        assert rig.applied(5) == pytest.approx(np.tile(rig.applied(1), (5, 1)))
        assert rig.written(3) == 3 * [{}]

    beat = rig.add("beat", False)
    rig.play(script())
    assert beat.read_value() is True


def test_a_spike_is_bridged_and_a_sensor_that_stays_wrong_leads_to_the_fallback_values(rig, caplog):
    def script():
        rig.connect(fallback={"a": 0, "b": 0}, max_lost=3)
        yield 25
        rig.set(y_x_offset=50.0)
        yield 1
        rig.set(y_x_offset=0.0)
        yield 4
        assert "Not believed: 'x'" in caplog.text
        assert rig.applied(5) == pytest.approx(np.full((5, 2), 0.25), abs=2e-3)
        rig.set(y_x_fault=STUCK, p_target=1.0)
        yield 12
        assert rig.written(1) == [{"u.a": 0, "u.b": 0}]
        rig.set(y_x_fault=GOOD)
        yield 30
        assert rig.x == pytest.approx(1, abs=0.01)

    rig.play(script())
    assert "Not in control: the reading of 'x' is not believed." in caplog.text


def test_with_nothing_to_hand_over_to_it_goes_on_bridging_a_sensor_that_stays_wrong(rig, caplog):
    def script():
        rig.connect(heartbeat=None, max_lost=3)
        yield 25
        rig.set(y_x_fault=STUCK, p_target=1.0)
        yield 25
        assert [set(each) for each in rig.written(25)] == 25 * [{"u.a", "u.b"}]
        assert rig.x == pytest.approx(1, abs=0.05)

    rig.play(script())
    assert [row["suspect"] for row in logged()[-10:]] == 10 * ["x"]
    assert "Not believed: 'x'" in caplog.text


@pytest.mark.parametrize(("age", "resumes"), [(0.5, True), (3.5, True), (200, False), (-9, False)])
def test_it_goes_on_from_its_saved_state_unless_that_is_too_old(rig, caplog, age, resumes):
    def script():
        rig.connect()
        rig.set(p_target=0.9, watchdog=0)
        yield 25
        rig.disconnect()
        yield min(max(int(age), 0), 3)
        saved = json.loads(Path("tags.yaml.state").read_text())
        Path("tags.yaml.state").write_text(json.dumps(saved | {"time": time.time() - age * HOUR}))
        # Only what it remembers can now stand in for the reading and the parameter.
        rig.set(y_x_fault=BAD, p_target=np.nan)
        yield 1
        rig.connect(ramp=0)
        yield 1

    rig.play(script())
    expected = {"u.a": 0.45, "u.b": 0.45, "heartbeat": 1} if resumes else {}
    assert rig.written(1)[0] == pytest.approx(expected, abs=2e-3)
    assert ("Resuming" if resumes else "Starting afresh") in caplog.text


def test_a_damaged_state_is_passed_over_and_another_file_is_not_overwritten(rig, caplog):
    def script():
        rig.connect()
        yield 1

    rig.play(script())
    text = Path("tags.yaml.state").read_text()
    for damaged in ("", "\0" * 99, text[:99], text[:-30] + "BBBB" + text[-26:], text[:-9] + '"}'):
        caplog.clear()
        Path("tags.yaml.state").write_text(damaged)
        rig.connect()
        assert "Starting afresh" in caplog.text
    with pytest.raises(dcv.DCVError, match="would be overwritten"):
        rig.connect(state="log.csv")


def test_a_state_that_cannot_be_saved_does_not_cost_the_control(rig, caplog):
    def script():
        rig.connect(state="no/such/folder")
        yield 3

    rig.play(script())
    assert ["heartbeat" in each for each in rig.written(3)] == 3 * [True]
    assert caplog.text.count("The state cannot be saved") == 1


@pytest.mark.parametrize("fails", [False, True])
def test_at_its_end_and_after_an_error_it_moves_to_the_fallback_values(rig, caplog, fails):
    class Failing(Log):
        def add(self, *_):
            raise RuntimeError

    def script():
        rig.connect(period=0.02, max_age={"x": None}, fallback={"a": -0.9})
        yield 0
        if fails:
            with pytest.raises(RuntimeError):
                rig.run(rig.session.run(Failing(Path("log.csv"), rig.policy), None))
        else:
            rig.run(rig.session.step(rig.log))
            rig.session.stop()
            rig.run(rig.session.run(rig.log, None))

    rig.play(script())
    a = [value for name, value in rig.server.writes if name == "u.a"]
    assert a[-1] == -0.9
    assert np.abs(np.diff([0, *a])).max() == pytest.approx(0.2, abs=1e-3)
    assert "Ended. Fallback values are written to 'a'. The last value stays on 'b'." in caplog.text


@pytest.mark.parametrize(
    ("more", "writes", "warns"),
    [
        ({}, True, True),
        ({"fallback": {"a": 0}}, True, True),
        ({"fallback": {"a": 0, "b": 0}}, True, False),
        ({"heartbeat": f"{NSU}heartbeat"}, True, False),
        ({}, False, False),
    ],
)
def test_writing_with_neither_a_heartbeat_nor_fallback_values_warns(
    rig, caplog, more, writes, warns
):
    rig.connect(writes=writes, **{"heartbeat": None} | more)
    assert ("THE PLANT IS NOT PROTECTED" in caplog.text) == warns


def test_a_steady_value_is_stale_only_if_both_of_its_stamps_are_old(rig):
    link, now = rig.link(), datetime.datetime.now(datetime.UTC)
    old, server = now - datetime.timedelta(days=1), rig.server.server

    def read(source, own):
        value = ua.DataValue(ua.Variant(0.5), SourceTimestamp=source, ServerTimestamp=own)
        server.write_attribute_value(rig.server.nodes["y.x"].nodeid, value)
        return rig.run(link.read()).y[0]

    found = [read(*stamps) for stamps in [(old, now), (now, old), (old, old), (old, None)]]
    np.testing.assert_equal(found, [0.5, 0.5, np.nan, np.nan])
    rig.run(link.close())


def test_a_namespace_keeps_its_uri_when_its_index_changes(rig):
    server, uris = rig.server.server, ["urn:ours", "urn:theirs"]
    for value, uri in enumerate(uris):
        node = ua.NodeId("level", server.register_namespace(uri))
        server.nodes.objects.add_variable(node, "level", float(value))
    listed = server.get_node(ua.ObjectIds.Server_NamespaceArray)
    first = listed.read_value()
    for name in ("nsu=urn:ours;s=level", f"ns={first.index('urn:ours')};s=level"):
        listed.write_value(first)
        link = rig.link(measurements={"x": name})
        assert rig.run(link.read()).y == 0
        rig.run(link.close())
        listed.write_value([*first[:-2], *reversed(uris)])  # so ours now is the one with a 1
        rig.run(link.open(writes=True))
        assert rig.run(link.read()).y == 1
        rig.run(link.close())


def test_nodes_that_cannot_serve_are_named(rig):
    for name, value in {"text": "20.5", "array": [1.0, 2.0], "whole": 0}.items():
        rig.add(name, value)
    rig.add("locked", 0.0, writable=False)
    rig.add("empty", 0.0).write_value(ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.Bad)))
    rig.run(rig.link(measurements={"x": f"{NSU}empty"}).close())
    for key, name, node, message in [
        ("inputs", "a", "ns=2;s=typo", "'ns=2;s=typo' cannot be read"),
        ("inputs", "a", "ns=2;s=whole", "of the type Int64; name a Float"),
        ("inputs", "a", "ns=2;s=locked", "may not write"),
        ("inputs", "a", "ns=2;s=array", "inputs.a needs a single value"),
        ("inputs", "a", "valve", "no node's id"),
        ("inputs", "a", "nsu=urn:typo;s=u.a", "not among the server's, .*urn:dcvframe:simulated"),
        ("inputs", "a", "ns=2;s=y.x", "is measurements.x, so it can serve for nothing else"),
        ("measurements", "x", "ns=2;s=text", "String; measurements.x needs a number"),
        ("measurements", "x", "ns=2;s=array", "measurements.x needs a single value"),
        ("measurements", "x", "i=85", "cannot be read"),
        ("parameters", "target", "ns=2;s=array", "needs a single value"),
        ("input_auto", "a", "ns=2;s=text", "needs a number"),
    ]:
        with pytest.raises(dcv.DCVError, match=message):
            rig.link(**{key: rig.server.tags()[key] | {name: node}})


@pytest.mark.parametrize(
    ("kind", "values", "holds"),
    [
        ("Boolean", [0, 1], True),
        ("Boolean", [0, 2], False),
        ("Byte", [0, 255], True),
        ("UInt16", [-1, 1], False),
        ("SByte", [0, 200], False),
        ("Int32", [0, 0.5], False),
    ],
)
def test_a_whole_type_must_hold_each_allowed_value(kind, values, holds):
    try:
        check_holds(ua.VariantType[kind], "i=1", np.array(values, float))
    except dcv.DCVError:
        assert not holds
    else:
        assert holds


def test_a_float_stays_within_its_limit_on_moves(rig):
    rig.add("single", 0, ua.VariantType.Float)
    link = rig.link(inputs={"a": f"{NSU}single", "b": f"{NSU}u.b"})
    assert not rig.run(link.write_each(np.array([0.2, np.nan]), np.zeros(2))).any()
    rig.run(link.close())
    [(_, value)] = rig.server.writes
    assert 0.2 - 1e-7 < value <= 0.2 < float(np.float32(0.2))


def test_a_stall_that_is_short_beside_the_period_does_not_drop_the_link(rig):
    async def stall():
        time.sleep(4.2)  # longer than asyncua would wait

    link = rig.link()
    stalled = asyncio.run_coroutine_threadsafe(stall(), rig.server.server.tloop.loop)
    assert rig.run(link.read()).auto
    stalled.result()
    assert rig.run(link.read()).auto
    rig.run(link.close())


def test_a_released_policy_with_a_preview_needs_an_array_for_it_and_controls(rig):
    rig.law = dcv.load_policy(ROOT / "tests/data/release_2/previews_and_values", "numpy").law
    rig.add("plan", [0.5, 0.6])
    rig.set(y_x=0.4)
    tags = {
        "measurements": {"level": f"{NSU}y.x", "target": f"{NSU}p.target"},
        "inputs": {"feed": f"{NSU}u.a"},
        **{key: {} for key in ("applied", "input_auto", "parameters")},
    }
    with pytest.raises(dcv.DCVError, match=r"previews\.target needs an array"):
        rig.connect(**tags, previews={"target": f"{NSU}y.x.offset"})
    rig.connect(**tags, previews={"target": f"{NSU}plan"})
    for _ in range(3):
        rig.run(rig.session.step(rig.log))
    assert [name for name, _ in rig.server.writes] == 3 * ["u.a", "heartbeat"]
    assert Path("log.csv").read_text().count("\n") == 3
