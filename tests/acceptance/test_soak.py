"""`dcvframe connect --write` against the simulated server, for long and through every fault."""

import collections
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from asyncua.common.callback import CallbackType

import dcvframe as dcv
from dcvframe.connection.simulated import BAD, FROZEN, GOOD, STUCK
from dcvframe.plant.scenarios import draw_scenarios
from opc_ua import Served, cut_connections, write_tags
from support import COMMAND, free_port

pytestmark = pytest.mark.acceptance
STEPS, PERIOD = 10_000, 0.06
CALM = 20  # steps in control and near the target, which show that control is regained
PATIENCE = 3000  # steps, after which it counts as locked out
DESIGN = "workers=1 dataset.scenarios=32 evaluation.scenarios=4 evaluation.runs=0 baseline=none "
DESIGN += "evaluation.stress=false refinement.rounds=0 report=false tracking.enabled=false"


def ode(v):
    exchanged = 0.6 * (v.coil - v.water)
    return {
        "water": (exchanged + v.steam - v.loss * (v.water - 15)) / 5,
        "coil": (v.power - exchanged) / 2,
    }


PLANT = dcv.Plant(
    "two heaters",
    states=[dcv.State("water", initial=(25, 65)), dcv.State("coil", initial=(25, 70))],
    inputs=[
        dcv.Input("power", bounds=(0, 30), rate=5, manual=True),
        dcv.Input("steam", bounds=(0, 12), manual=True),
    ],
    disturbances=[dcv.Disturbance("loss", values=(0.19, 0.21))],
    parameters=[dcv.Parameter("target", 55, within=(45, 65))],
    measurements=[dcv.Measurement(name, noise=0.05) for name in ("water", "coil")],
    horizon=dcv.Horizon("infinite", steps=40, dt=0.5, unit="min"),
    ode=ode,
    running_cost=lambda v: (v.water - v.target) ** 2 + 0.02 * (v.power**2 + v.steam**2),
    constraints=lambda v: {"coil limit": v.coil <= 90},
)
NAMES = [f"u.{each.name}" for each in PLANT.inputs]


class Audited(Served):
    """It checks each write against what the client last read, and runs a script of faults."""

    def __post_init__(self):
        super().__post_init__()
        self.turns, self.wrong, self.seen, self.last = iter(()), [], {}, {}
        subscribe = self.server.aio_obj.iserver.callback_service.addListener
        subscribe(CallbackType.PostRead, self.note_read, priority=1)
        subscribe(CallbackType.PostWrite, self.check_write, priority=1)

    def note_read(self, event, _):
        if event.is_external:
            pairs = zip(event.request_params.NodesToRead, event.response_params, strict=True)
            self.seen |= {read.NodeId.Identifier: value.Value.Value for read, value in pairs}

    def check_write(self, event, _):
        pairs = zip(event.request_params.NodesToWrite, event.response_params, strict=True)
        for write, code in pairs:
            name, value = write.NodeId.Identifier, write.Value.Value.Value
            if event.is_external and name in NAMES:
                declared, applied = PLANT.inputs[NAMES.index(name)], self.seen[f"{name}.applied"]
                # A move counts from the applied value in a takeover, and else from the last write.
                move = min(abs(value - applied), abs(value - self.last.get(name, applied)))
                low, high = declared.bounds
                is_auto = self.seen["auto"] and self.seen[f"{name}.auto"]
                if not (
                    is_auto and low <= value <= high and move <= (declared.rate or high) + 1e-9
                ):
                    self.wrong.append((len(self.history), name, value, applied))
                if code.is_good():
                    self.last[name] = value

    def wait(self):
        next(self.turns, None)
        super().wait()


