"""A result as tables, JSON and a folder of files. docs/report.md gives the formats."""

import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, OutputExistsError, flag
from rcl_torch.files import recover, refuse_existing, refuse_inputs, swapped
from rcl_torch.report import baseline, catalog, headline, methods
from rcl_torch.report.references import references
from rcl_torch.report.result import Result
from rcl_torch.report.sections.catalog import SECTIONS, sections
from rcl_torch.text import plain

FORMAT = 1
FILES = ("report.html", "effects.csv", "predictions.csv", "results.json")
TABLE_FILES = {name: f"tables/{name}.csv" for name in catalog.NAMES if name != "effects"}
CHART_FILES = {name: f"tables/{name}.png" for name in SECTIONS}
"""A run writes those that it has, and owns the others' names, so that none is left from before."""

ANSWER_FILES = ("sensitivity.csv", "sensitivity.png", "heterogeneity.csv")
"""A user may well give these names too, so they are a run's only if its results.json lists them."""

SETTINGS_FILE, SETTINGS_MARK = "settings.yaml", "# The settings of a run of rcl-torch"
"""The command line writes this. A file of that name is a run's only if it starts with the mark."""

FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def predictions_frame(result: Result) -> pd.DataFrame:
    """Each row's fold, out-of-fold predictions and weight, on the table's own index."""
    design, rows = result.design, result.rows
    sample, arm = design.sample, design.sample.treatment[rows]
    seen = sample.observed
    outcome = sample.outcome if seen is None else np.where(seen, sample.outcome, np.nan)
    columns = {
        "fold": result.fold,
        "treatment": pd.Series(design.arms).array.take(arm),
        "outcome": outcome[rows],
    }
    for prefix, values in [("predicted", result.outcome_pred), ("propensity", result.propensity)]:
        columns |= {f"{prefix}_{label}": values[:, i] for i, label in enumerate(design.arms)}
    columns["weight"] = result.residual_weights[np.arange(len(rows)), arm]
    if result.response is not None:
        columns["chance_observed"] = result.response[np.arange(len(rows)), arm]
    if sample.weights is not None:
        columns["sample_weight"] = sample.weights[rows]
    return pd.DataFrame(columns, index=design.index[rows])


def results_json(result: Result, answer_files: Sequence[str] = ()) -> dict[str, Any]:
    """The content of results.json, in built-in types and without NaN."""
    design, paragraph = result.design, methods.paragraph(result)
    return plain(
        {
            "format": FORMAT,
            "treatment": design.treatment,
            "outcome": design.outcome,
            "event": design.event,
            "arms": design.arms,
            "control": design.arms[0],
            "estimator": result.estimator,
            "estimand": result.estimand.name,
            "level": result.level,
            "date": result.date,
            "headline": headline.finding(result),
            "effects": result.effects,
            "lifts": result.lifts,
            "alarms": result.alarms,
            "warnings": result.warnings,
            "findings": [vars(finding) for finding in result.findings],
            "means": result.means,
            "comparison": result.comparison,
            "undefined": result.undefined,
            "extras": result.extras,
            "robustness": result.robustness,
            "rows_read": design.rows_read,
            "rows_used": len(result.rows),
            "rows_left_out": design.rows_left_out,
            "rows_trimmed": baseline.trimmed_rows(result),
            "outcomes": baseline.outcomes_table(result).data,
            "baseline": baseline.baseline_frame(result),
            "default_covariates": design.default_covariates,
            "within_levels": design.grouped,
            "frequencies": design.frequencies,
            "covariates": list(design.encoder.covariates),
            "columns_left_out": design.columns_left_out,
            "within_clusters": result.within_clusters,
            "parts": result.parts,
            "diagnostics": result.diagnostics.to_json(),
            "methods": paragraph,
            "references": references(paragraph),
            "answer_files": list(answer_files),
            "title": headline.title(result),
            "labels": design.labels,
            "units": design.units,
            "score": result.score,
            "choices": result.choices,
            "settings": result.settings,
            "versions": result.versions,
        }
    )


def _as_text(value: Any) -> Any:
    """Text that a spreadsheet would run gets the apostrophe that marks it as text."""
    if isinstance(value, str) and FORMULA.match(value) and not NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def _safe_values(values: pd.Series | pd.Index) -> Any:
    if values.dtype.kind in "biufcmM":
        return values.array
    return np.fromiter(map(_as_text, values), dtype=object, count=len(values))


