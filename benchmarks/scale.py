"""Time, error and peak memory on large tables. Each fit runs in a process of its own."""

import resource
import sys
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.compare import score
from benchmarks.methods import Setup
from benchmarks.problems import Problem, large
from benchmarks.records import Records


def _write(rows: int, path: Path) -> None:
    np.savez(path, **{name: v for name, v in vars(large(rows)).items() if v is not None})


def _fit(method: str, path: Path, setup: Setup) -> dict[str, float]:
    score(method, large(500), setup)  # after this, all that the method needs is imported
    before = psutil.Process().memory_info().rss
    problem = Problem(**np.load(path))
    found = score(method, problem, setup)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return found | {"peak_mb": (peak - before) / 1e6, "tables": (peak - before) / problem.x.nbytes}


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def scale(args: Namespace) -> pd.DataFrame:
    """`peak_mb` is above the imports and includes the table; `tables` is that in table sizes."""
    records = Records(args.folder / "scale.jsonl")
    setting = {"threads": args.threads, "device": args.device}
    with TemporaryDirectory() as folder:
        for rows in args.rows:
            path = Path(folder, f"{rows}.npz")
            for method in args.methods:
                key = {"rows": rows, "method": method, **setting}
                if not records.has(key):
                    if not path.exists():
                        _apart(_write, rows, path)
                    records.add(key | _apart(_fit, method, path, Setup(0, **setting)))
    return records.table(**setting).drop(columns=list(setting)).set_index(["method", "rows"])
