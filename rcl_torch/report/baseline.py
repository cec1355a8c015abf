"""Who is in a study: the rows that it read and used, and each arm's covariates and outcomes."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcl_torch.checks.balance import arm_moments
from rcl_torch.report import labels
from rcl_torch.report.grid import TextTable
from rcl_torch.report.headline import event
from rcl_torch.report.labels import arm_name
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import rounded
from rcl_torch.report.tables import arm_labels, cells
from rcl_torch.tables.design import Design
from rcl_torch.text import counted, percent

BASELINE = [
    "covariate",
    "level",
    "kind",
    "arm",
    "count",
    "missing",
    "mean",
    "sd",
    "before",
    "after",
]
_FIRST_LOOK = 1000
"""Rows that are enough to show, of most columns, that they hold more than 0 and 1."""


def trimmed_rows(result: Result) -> int:
    """How many rows get no weight because a propensity is below the estimand's `trim`."""
    trim = result.estimand.trim
    return int((result.propensity < trim).any(axis=1).sum()) if trim else 0


def flow_table(result: Result) -> TextTable:
    """From the rows that were read to those that were used, with the reason for each loss."""
    design, sample, used = result.design, result.design.sample, result.rows
    lost = {f"left out: {why}": count for why, count in design.rows_left_out.items()}
    lost["kept for training alone"] = len(design.index) - len(used)
    within = {
        "without an outcome, adjusted for": 0
        if sample.observed is None
        else int((~sample.observed[used]).sum()),
        "trimmed for a low propensity": trimmed_rows(result),
        "with a sample weight of 0": 0
        if sample.weights is None
        else int((sample.weights[used] == 0).sum()),
    }
    steps = [
        ("read", design.rows_read),
        *((step, count) for step, count in lost.items() if count),
        ("used", len(used)),
        *((f"of those, {step}", count) for step, count in within.items() if count),
    ]
    data = pd.DataFrame(steps, columns=["step", "rows"])
    notes = [f"Rows are counted by the column {design.frequencies}."] * bool(design.frequencies)
    notes += [f"The rows of all {design.imputations} imputations are counted."] * (
        design.imputations > 1
    )
    columns = [("rows", list(data["step"])), ("count", cells(data["rows"]))]
    return TextTable.of("Rows read and used", columns, data, notes=notes)


