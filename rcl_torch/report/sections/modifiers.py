"""Who gains most: the effect in subgroups, and its trend with covariates."""

import numpy as np
import pandas as pd

from rcl_torch.report import labels
from rcl_torch.report.baseline import is_flag
from rcl_torch.report.forest import Line, forests
from rcl_torch.report.panels import BLUE, GREY
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import in_units, measured, p_value
from rcl_torch.report.sections.section import Section
from rcl_torch.report.tables import among, contrasts, estimates_table
from rcl_torch.report.wording import interval_name, joined
from rcl_torch.text import listed

AVERAGE = "(average)"
"""The term of a heterogeneity table that holds the effect itself."""


def subgroups(result: Result, data: pd.DataFrame) -> Section:
    """Each subgroup's effect under the heading of its column, and each column's test."""
    columns = _columns(result, data)
    names = [labels.label(result, column) for column in dict.fromkeys(columns)]
    headings = [labels.label(result, column) for column in columns]
    pairs = zip(columns, data["subgroup"], strict=True)
    values = [labels.value_label(result, column, value) for column, value in pairs]
    front = [(names[0], values)] if len(names) == 1 else [("by", headings), ("subgroup", values)]
    title = f"Effects by subgroup{among(result)}{labels.in_effect_unit(result)}"
    tests = _tests(result, len(names) > 1)
    overall = result.extras.get("pairs", result.effects)
    lines = [Line("all rows", BLUE)] * len(overall)
    lines += [Line(value, GREY, heading) for heading, value in zip(headings, values, strict=True)]
    return Section(
        "Does the effect differ between subgroups?",
        estimates_table(result, title, data, front, notes=tests, errors=False),
        guide=(
            "Two subgroups need not differ just because one interval excludes zero and the other "
            "does not: go by the test. Among many tests, some small p arise by chance."
        ),
        methods=(
            f"We estimated the effect within the subgroups of {joined(names)} from the same "
            "predictions, and tested for one common effect by Cochran's Q (Cochran, 1954), with no "
            "correction for the number of tests."
        ),
        chart=forests(result, pd.concat([overall, data], ignore_index=True), lines),
    )


def _columns(result: Result, table: pd.DataFrame) -> list[str]:
    """The column behind each row. Older studies had one, and did not name it in their tables."""
    if "column" in table:
        return list(table["column"])
    return [str(getattr(result.design.subgroups, "name", None) or "subgroup")] * len(table)


def _tests(result: Result, several: bool) -> list[str]:
    test = result.extras.get("subgroup_test")
    if test is None or (test := test.dropna(subset="p_value")).empty:
        return []
    found: dict[str, list[str]] = {}
    names = contrasts(result, test)
    for column, name, p in zip(_columns(result, test), names, test["p_value"], strict=True):
        words = f"p {'< 0.001' if p < 0.001 else f'= {p_value(p)}'}"
        words += f" for {name}" * (not several or len(result.effects) > 1)
        found.setdefault(f" of {labels.label(result, column)}" * several, []).append(words)
    return [
        f"Test of the same effect in every subgroup{k}: {listed(v, 8)}." for k, v in found.items()
    ]


def heterogeneity(result: Result, data: pd.DataFrame) -> Section:
    """The average effect, and its slope in each term."""
    terms = [_term(result, term) for term in data["term"]]
    title = f"How the effect changes with covariates{labels.in_effect_unit(result)}"
    asked = [labels.label(result, name) for name in result.settings.get("heterogeneity", ())]
    note = "Each slope holds the other terms fixed. A level is compared with the first level."
    return Section(
        "Does the effect change with the covariates?",
        estimates_table(result, title, data, [("term", terms)], notes=[note], joint=False),
        finding=_trends(result, data, terms),
        guide="These are straight-line summaries. They describe who gains most, and not why.",
        methods=(
            f"We summarised how the effect changes with {joined(asked) or 'covariates'} by its "
            "best linear projection (Semenova and Chernozhukov, 2021), with the residuals weighted "
            "as the estimator weights them."
        ),
    )


def _term(result: Result, term: str) -> str:
    if term == AVERAGE:
        return "average effect"
    encoder = result.design.encoder
    if term not in encoder.covariates:
        return labels.feature_label(result, term)
    k = encoder.covariates.index(term)
    kind, values = encoder.codings[k].kind, result.design.sample.x[:, encoder.slices[k].start]
    if kind != "date" and not encoder.codings[k].offset and is_flag(values):
        return labels.condition(result, term, "yes" if kind == "yes/no" else 1)
    step = "day" if kind == "date" else labels.unit(result, term) or "unit"
    return f"{labels.label(result, term)}, per {step}"


def _trends(result: Result, data: pd.DataFrame, terms: list[str]) -> str:
    slopes = np.flatnonzero(data["term"] != AVERAGE)
    rows, names = measured(in_units(result, data)), contrasts(result, data)
    if not any(rows[i].has_interval for i in slopes):
        return ""
    clear = [
        terms[i].partition(", per ")[0] + f" ({names[i]})" * (len(result.effects) > 1)
        for i in slopes
        if rows[i].excludes_zero
    ]
    interval = interval_name(result, of_effects=False)
    if not clear:
        return f"No slope's {interval} excludes zero."
    return f"The slope's {interval} excludes zero for {listed(clear, 8)}."
