"""A result's estimates and checks as tables of text, for the terminal and the page to lay out."""

import math
from collections.abc import Callable, Iterable

import pandas as pd

from rcl_torch.report import headline
from rcl_torch.report.grid import Column, TextTable
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import in_units, measured, p_value
from rcl_torch.report.wording import RCL, arm_name, interval_name, short_name
from rcl_torch.text import counted, listed, percent

EXTRAS = {
    "pairs": "Every pair of arms",
    "subgroups": "Effects by subgroup",
    "risk_ratios": "Risk ratios",
    "odds_ratios": "Odds ratios",
}
SHORTLIST = ("unadjusted", "ipw_normalised", "aipw", "rcl_2_1", "rcl_stratified", "rcl_balanced")
"""The estimators that differ enough to be worth comparing. The rest repeat them, or nearly."""


def contrasts(table: pd.DataFrame) -> list[str]:
    """The name of each row of a table like `effects`."""
    return [f"{a} vs {b}" for a, b in zip(table["treatment"], table["control"], strict=True)]


def cells(values: Iterable[float], write: Callable[[float], str] = "{:,.0f}".format) -> list[str]:
    """Numbers as text; by default, counts."""
    return [write(value) if math.isfinite(value) else "n/a" for value in values]


def _estimates(
    table: pd.DataFrame, interval: str, ratio: bool = False, unit: str = ""
) -> list[Column]:
    """A ratio's standard error is that of its logarithm, and is left out."""
    rows = measured(table, ratio, unit)
    columns = [("estimate", list(map(str, rows))), (interval, [row.interval for row in rows])]
    if not ratio:
        errors = [row.write(row.error) if math.isfinite(row.error) else "n/a" for row in rows]
        columns.append(("std. error", errors))
    if "p_value" in table:
        columns.append(("p", list(map(p_value, table["p_value"]))))
    if "true_effect" in table:
        truths = zip(rows, table["true_effect"], strict=True)
        columns.append(("truth", [row.write(truth) for row, truth in truths]))
    return columns


def _titled(result: Result, title: str) -> str:
    """The title of a table of effects, with their estimand and unit unless those are plain."""
    effect = result.estimand.effect
    title += f": {effect}" * (effect != "average effect")
    return title + ", in percentage points" * result.design.sample.binary


def effects_table(result: Result) -> TextTable:
    """The chosen estimator's effects."""
    columns = [
        (result.design.treatment, contrasts(result.effects)),
        *_estimates(in_units(result, result.effects), interval_name(result)),
    ]
    notes = ["Joint intervals hold for all rows at once; each p is for one alone."]
    notes *= bool(result.settings.get("simultaneous"))
    return TextTable.of(headline.effect_name(result), columns, result.effects, notes=notes)


def lift_table(result: Result) -> TextTable:
    """The two means behind each effect, and its relative lift where that has meaning."""
    design, lifts = result.design, headline.lifts(result)
    treated, untreated = zip(*headline.arm_means(result), strict=True)
    one = len(treated) == 1
    columns = [
        (design.treatment, contrasts(result.effects)),
        (f"under {arm_name(result, 1) if one else 'the arm'}", list(map(str, treated))),
        (f"under {arm_name(result, 0)}", list(map(str, untreated))),
    ]
    scale = 100 if design.sample.binary else 1
    data = result.effects[["treatment", "control"]].assign(
        treatment_mean=[mean.value / scale for mean in treated],
        control_mean=[mean.value / scale for mean in untreated],
    )
    if lifts:
        columns.append(("relative change", list(map(str, lifts))))
        columns.append((interval_name(result), [lift.interval for lift in lifts]))
        data = data.assign(**{name: result.lifts[name].array for name in result.lifts.columns[2:]})
    return TextTable.of(_means_title(result), columns, data)


def _means_title(result: Result) -> str:
    design = result.design
    what = f"Probability that {headline.event(result)}"
    what = what if design.sample.binary else f"Mean {design.outcome}"
    return f"{what}, as estimated for {headline.population(result)}"


def means_table(result: Result) -> TextTable:
    """The mean outcome under each arm, with its own interval."""
    means, unit = result.means, "%" * result.design.sample.binary
    columns = [
        (result.design.treatment, [str(arm) for arm in means["arm"]]),
        ("outcomes used", cells(means["rows"])),
        *_estimates(in_units(result, means), interval_name(result, of_effects=False), unit=unit),
    ]
    notes = [
        "The control's mean is for the rows of all the other arms together. Each effect compares "
        "an arm with the control among that arm's own rows, so it is no difference of these means."
    ] * headline.own_populations(result)
    return TextTable.of(_means_title(result), columns, means, notes=notes)


def extra_tables(result: Result) -> dict[str, TextTable]:
    """The further tables that the run asked for."""
    return {name: _extra_table(result, name) for name in result.extras if name in EXTRAS}


