"""A result's estimates and checks as tables of text, for the terminal and the page to lay out."""

import math
from collections.abc import Callable, Iterable, Sequence

import pandas as pd

from rcl_torch.report import headline, labels
from rcl_torch.report.grid import Column, TextTable
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import in_units, measured, p_value
from rcl_torch.report.wording import RCL, capital, interval_name, short_name
from rcl_torch.text import counted, percent

SHORTLIST = ("unadjusted", "ipw_normalised", "aipw", "rcl_2_1", "rcl_stratified", "rcl_balanced")
"""The estimators that differ enough to be worth comparing. The rest repeat them, or nearly."""


def contrasts(result: Result, table: pd.DataFrame) -> list[str]:
    """The name of each row of a table like `effects`."""
    if headline.are_terms(result, table):
        return [labels.crossed(result, term) for term in table["term"]]
    arms = zip(table["treatment"], table["control"], strict=True)
    return [labels.pair(result, treated, control) for treated, control in arms]


def arm_labels(result: Result, arms: Iterable[object]) -> list[str]:
    """Values of the treatment, as the report calls them."""
    return [labels.arm(result, arm) for arm in arms]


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


def estimates_table(
    result: Result,
    title: str,
    data: pd.DataFrame,
    front: Sequence[Column] = (),
    *,
    notes: Iterable[str] = (),
    ratio: bool = False,
    own_units: bool = False,
    joint: bool = True,
    errors: bool = True,
) -> TextTable:
    """Any table like `effects`, in the reader's units, behind the `front` columns of words.

    Args:
        ratio: Whether its estimates are ratios, rather than in the outcome's unit.
        own_units: Whether they are about other outcomes, each in its own unit.
        joint: Whether its intervals are simultaneous where the study's are.
        errors: Whether to show the standard errors.
    """
    words = list(front)
    if "treatment" in data and (not front or len(result.effects) > 1):
        words.append((labels.treatment(result), contrasts(result, data)))
    numbers = [("rows", cells(data["rows"]))] if "rows" in data else []
    shown = data if ratio or own_units else in_units(result, data)
    numbers += _estimates(shown, interval_name(result, joint), ratio)
    numbers = [column for column in numbers if errors or column[0] != "std. error"]
    return TextTable.of(title, words + numbers, data, len(words), notes)


def among(result: Result) -> str:
    """Whom a table's effects are for, unless that is everyone."""
    whom = headline.population(result)
    return f" among {whom}" * (whom != "all rows")


def _titled(result: Result, title: str) -> str:
    """The title of a table of effects, with their estimand and unit unless those are plain."""
    effect = result.estimand.effect
    title += f": {effect}" * (effect != "average effect")
    return title + labels.in_effect_unit(result)


def effects_table(result: Result) -> TextTable:
    """The chosen estimator's effects."""
    columns = [
        (labels.treatment(result), contrasts(result, result.effects)),
        *_estimates(in_units(result, result.effects), interval_name(result)),
    ]
    notes = ["Joint intervals hold for all rows at once; each p is for one alone."]
    notes *= bool(result.settings.get("simultaneous"))
    if result.design.factors:
        notes.append(
            "A main effect is averaged equally over the other treatments' levels. An interaction "
            "(×) is how much more treatments do together than the sum of what they do apart."
        )
    return TextTable.of(headline.effect_name(result), columns, result.effects, notes=notes)


def means_behind(result: Result) -> TextTable:
    """The means that make the effects: a factorial design's cells, or two for each effect."""
    return means_table(result) if result.design.factors else lift_table(result)


def lift_table(result: Result) -> TextTable:
    """The two means behind each effect, and its relative lift where that has meaning."""
    if result.design.factors:
        return TextTable("", [], [], pd.DataFrame())
    design, lifts = result.design, headline.lifts(result)
    treated, untreated = zip(*headline.arm_means(result), strict=True)
    one = len(treated) == 1
    columns = [
        (labels.treatment(result), contrasts(result, result.effects)),
        (f"under {labels.arm_name(result, 1) if one else 'the arm'}", list(map(str, treated))),
        (f"under {labels.arm_name(result, 0)}", list(map(str, untreated))),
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
    what = f"Mean {labels.with_unit(result, design.outcome)}"
    if design.denominator:
        what = capital(labels.outcome(result)) + labels.in_effect_unit(result)
    what = capital(headline.probability(result)) if design.sample.binary else what
    return f"{what}, as estimated for {headline.population(result)}"


def means_table(result: Result) -> TextTable:
    """The mean outcome under each arm, with its own interval."""
    means, unit = result.means, "%" * result.design.sample.binary
    columns = [
        (labels.treatment(result), arm_labels(result, means["arm"])),
        ("outcomes used", cells(means["rows"])),
        *_estimates(in_units(result, means), interval_name(result, of_effects=False), unit=unit),
    ]
    notes = [
        "The control's mean is for the rows of all the other arms together. Each effect compares "
        "an arm with the control among that arm's own rows, so it is no difference of these means."
    ] * headline.own_populations(result)
    return TextTable.of(_means_title(result), columns, means, notes=notes)


def shortlist(result: Result) -> dict[str, pd.DataFrame]:
    """The effects of the `SHORTLIST`, then the chosen estimator's. No formula is there twice."""
    twins = {"dml": "aipw"}
    names = [name for name in SHORTLIST if name != twins.get(result.estimator)]
    return {n: result.comparison[n] for n in (*names, result.estimator) if n in result.comparison}


def comparison_table(result: Result, most: int | None = None, intervals: bool = True) -> TextTable:
    """The shortlist's first `most` effects; with `intervals` only if there are one or two."""
    names, title = contrasts(result, result.effects), "Estimators compared"
    if len(names) > 2 and not result.design.factors:
        names = arm_labels(result, result.effects["treatment"])
        title += f", each arm vs {labels.arm(result, result.design.arms[0])}"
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
        (labels.treatment(result), arm_labels(result, arms["arm"])),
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