def _per_copy(result: Result, counts: Any) -> Any:
    """Counts over all stacked imputations as those of one, to the nearest row."""
    copies = result.design.imputations
    return counts if copies == 1 else (counts + copies // 2) // copies


def outcomes_by_arm(result: Result) -> pd.DataFrame:
    """Plain counts of the rows used: arm, rows, missing outcomes, and events if it is yes/no."""
    sample, n = result.design.sample, len(result.design.arms)
    arm = sample.treatment[result.rows]
    missing = [] if sample.observed is None else arm[~sample.observed[result.rows]]
    counts = {"rows": arm, "missing": np.asarray(missing, dtype=np.int64)}
    if sample.binary:
        counts["events"] = arm[sample.outcome[result.rows] == 1]
    columns = {k: _per_copy(result, np.bincount(own, minlength=n)) for k, own in counts.items()}
    return pd.DataFrame({"arm": result.design.arms, **columns})


def observed_outcomes(result: Result) -> pd.DataFrame:
    """Each arm's mean, sd, q1, median and q3 of the outcomes seen, under the sample weights."""
    sample, rows = result.design.sample, result.rows
    weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
    seen = (weights > 0) & (True if sample.observed is None else sample.observed[rows])
    found = np.full((len(result.design.arms), 5), np.nan)
    for arm in np.unique(sample.treatment[rows][seen]):
        own = seen & (sample.treatment[rows] == arm)
        y, share = sample.outcome[rows][own], weights[own] / weights[own].sum()
        mean, room = share @ y, 1 - share @ share  # Bessel's correction, for any weights
        sd = np.sqrt(share @ (y - mean) ** 2 / room) if room > 1e-12 else np.nan
        order = np.argsort(y)
        middles = share[order].cumsum() - share[order] / 2
        found[arm] = mean, sd, *np.interp([0.25, 0.5, 0.75], middles, y[order])
    return pd.DataFrame(found, columns=["mean", "sd", "q1", "median", "q3"])


def _observed_ratios(result: Result, denominator: np.ndarray) -> np.ndarray:
    """Each arm's total outcome over its total denominator, among the rows that have both."""
    sample, rows = result.design.sample, result.rows
    weights = np.isfinite(denominator) * (1.0 if sample.weights is None else sample.weights)
    weights = weights * (True if sample.observed is None else sample.observed)
    top, base = (
        np.bincount(sample.treatment[rows], (weights * np.nan_to_num(v))[rows], sample.n_arms)
        for v in (sample.outcome, denominator)
    )
    return top / np.where(base == 0, np.nan, base)


def _pooled(result: Result) -> list[str]:
    copies = result.design.imputations
    return [f"These are averages over the {copies} imputations."] * (copies > 1)


def outcomes_table(result: Result) -> TextTable:
    """`outcomes_by_arm` and `observed_outcomes`."""
    data = outcomes_by_arm(result)
    rows, missing = data["rows"], data["missing"]
    columns = [
        (labels.treatment(result), arm_labels(result, data["arm"])),
        ("rows", cells(rows)),
        ("outcome missing", list(map(_count, missing, missing / rows))),
    ]
    notes = []
    if "events" in data:
        columns.append(
            ("events", list(map(_count, data["events"], data["events"] / (rows - missing))))
        )
        notes.append(
            f"An event is a row in which {event(result)}; its share is of the rows with an outcome."
        )
    summary = observed_outcomes(result)
    if "events" not in data:
        error = float(np.fmax.reduce(summary["sd"].to_numpy())) / 10
        write = partial(rounded, error=error)
        mean, sd, q1, median, q3 = (cells(summary[name], write) for name in summary)
        columns += [("mean", mean), ("std. dev.", sd), ("median", median)]
        columns.append(("quartiles", [f"{a} to {b}" for a, b in zip(q1, q3, strict=True)]))
    if denominator := result.design.denominator:
        summary["ratio"] = _observed_ratios(result, result.design.companions[denominator])
        write = partial(rounded, error=float(summary["ratio"].abs().max()) / 100)
        heading = f"ratio to {labels.label(result, denominator)}"
        columns.append((heading, cells(summary["ratio"], write)))
    if result.design.sample.weights is not None:
        notes.append("Counts ignore the sample weights." + " The rest uses them." * (not notes))
    notes += _pooled(result)
    title = f"The arms as observed: {labels.with_unit(result, result.design.outcome)}, unadjusted"
    return TextTable.of(title, columns, data.join(summary), notes=notes)


class _BaselineLine(NamedTuple):
    """A line of the baseline table, and the column of the encoded table that it describes."""

    covariate: str
    level: Any
    kind: str
    column: int
    offset: float = 0.0
    indicator: int | None = None


def _lines(design: Design) -> Iterator[_BaselineLine]:
    """The user's own columns and levels. Ranks and seasons are for the models alone."""
    for coding, place in zip(design.encoder.codings, design.encoder.slices, strict=True):
        name, first = coding.name, place.start
        indicator = place.stop - 1 if coding.indicator else None
        if coding.counts:
            yield _BaselineLine(name, counted(len(coding.levels), "level"), "many levels", first)
        elif coding.kind == "category":
            shown = coding.levels[1:] if len(coding.levels) == 2 else coding.levels
            for column, level in enumerate(shown, first):
                yield _BaselineLine(name, level, "share", column, indicator=indicator)
        else:
            flag = (
                coding.kind != "date" and not coding.offset and is_flag(design.sample.x[:, first])
            )
            kind = "share" if flag else coding.kind
            level = "yes" if coding.kind == "yes/no" else 1 if flag else None
            yield _BaselineLine(name, level, kind, first, coding.offset, indicator)
        if indicator is not None:
            yield _BaselineLine(name, None, "missing", indicator)


def is_flag(values: np.ndarray) -> bool:
    """Whether a column holds only 0 and 1, where it holds anything."""
    parts = values[:_FIRST_LOOK], values
    return all(((part == 0) | (part == 1) | np.isnan(part)).all() for part in parts)


def baseline_frame(result: Result) -> pd.DataFrame:
    """One row for each line and arm, with the columns `BASELINE`; docs/report.md defines them."""
    design, sample, n = result.design, result.design.sample, len(result.design.arms)
    if not design.encoder.codings:
        return pd.DataFrame(columns=BASELINE)
    ones = np.ones(len(result.rows))
    weights = ones if sample.weights is None else sample.weights[result.rows]
    _, centred, variance, shift = arm_moments(sample, result.rows, weights, ones)
    weighted, plain = np.split(centred + shift, 2)
    sizes = np.bincount(sample.treatment[result.rows], minlength=n)
    gaps = result.diagnostics.balance[["before", "after"]].to_numpy(float).reshape(n - 1, -1, 2)
    gaps = np.concatenate([np.full_like(gaps[:1], np.nan), gaps])
    none, records = np.full(n, np.nan), []
    for line in _lines(design):
        j, mark = line.column, line.indicator
        missing = np.zeros(n) if mark is None else np.rint(sizes * plain[:, mark])
        present, mean, count, sd = sizes - missing, weighted[:, j] + line.offset, none, none
        if line.kind == "many levels":
            missing, mean = _missing_levels(result, line), none
        elif line.kind in ("share", "missing"):
            # A column for one level of several is 0, not NaN, where the covariate is missing.
            filled = mark is not None and not np.isnan(sample.x[sample.x[:, mark].argmax(), j])
            count = np.rint(np.nan_to_num(plain[:, j]) * (sizes if filled else present))
            mean = mean / _positive(1 - weighted[:, mark]) if filled else mean
        else:
            sd = np.sqrt(variance[:, j] * present / _positive(present - 1))
        before, after = (none, none) if line.kind == "many levels" else gaps[:, j].T
        counts = _per_copy(result, count), _per_copy(result, missing)
        values = zip(design.arms, *counts, mean, sd, before, after, strict=True)
        records += [(*line[:3], *own) for own in values]
    frame = pd.DataFrame(records, columns=BASELINE)
    levels = pd.Series([record[1] for record in records], dtype=object)
    return frame.assign(level=levels).astype({"count": "Int64", "missing": "int64"})


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 1e-9, values, np.nan)


