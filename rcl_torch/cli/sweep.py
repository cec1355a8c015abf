"""The table with which `--multirun` ends: each job's overrides, score, effect, alarms and time.

Jobs may run in other processes, or on other machines. So each leaves its rows in a hidden folder
of the sweep, and then writes sweep.csv anew from all that are there. An interrupted sweep therefore
has the table of its finished jobs.
"""

import json
import math
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from rich.console import Console

from rcl_torch.cli.arguments import STORED, key_of
from rcl_torch.errors import RCLError, TrainingError, flag
from rcl_torch.files import atomic, refuse_existing, refuse_inputs
from rcl_torch.report import export, terminal
from rcl_torch.report.grid import TextTable
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import measured

FILE = "sweep.csv"
_JOBS = ".jobs"
_EFFECT = ["treatment", "control", "estimate", "std_error", "ci_low", "ci_high"]
_COLUMNS = ["status", "score", *_EFFECT, "alarms", "alarm_codes", "seconds", "folder", "error"]
_SAME_LOSS = ("model", "trainer", "estimator", "encoder", "fine_tune")
"""Scores can be compared only between jobs that differ in nothing but these."""


def run_job(
    work: Callable[[], tuple[Result, Path] | None], sweep: Path, number: int, overrides: list[str]
) -> float:
    """Do a job's `work` and record it, whatever becomes of it. A job that fails scores infinity."""
    import rcl_torch.study.study  # noqa: F401 (or the first job would be charged for loading torch)

    start, rows = time.perf_counter(), [dict[str, Any]()]
    job: dict[str, Any] = {
        "job": number,
        "overrides": [o for o in overrides if o != STORED and not o.startswith("~")],
    }
    try:
        done = work()
    except Exception as error:
        if isinstance(error, RCLError | OSError):
            print(f"Error in job {number}: {error}", file=sys.stderr)
        else:
            sys.excepthook(type(error), error, error.__traceback__)
        status = "diverged" if isinstance(error, TrainingError) else "failed"
        job |= {"status": status, "error": str(error) or type(error).__name__}
    else:
        job["status"] = "done"
        if done is not None:
            study, folder = done
            codes = [finding.code for finding in study.findings if finding.severity == "alarm"]
            job |= {"score": study.score, "folder": str(folder), "alarms": len(codes)}
            job["alarm_codes"] = " ".join(dict.fromkeys(codes))
            rows = study.effects[_EFFECT].to_dict("records")
    job["seconds"] = round(time.perf_counter() - start, 2)
    with atomic(sweep / _JOBS / f"{number}.json", overwrite=True) as scratch:
        scratch.write_text(json.dumps([job | row for row in rows], default=str))
    _write(sweep)
    score = job.get("score")
    return float(score) if score is not None and math.isfinite(score) else math.inf


def _write(sweep: Path) -> pd.DataFrame:
    """Write the table: a row for each job and effect, and a column for each key that varies."""
    files = sorted((sweep / _JOBS).glob("[0-9]*.json"), key=lambda path: int(path.stem))
    rows = [row for path in files for row in json.loads(path.read_text())]
    given = pd.DataFrame([{key_of(o): o.partition("=")[2] for o in r["overrides"]} for r in rows])
    varying = given.loc[:, given.nunique(dropna=False) > 1]
    table = pd.DataFrame(rows, columns=["job", "overrides", *_COLUMNS], dtype=object)
    table["overrides"] = table["overrides"].map(" ".join)
    table = pd.concat([table[["job"]], varying, table[[*_COLUMNS, "overrides"]]], axis=1)
    with atomic(sweep / FILE, overwrite=True) as scratch:
        export.write_csv(table, scratch)
    return table


def _shown(table: pd.DataFrame) -> TextTable:
    keys = list(table.columns[1 : -len(_COLUMNS) - 1])
    numbers = table[["score", *_EFFECT[2:]]].astype(float)
    contrasts = [f"{a} vs {b}" for a, b in zip(table["treatment"], table["control"], strict=True)]
    several = table["job"].duplicated().any()
    rows = []
    for i, (row, effect) in enumerate(
        zip(table.to_dict("records"), measured(numbers), strict=True)
    ):
        done, score = pd.notna(row["folder"]), numbers["score"][i]
        cells = [str(row["job"]), " ".join(f"{key}={row[key]}" for key in keys)]
        cells += [contrasts[i] if done else ""] * int(several)
        cells += [(row["alarm_codes"] or "none") if done else row["status"].upper()]
        cells += [f"{score:.4f}" if math.isfinite(score) else ""]
        cells += [str(effect), effect.interval] if done else ["", ""]
        rows.append([*cells, f"{row['seconds']:.1f}"])
    words = ["job", "overrides", *["contrast"] * int(several), "alarms"]
    best, notes = None, []
    comparable = all(key.partition(".")[0] in _SAME_LOSS for key in keys)
    if comparable and numbers["score"].nunique() > 1:
        best = int(numbers["score"].idxmin())
        notes.append(
            f"Job {table['job'][best]} has the lowest score, its models' out-of-fold loss. Choose "
            "a model by the score, never by the effect or its interval."
        )
    header = [*words, "score", "effect", "interval", "seconds"]
    return TextTable("The sweep's jobs", header, rows, table, len(words), best, notes)


class SweepTable(Callback):
    """Hydra calls this before the first job of a sweep and after the last."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        """Refuse to replace an earlier sweep's table, before any job has run."""
        sweep = Path(config.hydra.sweep.dir)
        try:
            path = OmegaConf.select(config, "data.path")
            refuse_inputs([sweep / FILE], export.input_files({"data": {"path": path}}))
            if not flag("overwrite", config.overwrite):
                refuse_existing(sweep / FILE)
        except RCLError as error:  # Hydra would make a warning of it, and go on
            raise SystemExit(f"Error: {error}") from None
        shutil.rmtree(sweep / _JOBS, ignore_errors=True)

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        """Print the table. The command fails if a job did, unless it merely diverged."""
        sweep = Path(config.hydra.sweep.dir)
        table = _write(sweep)
        shutil.rmtree(sweep / _JOBS)
        out = terminal.Printer(Console())
        out.titled(_shown(table))
        out.line()
        out.console.print(out.text(f"Table: {sweep / FILE}"), soft_wrap=True)
        status = table.drop_duplicates("job")["status"]
        if (status == "failed").any() or (status != "done").all():
            raise SystemExit(
                f"Error: {(status != 'done').sum()} of the {len(status)} jobs gave no result. The "
                f"first: {table['error'].dropna().iloc[0]}"
            )
