"""Design every plant with default settings, and test it against stored optima.

  python -m scoreboard [run] [ROW ...]   run the rows that have no result from this source yet
  python -m scoreboard show [ROW ...]    only print the table
  python -m scoreboard optima ROW ...    solve, check and store the rows' optima

A ROW may be a pattern, as in 'tank_*'. Named rows run in the given order, and otherwise the longest
go first. The exit status is 1 if a row misses a target or has not run.
"""

import argparse
import fnmatch
import sys

import joblib

import dcvframe as dcv

from . import tables
from .board import Board
from .finding import store_optima
from .verdicts import missed


def main(arguments, board=None):
    """Do what the command line asks, and give the exit status."""
    board, parser = board or Board(), _parser()
    options = parser.parse_intermixed_args(arguments)
    words = options.rows
    action = words.pop(0) if words[:1] in (["run"], ["show"], ["optima"]) else "run"
    for word in words:
        if not fnmatch.filter(board.rows, word):
            parser.error(f"No row is named '{word}'. The rows are {', '.join(board.rows)}.")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1.")
    names = list(dict.fromkeys(name for word in words for name in fnmatch.filter(board.rows, word)))
    if action == "optima":
        if not names:
            parser.error("Name the rows whose optima are to be stored, or '*' for all.")
        return _store_optima(board, names, options.seconds)
    if action == "run":
        for name in board.run(names or board.longest_first(), jobs=options.jobs, keep=options.keep):
            verdict = tables.verdict(board.rows[name], board.result(name, keep=True))
            print(f"{name}: {verdict}", file=sys.stderr, flush=True)
    # What has just run counts, even if the source has changed meanwhile.
    keep = options.keep or action == "run"
    results = {name: board.result(name, keep=keep) for name in names or board.rows}
    if options.store:
        board.store(
            {name: each for name, each in results.items() if each and "problem" not in each}
        )
    print(tables.comparison(board.rows, results, board.last_stored()))
    print(f"Each row's policy and log are in {board.work}.")
    return int(any(not each or missed(board.rows[name], each) for name, each in results.items()))


def _store_optima(board, names, seconds):
    for name in names:
        policy = board.work / name / "policy"
        try:
            print(name, store_optima(board.rows[name], board.optima_file(name), policy, seconds))
        except dcv.DCVError as error:
            print(error, file=sys.stderr)
            return 1
        board.store({})
    return 0


def _parser():
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser("scoreboard", description=__doc__, formatter_class=layout)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW")
    add("--jobs", type=int, default=joblib.cpu_count(), help="rows at a time; one to a core")
    add("--keep", action="store_true", help="keep finished rows although the source has changed")
    add("--store", action="store_true", help="store the finished rows, and write the results page")
    add("--seconds", type=float, default=30, help="of a core, for a row's second solver")
    return parser
