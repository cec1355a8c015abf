"""Error, coverage, width and time of several methods on the same draws."""

import time
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.methods import Setup, answer
from benchmarks.problems import PROBLEMS, Problem
from benchmarks.records import Records


def score(method: str, problem: Problem, setup: Setup) -> dict[str, Any]:
    """One fit. With several contrasts, each figure is their mean."""
    with threadpool_limits(setup.threads):
        start = time.perf_counter()
        (estimate, low, high), alarms = answer(method, problem, setup)
        seconds = time.perf_counter() - start
    truth = problem.truth if setup.estimand == "ate" else getattr(problem, setup.estimand)
    if truth is None or np.isnan(truth).any():
        raise SystemExit(f"These sets give no true {setup.estimand}. Choose another --estimand.")
    covered = np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high))
    return {
        "error": float(np.abs(estimate - truth).mean()),
        "bias": float((estimate - truth).mean()),
        "alarm": float(bool(alarms)),
        "codes": alarms,
        "covered": float(covered.mean()),
        "width": float((high - low).mean()),
        "seconds": seconds,
    }


def compare(args: Namespace) -> pd.DataFrame:
    """Run what the records lack, method after method on each draw, and sum up."""
    records = Records(args.folder / f"{args.records}.jsonl")
    setting = {"threads": args.threads, "device": args.device}
    warm: set[str] = set()
    draws = args.draws or 10
    for data in args.data:
        for draw in range(1, draws + 1):
            problem = PROBLEMS[data](draw)
            setup = Setup(draw, folder=args.folder, **setting)
            for method in args.methods:
                key = {"data": data, "method": method, "draw": draw, **setting}
                if records.has(key):
                    continue
                if method not in warm:  # imports and first calls are not timed
                    score(method, problem, setup)
                    warm.add(method)
                records.add(key | score(method, problem, setup))
    table = records.table(**setting)
    asked = table["data"].isin(args.data) & table["method"].isin(args.methods)
    return summarise(table[asked & (table["draw"] <= draws)], args.methods[0])


def summarise(table: pd.DataFrame, first: str) -> pd.DataFrame:
    """Means over draws. `versus_first` is the paired difference from the error of `first`."""
    base = table[table["method"] == first].set_index(["data", "draw"])["error"]
    table = table.join(base.rename("base"), on=["data", "draw"])
    groups = table.assign(gap=table["error"] - table["base"]).groupby(
        ["data", "method"], sort=False
    )
    return groups.agg(
        draws=("error", "size"),
        error=("error", "mean"),
        error_se=("error", "sem"),
        versus_first=("gap", "mean"),
        paired_se=("gap", "sem"),
        coverage=("covered", "mean"),
        width=("width", "mean"),
        seconds=("seconds", "mean"),
    )