def _safe_index(index: pd.Index) -> pd.Index:
    levels = [_safe_values(index.get_level_values(i)) for i in range(index.nlevels)]
    names = [_as_text(name) for name in index.names]
    if index.nlevels > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0], tupleize_cols=False)


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 in which no text opens as a formula. Replaces `path`: see `files.atomic`.

    The index is written unless it is an unnamed 0, 1, 2, ….
    """
    columns = {i: _safe_values(frame.iloc[:, i]) for i in range(frame.shape[1])}
    safe = pd.DataFrame(columns, index=_safe_index(frame.index), copy=False)
    safe.columns = _safe_index(frame.columns)
    counting = frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame)))
    # With any other line end, Python 3.11 leaves a cell with a carriage return unquoted.
    safe.to_csv(path, index=not counting, lineterminator="\r\n", errors="backslashreplace")


def write_outputs(
    result: Result,
    folder: str | os.PathLike[str],
    overwrite: bool = False,
    extra: dict[str, Callable[[Path], None]] | None = None,
) -> list[Path]:
    """Write `FILES`, the tables, and an `extra` file for each name and writer: all, or none.

    Each is finished in a hidden folder before any is moved into place, results.json last.
    """
    from rcl_torch.report.page import render_page  # loads matplotlib
    from rcl_torch.report.plots import write_png

    for name in extra or {}:
        if name in FILES or name != Path(name).name or name in ("", "..", "tables"):
            raise InputError(f"An extra file needs a plain name of its own, not {name!r}.")
    predictions = predictions_frame(result)
    if predictions.index.names == [None]:
        predictions = predictions.rename_axis("row")
    answers = [name for name in ANSWER_FILES if name in (extra or {})]
    content = json.dumps(results_json(result, answers), indent=1, allow_nan=False) + "\n"
    page, effects, per_row, results = FILES
    writers: dict[str, Callable[[Path], object]] = {
        page: lambda path: path.write_text(render_page(result), encoding="utf-8"),
        effects: lambda path: write_csv(result.effects.reset_index(drop=True), path),
        per_row: lambda path: write_csv(predictions, path),
        **{
            TABLE_FILES[name]: partial(write_csv, table.data.reset_index(drop=True))
            for name, table in catalog.all_tables(result).items()
            if name in TABLE_FILES
        },
        **{
            CHART_FILES[name]: partial(write_png, part.chart)
            for name, part in sections(result).items()
            if part.chart and part.chart.panels
        },
        **(extra or {}),
        results: lambda path: path.write_text(content, encoding="utf-8"),
    }

    folder = Path(folder)
    recover(folder)
    owned = [*TABLE_FILES.values(), *CHART_FILES.values(), *earlier_answers(folder)]
    owned += [SETTINGS_FILE] * is_saved_settings(folder / SETTINGS_FILE)
    names = [*(name for name in owned if name not in writers), *writers]
    check = partial(check_free, folder, names, overwrite, input_files(result.settings))
    check()
    with swapped(folder, names, check) as staging:  # another run may finish in the meantime
        for name, write in writers.items():
            write(staging / name)
    return [folder / name for name in writers]


def input_files(settings: Mapping[str, Any]) -> list[Path]:
    """The file from which a study with these settings read its table, if any."""
    path = settings.get("data", {}).get("path")
    return [] if path is None else [Path(str(path)).expanduser()]


def is_saved_settings(path: Path) -> bool:
    """Whether `path` holds settings that a run saved, and not a file of the user's own."""
    return path.is_file() and path.read_bytes().startswith(SETTINGS_MARK.encode())


def earlier_answers(folder: Path) -> list[str]:
    """Those of `ANSWER_FILES` that an earlier run wrote in `folder`, and that are still there."""
    try:
        written = json.loads((folder / "results.json").read_bytes())["answer_files"]
        return [name for name in ANSWER_FILES if name in written and (folder / name).is_file()]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def check_free(
    folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path] = ()
) -> None:
    """Raise unless files of these names can be put in `folder`. None may replace the `inputs`."""
    overwrite, targets = flag("overwrite", overwrite), [folder / name for name in reversed(names)]
    for place in (folder, folder / "tables"):
        if place.exists() and not place.is_dir():
            raise InputError(f"{place} is a file. The outputs need a folder.")
    refuse_inputs(targets, inputs)
    for target in targets:
        if not overwrite:
            refuse_existing(target)
        elif target.is_dir():
            raise OutputExistsError(f"{target} is a folder, and will not be replaced. Move it.")
