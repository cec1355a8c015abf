"""Time and peak memory beside an earlier release and the peers, in one run.

Each method has a process of its own, which warms up and then forks for each table, so that neither
imports nor an earlier table count. It needs Linux or macOS.
"""

import json
import pickle
import resource
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import psutil

from benchmarks import designs, problems
from benchmarks.compare import score
from benchmarks.methods import Setup
from benchmarks.suite import sets_of

ROOT = Path(__file__).parents[1]
METHODS = {"now": "rcl", "release": "rcl", "doubleml": "doubleml_lightgbm", "bart": "bart"}
ROWS = {
    1_000: ("now", "release", "doubleml"),
    5_000: ("now", "doubleml"),
    20_000: ("now", "release", "doubleml"),
    60_000: ("now", "doubleml"),
    200_000: ("now", "doubleml"),
    1_000_000: ("now", "release"),
}
"""Who runs on each size of kang_schafer. The rest would take several minutes more."""
REPEATS, ENOUGH_SECONDS = 5, 15
"""A method fits each table so many times, or until it has spent this long on it."""

# rcl_torch comes from the checkout that is given, and the benchmarks from this one.
_WORKER = """import sys
sys.path.insert(0, sys.argv[1]); import rcl_torch; del sys.path[0]
from benchmarks.release import work
work(*sys.argv[2:])"""


def _cases(draws: int) -> Iterator[tuple[str, problems.Problem, tuple[str, ...]]]:
    for name, read in sets_of("acic2016", draws).items():
        yield f"acic2016 {name}", read(), tuple(METHODS)
    for rows, who in ROWS.items():
        yield f"kang_schafer {rows}", designs.draw("kang_schafer", 0, rows), who
    yield "wide 300 x 1500", problems.wide(1), ("now", "release", "doubleml")


def _measure(method: str, threads: int, path: str) -> None:
    before = psutil.Process().memory_info().rss
    problem = pickle.loads(Path(path).read_bytes())
    found = score(method, problem, Setup(0, threads))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found["peak_mb"] = (peak * (1 if sys.platform == "darwin" else 1024) - before) / 1e6
    found["error"] /= problem.outcome.std()
    print(json.dumps(found), flush=True)


def work(method: str, threads: str) -> None:
    """Say when it is ready. Then answer each line, a pickled problem's path, with its results."""
    score(method, designs.draw("small", 0), Setup(0, 1))  # one thread, as a fork loses the others
    print(flush=True)
    while path := sys.stdin.readline().strip():
        child = get_context("fork").Process(target=_measure, args=(method, int(threads), path))
        child.start()
        child.join()
        if child.exitcode:
            raise SystemExit(child.exitcode)


def _answer(worker: subprocess.Popen[str]) -> str:
    if not (line := worker.stdout.readline()):
        raise SystemExit("A method failed; its error is above.")
    return line


def _in_turn(workers: dict[str, subprocess.Popen[str]], path: Path) -> Iterator[dict[str, Any]]:
    """The methods take turns, as a shared machine's speed drifts by a quarter within a minute."""
    spent = dict.fromkeys(workers, 0.0)
    for label in list(workers) * REPEATS:
        if spent[label] < ENOUGH_SECONDS:
            print(path, file=workers[label].stdin, flush=True)
            found = json.loads(_answer(workers[label]))
            spent[label] += found["seconds"]
            yield {"method": label} | found


def release(args: Namespace) -> pd.DataFrame:
    """Medians of the seconds, the MB above the imports, and the error in SDs.

    `ratio` is our time over the other's.
    """
    if not (args.release and (args.release / "rcl_torch").is_dir()):
        raise SystemExit("Give --release a checkout of an earlier version: see git worktree add.")
    rows, workers = [], {}
    with TemporaryDirectory() as folder, ExitStack() as stack:
        path, pipes = Path(folder, "problem"), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        for label, method in METHODS.items():
            code = args.release.resolve() if label == "release" else ROOT
            command = [sys.executable, "-c", _WORKER, str(code), method, str(args.threads)]
            worker = subprocess.Popen(command, cwd=ROOT, text=True, **pipes)
            workers[label] = stack.enter_context(worker)
            _answer(worker)
        for name, problem, who in _cases(args.draws or 3):
            if not args.designs or any(name.endswith(d) or d in name.split() for d in args.designs):
                path.write_bytes(pickle.dumps(problem))
                own = {label: workers[label] for label in who}
                rows += [{"table": name} | found for found in _in_turn(own, path)]
    fits = pd.DataFrame(rows).groupby(["table", "method"], sort=False)
    table = fits[["seconds", "peak_mb", "error"]].median().assign(fits=fits.size())
    ours = table["seconds"].xs("now", level="method")
    table.insert(1, "ratio", table["seconds"].rdiv(ours, level="table"))
    return table
