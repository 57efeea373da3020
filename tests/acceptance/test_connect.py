"""`connect` in real time, against servers that the tests start on 127.0.0.1."""

import asyncio
import contextlib
import itertools
import signal
import subprocess

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.connection.simulated import BAD, FROZEN, GOOD
from opc_ua import Served, connected, wait_until, write_tags
from support import (
    COMMAND,
    QUICK,
    command,
    estimating,
    free_port,
    integrator_plant,
    linear_dcv,
    scenario_from,
)

pytestmark = pytest.mark.acceptance


def test_it_controls_through_faults_manual_and_a_restart_within_the_limits():
    plant = integrator_plant(inputs=[dcv.Input("u", bounds=(-0.1, 0.1), rate=0.03)])
    policy = estimating(plant, linear_dcv([1, 5, 0, 0]))
    scenarios = [scenario_from(plant, 0.4, *scenario_from(plant).x0[1:])]
    first = Served(plant, policy.window, free_port(), 0.1)

    def settles(server, **nodes):
        """Waits for more steps of the kind that the nodes should bring about."""
        for name, value in nodes.items():
            server.nodes[name].write_value(value)
        start = len(server.history) + 12
        wait_until(lambda: len(server.history) > start + 3)
        return {name for *_, written in server.history[start:] for name in written}

    async def slow_to_stop():
        """So that the client has the time to reconnect, which must not keep the server open."""
        first.server.aio_obj.bserver.closing_tasks.append(asyncio.create_task(asyncio.sleep(2)))
        first.server.tloop.timeout = 15

    with contextlib.ExitStack() as client:
        with first.running(scenarios):
            client.enter_context(connected(policy, write_tags(first)))
            wait_until(lambda: first.history and abs(first.history[-1][0][0]) < 0.2)
            assert settles(first, **{"y.x.fault": BAD}) == set()
            assert settles(first, **{"y.x.fault": GOOD, "auto": False}) == {"heartbeat"}
            first.nodes["u.u.manual"].write_value(0.08)
            settles(first)
            start = len(first.writes)
            assert settles(first, auto=True) == {"heartbeat", "u.u"}
            assert next(v for n, v in first.writes[start:] if n == "u.u") == pytest.approx(0.08)
            assert settles(first, **{"y.x.fault": FROZEN}) == set()
            first.server.tloop.post(slow_to_stop())
        with Served(plant, policy.window, first.port, 0.1).running(scenarios) as second:
            wait_until(lambda: second.history and abs(second.history[-1][0][0]) < 0.02)
    for server in (first, second):
        for (_, before, _), (_, _, written) in itertools.pairwise(server.history):
            assert abs(written.get("u.u", 0)) <= 0.1
            # A slow machine may put two of the client's steps into one of the plant's.
            assert abs(written.get("u.u", before[0]) - before[0]) <= 2 * 0.03 + 1e-12


def test_the_two_commands_work_together_and_write_only_when_told():
    folder = dcv.run(integrator_plant(), [*QUICK, "baseline=none"]).folder / "policy"
    arguments = [COMMAND, "simulate", folder, f"--port={free_port()}", "--period=0.2"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert "is at opc.tcp://127.0.0.1:" in server.stdout.readline()
            for log, flags in {"watched.csv": [], "written.csv": ["--write"]}.items():
                command(
                    "connect", folder, "tags.yaml", "--steps=15", "--log", log, *flags, check=True
                )
            assert "exists" in command("connect", folder, "tags.yaml", "--log=watched.csv").stderr
        finally:
            server.send_signal(signal.SIGTERM)
    assert server.returncode == 0
    watched, written = (
        np.genfromtxt(f, names=True, delimiter=",") for f in ("watched.csv", "written.csv")
    )
    assert not watched["u"].any()
    assert watched["proposed_u"].all()
    assert abs(written["x"][-1]) < 0.7 * abs(written["x"][0])
