"""Error, coverage, silent misses and time over many data sets, in units of the outcome's SD."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.compare import score
from benchmarks.methods import Setup
from benchmarks.problems import PROBLEMS, Problem
from benchmarks.records import Records

Sets = dict[str, Callable[[], Problem]]
"""A row of the table: its data sets by name, each read when it is called."""

FOLDERS = {
    "acic2016": ("acic2016", None),
    "acic2017_mild": ("acic2017", "confounding == 0"),
    "acic2017_strong": ("acic2017", "confounding == 1"),
    "acic2019": ("acic2019", None),
    "acic2018": ("acic2018", None),
}
GROUPS = {
    "tuning": [*list(FOLDERS)[:4], "ihdp", *designs.TUNING, "dense", "thresholds"],
    "further": list(designs.FURTHER),
    "held_out": list(designs.HELD_OUT),
}


def folder_sets(folder: Path, query: str | None = None) -> Sets:
    """The sets that `folder`/index.csv lists: name, x_file, file (with d and y), ate and att."""
    if not (folder / "index.csv").is_file():
        raise SystemExit(
            f"There is no {folder / 'index.csv'}. Give --suites a design's name or a folder of "
            "sets or of suites; the ACIC suites are read from $RCL_TORCH_DATA/suites."
        )
    index = pd.read_csv(folder / "index.csv")

    def read(entry: pd.Series) -> Problem:
        table, rows = (_table(folder / entry[key]) for key in ("x_file", "file"))
        x = pd.get_dummies(table).to_numpy(np.float32)
        truths = np.array([[entry["ate"]], [entry.get("att", np.nan)]])
        overlap = None
        if {"e", "mu0", "mu1"} <= set(rows):
            overlap = np.average(rows.eval("mu1 - mu0"), 0, rows.eval("e * (1 - e)"), keepdims=True)
        treatment, outcome = rows["d"].to_numpy(np.int64), rows["y"].to_numpy(float)
        return Problem(x, treatment, outcome, *truths, table, overlap)

    chosen = index.query(query) if query else index
    return {entry["name"]: partial(read, entry) for _, entry in chosen.iterrows()}


def _table(path: Path) -> pd.DataFrame:
    return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)


def sets_of(name: str, draws: int | None = None) -> Sets:
    """`name` is a suite, a design (with its rows, as in hahn:20000), or a folder."""
    design, _, rows = name.partition(":")
    if design in designs.DESIGNS:
        size = int(rows) if rows else None
        return {str(i): partial(designs.draw, design, i, size) for i in range(draws or 40)}
    if name in PROBLEMS:
        first, usual = (501, 80) if name == "ihdp" else (1, 10)
        return {str(i): partial(PROBLEMS[name], i) for i in range(first, first + (draws or usual))}
    folder, query = FOLDERS.get(name, (None, None))
    root = Path(os.environ.get("RCL_TORCH_DATA", "data"), "suites")
    sets = folder_sets(root / folder if folder else Path(name), query)
    names = list(sets)
    if draws and draws < len(names):  # spread over the settings
        names = [names[i * len(names) // draws] for i in range(draws)]
    return {name: sets[name] for name in names}


def suites_of(name: str) -> list[str]:
    """A group's suites, the suites in a folder of suites, or else the one that is named."""
    if name in GROUPS:
        return GROUPS[name]
    inner = [] if Path(name, "index.csv").exists() else sorted(Path(name).glob("*/index.csv"))
    return [str(index.parent) for index in inner] or [name]


def _wanted(args: Namespace) -> Iterator[tuple[dict[str, str], Callable[[], Problem]]]:
    for suite in (row for name in args.suites for row in suites_of(name)):
        for name, read in sets_of(suite, args.draws).items():
            for method in args.methods:
                yield {"suite": suite, "set": name, "method": method}, read


def suite(args: Namespace) -> pd.DataFrame:
    """Run what the records lack, and sum up."""
    return summarise(_scores(args), args.methods[0])


def alarms(args: Namespace) -> pd.DataFrame:
    """How often each alarm sounds on those sets, and how the intervals fare when it does.

    `missed_alone` counts the misses at which no other alarm sounds.
    """
    table = _scores(args)
    table = table.assign(
        code=[codes or ["none"] for codes in table["codes"]],
        missed=1 - table["covered"],
        alone=(1 - table["covered"]) * (table["codes"].str.len() < 2),
        square=(table["error"] / table["sd"]) ** 2,
    )
    return (
        table.explode("code")
        .groupby(["method", "code"])
        .agg(
            sets=("missed", "size"),
            missed=("missed", "sum"),
            missed_alone=("alone", "sum"),
            rmse=("square", _root_mean),
        )
    )


def _root_mean(squares: pd.Series) -> float:
    return squares.mean() ** 0.5


def _scores(args: Namespace) -> pd.DataFrame:
    """A row for each set and method. Every fit has the seed 0."""
    records = Records(args.folder / f"{args.records}.jsonl")
    setting = {"threads": args.threads, "device": args.device, "estimand": args.estimand}
    setup, warm, keys = Setup(0, folder=args.folder, **setting), set(), []
    for key, read in _wanted(args):
        keys.append(key)
        if records.has(key | setting):
            continue
        if key["method"] not in warm:  # imports and first calls are not timed
            score(key["method"], designs.draw("small", 0), setup)
            warm.add(key["method"])
        problem = read()
        found = score(key["method"], problem, setup) | {"sd": float(problem.outcome.std(ddof=1))}
        records.add(key | setting | found)
    return pd.DataFrame(keys).merge(records.table(**setting))


def summarise(table: pd.DataFrame, first: str) -> pd.DataFrame:
    """A row for each suite and method, then each method's means over the suites.

    `ratio` is the RMSE over that of the method `first`; its mean is geometric. A silent miss is
    an interval that misses the truth with no alarm. `worst` is the largest error in half-widths
    of the interval, times 1.96: in standard errors.
    """
    table = table.assign(
        bias=table["bias"] / table["sd"],
        square=(table["error"] / table["sd"]) ** 2,
        worst=table["error"] / table["width"] * 3.92,
        width=table["width"] / table["sd"],
        silent=(1 - table["covered"]) * (1 - table["alarm"]),
    )
    rows = table.groupby(["suite", "method"], sort=False).agg(
        sets=("error", "size"),
        rmse=("square", _root_mean),
        bias=("bias", "mean"),
        coverage=("covered", "mean"),
        width=("width", "mean"),
        silent=("silent", "mean"),
        alarms=("alarm", "mean"),
        worst=("worst", "max"),
        seconds=("seconds", "mean"),
    )
    rows.insert(2, "ratio", rows["rmse"].div(rows["rmse"].xs(first, level="method"), level="suite"))
    means = (
        rows.groupby("method", sort=False).mean().assign(sets=rows["sets"].groupby("method").sum())
    )
    means["ratio"] = np.exp(np.log(rows["ratio"]).groupby("method").mean())
    return pd.concat([rows, pd.concat({"all": means}, names=["suite"])])