def _missing_levels(result: Result, line: _BaselineLine) -> np.ndarray:
    """The rows of each arm that lack a category of many levels: they form its last group."""
    design, sample = result.design, result.design.sample
    coding = design.encoder.codings[design.encoder.covariates.index(line.covariate)]
    assert sample.groups is not None
    lacking = sample.groups[result.rows, design.grouped.index(coding.name)] == len(coding.levels)
    return np.bincount(sample.treatment[result.rows], lacking, len(design.arms))


def baseline_table(result: Result, most_arms: int | None = None) -> TextTable:
    """Each arm's covariates, and how far they are from the control's before and after weighting."""
    design, n = result.design, len(result.design.arms)
    frame = baseline_frame(result)
    shown, records = design.arms[:most_arms], frame.to_dict("records")
    rows = [["rows", *cells(outcomes_by_arm(result)["rows"][: len(shown)]), "", ""]]
    for start in range(0, len(records), n):
        arms = records[start : start + n]
        gaps = [_largest([arm[when] for arm in arms]) for when in ("before", "after")]
        error = float(np.fmax.reduce([arm["sd"] for arm in arms])) / 10
        rows.append(
            [_label(result, arms[0]), *(_summary(arm, error) for arm in arms[: len(shown)]), *gaps]
        )
    largest = "the largest of any arm's" if n > 2 else f"that of {arm_name(result, 1)}"
    notes = [
        "Cells are mean (standard deviation) or count (share), among the rows that have a value. "
        f"The standardised difference is {largest} from {arm_name(result, 0)}, in standard "
        f"deviations, before and after the weights of {result.estimator}."
    ]
    if design.sample.weights is not None:
        notes.append("Means and shares use the sample weights; counts do not.")
    if result.estimand.trim:
        notes.append("The trimmed rows are included, except after weighting.")
    notes += _pooled(result)
    if len(shown) < n:
        notes.append(f"Not shown: {counted(n - len(shown), 'more arm')}.")
    header = [
        "covariate",
        *(arm_name(result, i) for i in range(len(shown))),
        "std. diff. before",
        "std. diff. after",
    ]
    return TextTable(
        f"Baseline covariates by {labels.treatment(result)}", header, rows, frame, notes=notes
    )


def _label(result: Result, line: dict[Any, Any]) -> str:
    name, level, kind = line["covariate"], line["level"], line["kind"]
    if kind in ("missing", "many levels"):
        return f"{labels.label(result, name)}: {level or 'missing'}"
    return (
        labels.with_unit(result, name) if level is None else labels.condition(result, name, level)
    )


def _summary(line: dict[Any, Any], error: float) -> str:
    kind, mean, sd = line["kind"], line["mean"], line["sd"]
    if kind == "many levels":
        return f"{line['missing']:,} missing"
    if not math.isfinite(mean):
        return "n/a"
    if kind in ("share", "missing"):
        return _count(line["count"], mean)
    if kind == "date":
        day = np.datetime64(math.floor(mean), "D")
        return f"{day} ({sd:,.0f} days)" if math.isfinite(sd) else str(day)
    return f"{rounded(mean, error)} ({rounded(sd, error) if math.isfinite(sd) else 'n/a'})"


def _count(count: int, share: float) -> str:
    if not count:
        return "0"
    return f"{count:,} ({f'{share:.1%}' if 0.001 <= share <= 0.999 else percent(share)})"


def _largest(gaps: list[float]) -> str:
    known = [gap for gap in gaps if math.isfinite(gap)]
    return f"{max(known, key=abs):z.2f}" if known else "n/a"
