"""All benchmarks, in one run: `make benchmarks`. Or name some of the parts at the end."""

import functools
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).parent


def measure(script, *arguments, cores=1, first=0):
    """What a script prints last, run in a new process and folder, with empty caches."""
    chosen = sorted(os.sched_getaffinity(0))[first : first + cores]
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, HERE / f"{script}.py", *map(str, arguments)],
            cwd=folder,
            env=os.environ | {"DCVFRAME_CACHE": f"{folder}/cache", "MPLBACKEND": "agg"},
            preexec_fn=lambda: os.sched_setaffinity(0, chosen),
            capture_output=True,
            text=True,
        )
    if done.returncode:
        sys.exit(f"{script} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def table(header, rows):
    def text(cell):
        return cell if isinstance(cell, str) else f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    print(*(f"| {' | '.join(map(text, line))} |" for line in lines), "", sep="\n", flush=True)


def steps():
    found = measure("steps", "luus")
    times, theirs = found["microseconds"], found["do_mpc"]
    mpc, network = (times[f"do-mpc `{name}.make_step`"][0] for name in ("MPC", "ApproxMPC"))
    table(
        ["Step", "Median, µs", "99th percentile, µs", "`ApproxMPC` ÷ this", "`MPC` ÷ this"],
        [
            [name, median, high, *(["", ""] if "(" in name else [network / median, mpc / median])]
            for name, (median, high) in times.items()
        ],
    )
    total = theirs["sampling"] + theirs["training"]
    label = f"do-mpc: {theirs['sampling']:.0f} s to sample, {theirs['training']:.0f} s to train"
    rows = [[label, "1", total, theirs["gap_percent"], 1]]
    for cores in (1, 2):
        ours = measure("design", "policy", cores, cores=cores)
        rows.append(
            ["dcvframe", str(cores), ours["seconds"], ours["gap_percent"], total / ours["seconds"]]
        )
    table(["From plant to policy", "Cores", "Seconds", "Gap, %", "do-mpc ÷ this"], rows)


def closed_loop():
    found = {case: measure("closed_loop", case, cores=2) for case in ("load_step", "cstr")}
    rows = {
        "Step of the compiled loop, µs": lambda each: each["loop"],
        "Step of the exported C, µs": lambda each: each["c"],
        "Step of the plant alone, µs": lambda each: each["plant"],
        "Loop ÷ (C + plant)": lambda each: each["loop"] / (each["c"] + each["plant"]),
        "Accurate simulation ÷ loop": lambda each: each["accurate"] / each["loop"],
        "Step with the gradient ÷ loop": lambda each: each["gradient"] / each["loop"],
        "Two threads ÷ two separate processes, in runs a second": lambda each: each["two_cores"],
        "Peak memory with 20 times the runs ÷ before": lambda each: each["many"] / each["few"],
    }
    table(["", *(f"`{e}`" for e in found)], [[n, *map(f, found.values())] for n, f in rows.items()])


def verification():
    found = {case: measure("verification", case) for case in ("load_step", "obstacle")}
    rows = {
        "`verify` with 100,000 runs, seconds": lambda each: each["verify"],
        "`evaluate`, seconds for each further scenario": lambda each: each["scenario"],
        "`evaluate` with 100,000 ÷ `verify`": lambda each: 1e5 * each["scenario"] / each["verify"],
        "Peak memory with 100,000 runs ÷ with 5,000": lambda each: each["many"] / each["few"],
        "A design's verification ÷ the rest of it": lambda each: each["share"],
    }
    table(["", *(f"`{e}`" for e in found)], [[n, *map(f, found.values())] for n, f in rows.items()])


def monitoring():
    table(["Rows of a log", "Seconds of `monitor`", "Peak MB"], measure("monitoring"))


def jumps():
    table(["Step of `pendulum`", "Median, µs", "Worst, µs", "Gap, %"], measure("jumps"))


def chips():
    header = [
        "Case",
        "Gap, %",
        "in single",
        "Mean instructions",
        "Worst",
        "Flash, bytes",
        "State",
        "Stack",
    ]
    table(header, measure("chips"))


def solves():
    """Both run at once on one core, so that a drift in its speed hits both alike."""
    with ThreadPoolExecutor() as pool:
        ways = (["cold"], ["solves"])
        turns = [list(pool.map(lambda way: measure("design", *way), ways)) for _ in range(3)]
    rates(["cold IPOPT loop", "dcvframe"], turns, "per_core_second", "Scenarios a core-second")


def column():
    """A stiff plant of 41 states. The two are too far apart for drift to matter."""
    turn = [measure("design", "column", solver) for solver in ("auto", "ipopt")][::-1]
    rates(["cold IPOPT loop", "dcvframe"], [turn], "per_core_second", "Scenarios a core-second")


def column_step():
    times = measure("steps", "column")
    rival = times["acados real-time iteration"][0]
    rows = [[name, median, high, rival / median] for name, (median, high) in times.items()]
    table(["Step of `column`", "Median, µs", "99th percentile, µs", "acados ÷ this"], rows)


def sizes():
    header = ["States", "Inputs", "Design, s", "With the test, s", "Peak MB", "Step, µs", "Gap, %"]
    table([*header, "LQR with clipping, %"], [measure("design", "chain", n) for n in (10, 30, 100)])


def workers():
    for case, count, repeats in (("luus", 1600, 3), ("column", 384, 1)):
        ways = {
            "one worker": functools.partial(measure, "design", "twice", 1, case, count),
            "two workers": functools.partial(measure, "design", "twice", 2, case, count, cores=2),
            "two separate runs of one worker": functools.partial(unrelated, case, count),
        }
        turns = [[way() for way in ways.values()] for _ in range(repeats)]
        rates(ways, turns, "per_second", f"Scenarios of `{case}` a second")
        rates(ways, turns, "once_started", "The same, once started")


def unrelated(*work):
    """What the machine's second core is worth: two runs at once that share nothing."""
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(lambda n: measure("design", "twice", 1, *work, first=n), (0, 1)))
    return runs[0] | {key: sum(run[key] for run in runs) for key in ("per_second", "once_started")}


