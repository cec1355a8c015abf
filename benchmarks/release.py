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
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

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

# rcl_torch comes from the checkout that is given, and the benchmarks from this one.
_WORKER = """import sys
sys.path.insert(0, sys.argv[1]); import rcl_torch; del sys.path[0]
from benchmarks.release import work
work(*sys.argv[2:])"""


def _cases(draws: int) -> Iterator[tuple[str, problems.Problem, tuple[str, ...]]]:
    for i, (name, read) in enumerate(sets_of("acic2016", draws).items()):
        yield f"acic2016 {name}", read(), tuple(METHODS)[: 4 if i < draws - 1 or not i else 3]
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
    Path(f"{path}.json").write_text(json.dumps(found))


def work(method: str, threads: str, *paths: str) -> None:
    """Leave each pickled problem's results beside it."""
    score(method, designs.draw("small", 0), Setup(0, 1))  # one thread, as a fork loses the others
    for path in paths:
        child = get_context("fork").Process(target=_measure, args=(method, int(threads), path))
        child.start()
        child.join()
        if child.exitcode:
            raise SystemExit(child.exitcode)


def release(args: Namespace) -> pd.DataFrame:
    """Seconds, MB above the imports, and the error in SDs; `ratio` is our time over the other's."""
    if not (args.release and (args.release / "rcl_torch").is_dir()):
        raise SystemExit("Give --release a checkout of an earlier version: see git worktree add.")
    rows = []
    with TemporaryDirectory() as folder:
        wanted = {}
        for name, problem, who in _cases(args.draws or 3):
            if not args.designs or any(name.endswith(d) or d in name.split() for d in args.designs):
                Path(folder, name).write_bytes(pickle.dumps(problem))
                wanted[name] = who
        for label, method in METHODS.items():
            if not (names := [name for name, who in wanted.items() if label in who]):
                continue
            code = args.release.resolve() if label == "release" else ROOT
            given = code, method, args.threads, *(Path(folder, name) for name in names)
            subprocess.run([sys.executable, "-c", _WORKER, *map(str, given)], cwd=ROOT, check=True)
            for name in names:
                found = json.loads(Path(folder, f"{name}.json").read_text())
                rows.append({"table": name, "method": label} | found)
    table = pd.DataFrame(rows).set_index(["table", "method"]).loc[list(wanted)]
    ours = table["seconds"].xs("now", level="method")
    table["ratio"] = table["seconds"].rdiv(ours, level="table")
    return table[["seconds", "ratio", "peak_mb", "error"]]
