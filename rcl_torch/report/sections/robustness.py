"""What else could have given the estimate: a hidden confounder, or the analyst's choices."""

import math
from dataclasses import replace

import pandas as pd

from rcl_torch.report import labels
from rcl_torch.report.grid import TextTable
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import Measured, in_units, measured
from rcl_torch.report.sections.section import Section
from rcl_torch.report.sensitivity import contours
from rcl_torch.report.tables import cells, contrasts, estimates_table
from rcl_torch.report.wording import interval_name, joined
from rcl_torch.text import counted, percent

_CHOICES = {
    "complete cases": "on complete cases",
    "trimming": "with other trimming (Crump et al., 2009)",
    "estimator": "with other estimators",
    "split": "with each split into folds alone",
}


def sensitivity(result: Result, data: pd.DataFrame) -> Section:
    """The bounds of `Study.sensitivity` under the confounder that was supposed."""
    shown, asked = in_units(result, data), result.settings.get("sensitivity") or {}
    rows = measured(shown.assign(std_error=in_units(result, result.effects)["std_error"].array))
    ends = zip(rows, shown["bound_low"], shown["bound_high"], strict=True)
    bounds = [f"{row.write(low)} to {row.write(high)}" for row, low, high in ends]
    columns = [
        (labels.treatment(result), contrasts(result, data)),
        ("estimate", list(map(str, rows))),
        ("bounds", bounds),
        (f"their {interval_name(result)}", [row.interval for row in rows]),
        ("cf_y", cells(data["cf_y"], _share)),
        ("cf_d", cells(data["cf_d"], _share)),
    ]
    like = joined([labels.label(result, name) for name in asked.get("benchmark") or ()])
    if like:
        without = [row.write(v) for row, v in zip(rows, shown["estimate_without"], strict=True)]
        columns.append(("without the benchmark", without))
        supposed = f"as strong as {like}"
    else:
        supposed = (
            f"that explains {_share(data['cf_y'].iloc[0])} of the outcome's residual variance and "
            f"{_share(data['cf_d'].iloc[0])} of what decides the arm"
        )
    methods = (
        f"We bounded the effect under a hidden confounder {supposed} (Chernozhukov et al., 2022)"
    )
    methods += ", for which the models were fitted again without that benchmark" * bool(like)
    if "e_value" in data:
        columns.append(("E-value", cells(data["e_value"], "{:.2f}".format)))
        methods += ", and gave the risk ratio's E-value (VanderWeele and Ding, 2017)"
    note = (
        "cf_y is the confounder's share of the outcome's residual variance, and cf_d its share of "
        "what decides the arm."
    )
    title = f"Bounds under a hidden confounder {supposed}{labels.in_effect_unit(result)}"
    return Section(
        "What if a confounder is hidden?",
        TextTable.of(title, columns, data, notes=[note]),
        finding=_bounded(result, supposed, rows, bounds),
        methods=methods + ".",
        chart=contours(result, data),
    )


def _share(share: float) -> str:
    return f"{100 * share:.2g}%" if 0.01 <= share < 0.1 else percent(share)


def _bounded(result: Result, supposed: str, rows: list[Measured], bounds: list[str]) -> str:
    start, name = f"With a hidden confounder {supposed},", interval_name(result)
    if not all(row.has_interval for row in rows):
        return ""
    if len(rows) > 1:
        clear = sum(row.excludes_zero for row in rows)
        return f"{start} the {name} would exclude zero for {clear} of the {len(rows)} arms."
    ((row,), unit) = rows, labels.effect_unit(result)
    return (
        f"{start} the estimate could be anywhere from {bounds[0]}{f' {unit}' * bool(unit)}, and "
        f"the {name}, {row.interval}, would {'exclude' if row.excludes_zero else 'include'} zero."
    )


def choices(result: Result, data: pd.DataFrame) -> Section:
    """`Study.choices`, in which the study's own effects come first."""
    own = (data["kind"] == "reported").to_numpy()
    title = f"The effect under other choices{labels.in_effect_unit(result)}"
    notes = ["Complete cases and trimming average over other rows, whose effect may truly differ."]
    notes *= bool(data["kind"].isin(["complete cases", "trimming"]).any())
    if idle := [kind for kind in ("complete cases", "trimming") if kind not in set(data["kind"])]:
        notes.append(f"Not shown: {joined(idle)}, which would keep every row, or too few.")
    front = [("choice", list(data["choice"]))]
    shown = data.drop(columns="p_value")
    tried = [words for kind, words in _CHOICES.items() if (data["kind"] == kind).any()]
    table = estimates_table(result, title, shown, front, notes=notes, errors=False)
    return Section(
        "Does the effect depend on our choices?",
        replace(table, data=data, marked=0 if own.sum() == 1 else None),
        finding=_spread(result, data[~own])
        + " No agreement here lifts an alarm." * bool(result.alarms),
        guide="Each row changes one choice. No model is fitted again.",
        methods=f"From the same predictions, we repeated the estimate {joined(tried)}.",
    )


def _spread(result: Result, others: pd.DataFrame) -> str:
    rows = [row for row in measured(in_units(result, others)) if math.isfinite(row.value)]
    if len(result.effects) > 1 or len(rows) < 2:
        return ""
    least, most = (pick(rows, key=lambda row: row.value) for pick in (min, max))
    unit, bounded = labels.effect_unit(result), [row for row in rows if row.has_interval]
    text = (
        f"Under {counted(len(rows), 'other choice')}, the estimate ranges from {least} to {most}"
        + f" {unit}" * bool(unit)
    )
    clear = sum(row.excludes_zero for row in bounded)
    share = "all" if clear == len(rows) else str(clear or "none")
    return text + f", and the interval excludes zero under {share} of them" * bool(bounded) + "."