def rates(names, turns, key, heading):
    """Medians over the turns, each of which has one run for each name."""
    first, rows = statistics.median(turn[0][key] for turn in turns), []
    for name, runs in zip(names, zip(*turns, strict=True), strict=True):
        found = [run[key] for run in runs]
        pairs = zip(runs[0]["costs"], turns[0][0]["costs"], strict=False)
        apart = max(abs(ours / theirs - 1) for ours, theirs in pairs)
        median = statistics.median(found)
        rows.append([name, median, f"{min(found):.1f} to {max(found):.1f}", median / first, apart])
    table(["Solving", heading, "Range", "Ratio", "Largest relative cost difference"], rows)


def multi_stage():
    names, keys = ("do-mpc", "dcvframe"), ("polymer", "mean_polymer", "broken", "worst", "seconds")
    found = {name: measure("multi_stage", name) for name in names}
    header = ["Controller", "Polymer at the end, kg", "Its mean over the batch, kg", "Broken runs"]
    header += ["Worst violation, K or kg", "Seconds for a run"]
    table(header, [[name, *(found[name][key] for key in keys)] for name in names])


def growth():
    small, large = (measure("design", "growth", count) for count in (64, 640))
    rows = [
        [stage, a, b, b / a, m, n, n / m]
        for stage in small
        for (a, m), (b, n) in [(small[stage], large[stage])]
    ]
    table(["Stage", "Seconds", "at 10×", "Ratio", "Peak MB", "at 10×", "Ratio"], rows)


if __name__ == "__main__":
    print(f"{platform.platform()}, Python {platform.python_version()}\n")
    every = steps, closed_loop, verification, jumps, column_step, multi_stage, chips
    every += solves, column, workers, growth, sizes, monitoring
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        parts[name]()
