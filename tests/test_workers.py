import functools
import os
import resource
import signal
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

import dcvframe as dcv
from dcvframe.execution.workers import Workers
from support import QUICK, build_dataset, free_port, integrator_plant, kill_tree, setup


def logged_square(log):
    def square(item):
        with open(log, "a") as stream:  # noqa: PTH123
            stream.write(".")
        if item == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if item == "hang":
            time.sleep(600)
        if item == -2:
            time.sleep(0.5)
        return [item**2] * 100

    return functools.partial(square)


def test_a_crashed_or_hanging_solve_counts_as_lost_and_the_rest_are_done(tmp_path):
    workers = Workers(2, cache=tmp_path, timeout=1)
    found = workers.solve(
        logged_square(tmp_path / "log"), [1, "crash", 3, "hang", 5], "", lost=[None]
    )
    assert [each[0] for each in found] == [1, None, 9, None, 25]


def test_a_crash_within_a_batch_loses_only_its_own_item(tmp_path):
    items = [*range(101), "crash", *range(102, 256)]
    found = Workers(2).solve(logged_square(tmp_path / "log"), items, "", lost=[None])
    assert [each[0] for each in found] == [None if n == 101 else n**2 for n in range(256)]


def test_a_solve_that_ran_out_of_time_is_tried_again_with_more(tmp_path):
    job = logged_square(tmp_path / "log"), [-2], "", [None]
    found = [Workers(2, cache=tmp_path, timeout=each).solve(*job)[0][0] for each in (0.1, 60)]
    assert found == [None, 4]


def test_a_timeout_that_means_never_is_accepted():
    assert Workers(2, timeout=1e99).solve(abs, [-1, -2], "", None) == [1, 2]


def test_a_hanging_solve_is_ended_where_other_code_has_taken_the_alarm_signal():
    class TakesTheAlarm:
        """Arrives in the worker as `time.sleep`."""

        def __reduce__(self):
            return lambda: (signal.signal(signal.SIGALRM, signal.SIG_IGN), time.sleep)[1], ()

    assert Workers(2, timeout=1).solve(TakesTheAlarm(), [0, 600], "", "lost") == [None, "lost"]


def test_a_full_disk_and_then_a_corrupt_entry_cost_only_their_own_part(tmp_path):
    log = tmp_path / "log"
    solve = functools.partial(
        Workers(1, cache=tmp_path / "cache").solve, logged_square(log), range(10), "", None
    )
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(dcv.DCVError, match="the same command resumes"):
            solve()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [each[0] for each in solve()] == [n**2 for n in range(10)]
    assert len(log.read_text()) == 11

    [entry] = [file for file in (tmp_path / "cache").iterdir() if not file.suffix]
    entry.write_bytes(entry.read_bytes()[:-50] + b"?" * 50)
    assert solve()[-1] == [81] * 100
    assert len(log.read_text()) == 12


def test_a_damaged_library_is_built_again():
    def build(folder):
        (folder / "library").write_text("whole")

    (dcv.cache_folder("damaged", build) / "library").write_text("who")
    assert (dcv.cache_folder("damaged", build) / "library").read_text() == "whole"


@pytest.mark.acceptance
def test_a_dask_cluster_gives_the_local_dataset_also_when_a_worker_is_killed():
    from distributed import Client

    dask, address = Path(sys.executable).with_name("dask"), f"tcp://127.0.0.1:{free_port()}"
    local_only = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = [psutil.Popen([dask, "scheduler", "--host", address, *local_only])]
    worker = [dask, "worker", address, "--host", "127.0.0.1", "--no-nanny", "--nthreads", "2"]
    processes += [psutil.Popen([*worker, *local_only]) for _ in range(2)]
    plant, inner, victim = integrator_plant(), setup().ocp_solver, processes[1].pid
    solves = []

    class Mortal(dcv.OCPSolver):
        def solve(self, *problem):
            count = os.environ["SOLVES"] = os.environ.get("SOLVES", "") + "."
            if os.getpid() == victim and len(count) == 20:
                os.kill(victim, signal.SIGKILL)
            return inner.solve(*problem)

    try:
        with Client(address, timeout=90, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
        builder = setup("dataset.scenarios=24").dataset
        for solver in (inner, Mortal()):
            task = dcv.DatasetTask(
                plant, solver, dcv.Window.of(plant), 0, Workers(scheduler=address)
            )
            solves.append(builder.build(task).samples.digest)
        assert processes[1].wait(10) == -signal.SIGKILL
        assert solves == [build_dataset(plant, "dataset.scenarios=24").samples.digest] * 2
        result = dcv.run(plant, [*QUICK, f"dask.scheduler={address}", "cache=false"])
        assert result.metrics["policy"]["gap_percent"] < 0.01
    finally:
        for process in processes:
            kill_tree(process)


def test_ctrl_c_within_a_solver_ends_the_run_and_leaves_no_failure_in_the_cache(tmp_path, capfd):
    plant, solver = integrator_plant(), setup().ocp_solver
    scenarios = dcv.draw_scenarios(plant, 200, "sobol", 0, "test")
    solve = functools.partial(
        dcv.solve_scenarios, plant, solver, scenarios, Workers(cache=tmp_path)
    )
    dcv.solve_scenarios(plant, solver, scenarios[:20], Workers(cache=tmp_path / "warm"))
    for _ in range(3):
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            solve()
    assert all(each.modes and not each.failed for each in solve())
    assert capfd.readouterr() == ("", "")
