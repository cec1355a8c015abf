"""A result's tables as rows of text, for the terminal and the page to lay out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from rcl_torch.report.result import Result
from rcl_torch.report.wording import Digits, interval_name, short_name
from rcl_torch.text import counted, percent

EXTRAS = {
    "pairs": "Every pair of arms",
    "subgroups": "Effects by subgroup",
    "risk_ratios": "Risk ratios",
    "odds_ratios": "Odds ratios",
}


@dataclass(frozen=True)
class TextTable:
    """Cells of text.

    Attributes:
        labels: How many of the first columns hold words. The others hold numbers, and never wrap.
        marked: The row of the chosen estimator.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1
    marked: int | None = None
    notes: list[str] = field(default_factory=list)


def contrasts(table: pd.DataFrame) -> list[str]:
    """The name of each row of a table like `effects`."""
    return [f"{a} vs {b}" for a, b in zip(table["treatment"], table["control"], strict=True)]


def _cells(values: pd.Series, write: Callable[[float], str]) -> list[str]:
    return [write(value) if math.isfinite(value) else "n/a" for value in values]


def _table(title: str, columns: list[tuple[str, list[str]]], labels: int = 1) -> TextTable:
    header, cells = zip(*columns, strict=True)
    return TextTable(title, list(header), [list(row) for row in zip(*cells, strict=True)], labels)


def _estimates(
    table: pd.DataFrame, interval: str, errors: bool = True
) -> list[tuple[str, list[str]]]:
    digits = Digits(table)
    intervals = list(map(digits.interval, table["ci_low"], table["ci_high"]))
    columns = [("estimate", _cells(table["estimate"], digits)), (interval, intervals)]
    if errors:
        columns.append(("std. error", _cells(table["std_error"], digits)))
    if "p_value" in table:
        p_values = _cells(table["p_value"], lambda p: "<0.001" if p < 0.001 else f"{p:.3f}")
        columns.append(("p", p_values))
    if "true_effect" in table:
        columns.append(("truth", _cells(table["true_effect"], digits)))
    return columns


def effects_table(result: Result) -> TextTable:
    """The chosen estimator's effects."""
    names = (result.design.treatment, contrasts(result.effects))
    table = _table("", [names, *_estimates(result.effects, interval_name(result))])
    if result.settings.get("simultaneous"):
        table.notes.append("Joint intervals hold for all rows at once; each p is for one alone.")
    return table


def means_table(result: Result) -> TextTable:
    """The mean outcome had every row been in each arm."""
    means = result.means
    columns = [
        (result.design.treatment, [str(arm) for arm in means["arm"]]),
        ("rows", _cells(means["rows"], "{:,.0f}".format)),
        *_estimates(means, interval_name(result, of_effects=False)),
    ]
    return _table("Mean outcome if every row were in the arm", columns)


def extra_tables(result: Result) -> list[TextTable]:
    """The further tables that the run asked for. A ratio's standard error is left out."""
    tables = []
    for name, table in result.extras.items():
        columns = [(result.design.treatment, contrasts(table))]
        if "subgroup" in table:
            column = getattr(result.design.subgroups, "name", None) or "subgroup"
            columns.insert(0, (str(column), [str(group) for group in table["subgroup"]]))
        labels = len(columns)
        if "rows" in table:
            columns.append(("rows", _cells(table["rows"], "{:,.0f}".format)))
        columns += _estimates(table, interval_name(result), errors=not name.endswith("ratios"))
        tables.append(_table(EXTRAS.get(name, name), columns, labels))
    return tables


def comparison_table(result: Result, most: int | None = None, intervals: bool = True) -> TextTable:
    """Every estimator's first `most` effects; with `intervals` only if there are one or two."""
    names, title = contrasts(result.effects), "All estimators"
    if len(names) > 2:
        names = [str(arm) for arm in result.effects["treatment"]]
        title += f": each arm vs {result.design.arms[0]}"
    shown, digits = names[:most], Digits(result.effects)
    intervals = intervals and len(names) <= 2
    rows = []
    for name, table in result.comparison.items():
        row = [short_name(name)]
        for estimate, low, high in table[["estimate", "ci_low", "ci_high"]].to_numpy(float)[:most]:
            defined = math.isfinite(estimate)
            row.append(digits(estimate) if defined else "undefined")
            row += [digits.interval(low, high) if defined else ""] * intervals
        rows.append(row)
    header = ["estimator"]
    for name in shown:
        header += [name, *[interval_name(result)] * intervals]
    if "true_effect" in result.effects:
        truths = _cells(result.effects["true_effect"].iloc[:most], digits)
        rows.append(["truth", *(cell for truth in truths for cell in [truth, *[""] * intervals])])
    notes = estimator_notes(result)
    if len(shown) < len(names):
        notes.append(f"Not shown: {counted(len(names) - len(shown), 'more arm')}.")
    marked = list(result.comparison).index(result.estimator)
    return TextTable(title, header, rows, marked=marked, notes=notes)


def estimator_notes(result: Result) -> list[str]:
    """Why some estimators have no interval, or no value."""
    notes = []
    if "dr" in result.comparison:
        notes.append("dr is direct regression, not doubly robust, and has no valid interval.")
    notes += [
        f"{name} is dr plus a small part of the correction: no interval."
        for name in result.comparison
        if "published" in name
    ]
    sharing: dict[str, list[str]] = {}
    for name, reason in result.undefined.items():
        sharing.setdefault(reason, []).append(name)
    for reason, names in sharing.items():
        subject = names[0] if len(names) == 1 else f"Each of {', '.join(names)}"
        notes.append(f"{subject} is undefined: {reason.rstrip('.')}.")
    return notes


def diagnostics_table(result: Result) -> TextTable:
    """`Diagnostics.arms` in words."""
    arms = result.diagnostics.arms
    columns = [
        (result.design.treatment, [str(arm) for arm in arms["arm"]]),
        ("rows", _cells(arms["rows"], "{:,.0f}".format)),
        ("effective rows", _cells(arms["effective_rows"], "{:,.0f}".format)),
        ("largest weight", _cells(arms["largest_weight"], percent)),
        ("weak overlap", _cells(arms["weak_overlap"], percent)),
        ("no overlap", _cells(arms["no_overlap"], percent)),
        ("lowest propensity", _cells(arms["min_propensity"], "{:.2g}".format)),
        ("outcome R²", _cells(arms["outcome_r2"], "{:z,.2f}".format)),
        ("propensity R²", _cells(arms["propensity_r2"], "{:z,.2f}".format)),
        ("calibration error", _cells(arms["calibration_error"], "{:.3f}".format)),
    ]
    return _table("", columns)