class Trial:
    """Each fault is a generator that yields once for each step that it lasts."""

    def __init__(self, served, command, errors):
        self.served, self.command, self.errors = served, command, errors
        self.rng, self.recoveries = np.random.default_rng(0), collections.defaultdict(list)
        self.start()

    def start(self):
        self.process = subprocess.Popen(self.command, stdout=self.errors, stderr=self.errors)

    def lasting(self, steps, changes):
        """The nodes' values by name: during the fault, and after it."""
        for name, (during, _) in changes.items():
            self.served.nodes[name].write_value(during)
        yield from range(steps)
        for name, (_, after) in changes.items():
            self.served.nodes[name].write_value(after)

    def sensor(self, fault):
        name = self.rng.choice(["y.water", "y.coil"])
        yield from self.lasting(self.rng.integers(1, 40), {f"{name}.fault": (fault, GOOD)})

    def spike(self):
        name, size = self.rng.choice(["y.water", "y.coil"]), 10 ** self.rng.uniform(0, 9)
        yield from self.lasting(1, {f"{name}.offset": (self.rng.choice([-1, 1]) * size, 0.0)})

    def drift(self):
        name, rate = self.rng.choice(["y.water", "y.coil"]), self.rng.choice([-0.1, 0.1])
        for step in range(30):
            yield from self.lasting(1, {f"{name}.offset": (rate * step, 0.0)})

    def valve(self, fault):
        name = self.rng.choice(NAMES)
        yield from self.lasting(self.rng.integers(1, 30), {f"{name}.fault": (fault, GOOD)})

    def held(self):
        name = self.rng.choice(NAMES)
        changes = {f"{name}.auto": (False, True), f"{name}.manual": (self.rng.uniform(0, 9), 0.0)}
        yield from self.lasting(30, changes)

    def overheated_in_manual(self):
        yield from self.lasting(12, {"auto": (False, True), "u.power.manual": (30.0, 30.0)})

    def parameter(self):
        yield from self.lasting(5, {"p.target": (99.0, self.rng.uniform(47, 63))})

    def server_stall(self):
        async def stall():
            time.sleep(self.rng.choice([0.2, 1.5, 5]))

        self.served.server.tloop.post(stall())
        yield

    def own_stall(self):
        self.process.send_signal(signal.SIGSTOP)
        yield from range(self.rng.integers(2, 40))
        self.process.send_signal(signal.SIGCONT)

    def cut(self):
        cut_connections(self.served)
        yield

    def restart(self, number):
        self.process.send_signal(number)
        while self.process.poll() is None:
            yield
        assert self.process.returncode == (0 if number == signal.SIGTERM else -number)
        self.start()

    def regained(self):
        """Gives the steps until `CALM` have been in control, with none between off the target."""
        calm = 0
        for step in range(PATIENCE):
            yield
            assert self.process.poll() is None
            (water, _, target), _, written = self.served.history[-1]
            if abs(water - target) > 1.5:
                calm = 0
            elif (calm := calm + (written.keys() == {*NAMES, "heartbeat"})) == CALM:
                return step + 1
        pytest.fail(f"Control was not regained by step {len(self.served.history)}.")

    def turns(self):
        faults = {
            "spike": self.spike,
            "drift": self.drift,
            "lost sensor": lambda: self.sensor(BAD),
            "stale sensor": lambda: self.sensor(FROZEN),
            "frozen sensor": lambda: self.sensor(STUCK),
            "refused write": lambda: self.valve(BAD),
            "stuck valve": lambda: self.valve(STUCK),
            "held input": self.held,
            "overheated in manual": self.overheated_in_manual,
            "parameter": self.parameter,
            "server's stall": self.server_stall,
            "own stall": self.own_stall,
            "cut connection": self.cut,
            "terminated": lambda: self.restart(signal.SIGTERM),
            "killed": lambda: self.restart(signal.SIGKILL),
        }
        yield from self.regained()
        while len(self.served.history) < STEPS:
            for name in self.rng.permutation(list(faults)).tolist():
                print(f"Step {len(self.served.history)}: {name}", file=self.errors, flush=True)
                yield from faults[name]()
                self.recoveries[name].append((yield from self.regained()) - CALM)
        self.served.stop.set()


def test_it_never_writes_outside_the_limits_and_regains_control_after_each_fault():
    folder = dcv.run(PLANT, DESIGN.split()).folder / "policy"
    served = Audited(PLANT, dcv.load_policy(folder).window, free_port(), PERIOD)
    tags = write_tags(served, fallback={"power": 0, "steam": 0})
    command = [COMMAND, "connect", folder, tags, "--write", "--log=log.csv"]
    served.server.start()
    with Path("said.txt").open("a") as errors:
        trial = Trial(served, command, errors)
        try:
            served.turns = trial.turns()
            served.serve(draw_scenarios(PLANT, 100, "random", 0, "soak"), served.runs.append)
        finally:
            trial.process.kill()
            trial.process.wait()
            served.close()
    writes = sum(name in NAMES for name, _ in served.writes)
    print(f"\n  {len(served.history)} steps, and {writes} inputs written")
    for name, steps in sorted(trial.recoveries.items()):
        print(f"  {name}: {len(steps)} times, back at the target within {max(steps)} steps")
    assert len(served.history) >= STEPS
    assert served.last.keys() == set(NAMES)  # so the audit has seen the writes
    assert served.wrong == []
    assert "Traceback" not in Path("said.txt").read_text()