def _extra_table(result: Result, name: str) -> TextTable:
    table, ratio = result.extras[name], name.endswith("ratios")
    columns = [(result.design.treatment, contrasts(table))]
    if "subgroup" in table:
        column = getattr(result.design.subgroups, "name", None) or "subgroup"
        columns.insert(0, (str(column), [str(group) for group in table["subgroup"]]))
    labels = len(columns)
    if "rows" in table:
        columns.append(("rows", cells(table["rows"])))
    columns += _estimates(table if ratio else in_units(result, table), interval_name(result), ratio)
    whom = headline.population(result)
    title = EXTRAS[name] + f" among {whom}" * (whom != "all rows")
    title += ", in percentage points" * (result.design.sample.binary and not ratio)
    notes = _subgroup_test(result) if name == "subgroups" else []
    if name == "pairs" and headline.own_populations(result):
        notes.append("Each pair is compared among the rows of the arm that is named first.")
    return TextTable.of(title, columns, table, labels, notes)


def _subgroup_test(result: Result) -> list[str]:
    test = result.extras.get("subgroup_test")
    if test is None or (test := test.dropna(subset="p_value")).empty:
        return []
    found = [
        f"p {'< 0.001' if p < 0.001 else f'= {p_value(p)}'} for {name}"
        for name, p in zip(contrasts(test), test["p_value"], strict=True)
    ]
    return [f"Test of the same effect in every subgroup: {listed(found, 8)}."]


def shortlist(result: Result) -> dict[str, pd.DataFrame]:
    """The effects of the `SHORTLIST`, then the chosen estimator's. No formula is there twice."""
    twins = {"dml": "aipw"}
    names = [name for name in SHORTLIST if name != twins.get(result.estimator)]
    return {n: result.comparison[n] for n in (*names, result.estimator) if n in result.comparison}


def comparison_table(result: Result, most: int | None = None, intervals: bool = True) -> TextTable:
    """The shortlist's first `most` effects; with `intervals` only if there are one or two."""
    names, title = contrasts(result.effects), "Estimators compared"
    if len(names) > 2:
        names = [str(arm) for arm in result.effects["treatment"]]
        title += f", each arm vs {result.design.arms[0]}"
    shown, compared = names[:most], shortlist(result)
    intervals = intervals and len(names) <= 2
    rows = []
    for name, table in compared.items():
        row = [short_name(name)]
        for effect in measured(in_units(result, table))[:most]:
            row.append(str(effect))
            row += [effect.interval if math.isfinite(effect.value) else ""] * intervals
        rows.append(row)
    header = ["estimator"]
    for name in shown:
        header += [name, *[interval_name(result)] * intervals]
    if "true_effect" in result.effects:
        truths = [row[-1] for row in effects_table(result).rows[:most]]
        rows.append(["truth", *(cell for truth in truths for cell in [truth, *[""] * intervals])])
    notes = _estimator_notes(result, list(compared))
    if len(shown) < len(names):
        notes.append(f"Not shown: {counted(len(names) - len(shown), 'more arm')}.")
    marked = list(compared).index(result.estimator)
    data = stacked(result.comparison, "estimator")
    return TextTable(_titled(result, title), header, rows, data, marked=marked, notes=notes)


def stacked(tables: dict[str, pd.DataFrame], column: str) -> pd.DataFrame:
    """Tables below one another, after a `column` of their names."""
    frame = pd.concat(tables, names=[column])
    return frame.reset_index(level=0).reset_index(drop=True)


def _estimator_notes(result: Result, names: list[str]) -> list[str]:
    """What the names stand for, and why some have no interval, or no value."""
    notes = [f"ipw: inverse propensity weights; aipw: augmented; rcl: {RCL}."]
    if result.estimator == "dr":
        notes.append("dr is direct regression, not doubly robust, and has no valid interval.")
    if "published" in result.estimator:
        notes.append(f"{result.estimator} is dr plus a small part of the correction: no interval.")
    sharing: dict[str, list[str]] = {}
    for name in filter(result.undefined.__contains__, names):
        sharing.setdefault(result.undefined[name], []).append(name)
    for reason, alike in sharing.items():
        subject = alike[0] if len(alike) == 1 else f"Each of {', '.join(alike)}"
        notes.append(f"{subject} is undefined: {reason.rstrip('.')}.")
    return notes


def diagnostics_table(result: Result) -> TextTable:
    """`Diagnostics.arms` in words."""
    arms = result.diagnostics.arms
    columns = [
        (result.design.treatment, [str(arm) for arm in arms["arm"]]),
        ("rows", cells(arms["rows"])),
        ("effective rows", cells(arms["effective_rows"])),
        ("largest weight", cells(arms["largest_weight"], percent)),
        ("weak overlap", cells(arms["weak_overlap"], percent)),
        ("no overlap", cells(arms["no_overlap"], percent)),
        ("lowest propensity", cells(arms["min_propensity"], "{:.2g}".format)),
        ("outcome R²", cells(arms["outcome_r2"], "{:z,.2f}".format)),
        ("propensity R²", cells(arms["propensity_r2"], "{:z,.2f}".format)),
        ("calibration error", cells(arms["calibration_error"], "{:.3f}".format)),
    ]
    return TextTable.of("Weights, overlap and fit in each arm", columns, arms)


def parts_table(result: Result) -> TextTable:
    """Each part of a blended model. Any other model has no rows here."""
    parts = result.parts
    columns = [
        ("predicts", list(parts["predicts"])),
        ("part", list(parts["part"])),
        ("share", cells(parts["share"], "{:.0%}".format)),
        ("R²", cells(parts["r2"], "{:z,.2f}".format)),
    ]
    notes = ["Shares and R² come from out-of-fold predictions."]
    return TextTable.of("The parts of the blended model", columns, parts, 2, notes)
