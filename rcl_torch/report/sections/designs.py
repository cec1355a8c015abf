"""What a design brings: placebos, a factorial's cells, imputations, a doubtful covariate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rcl_torch.report import headline, labels
from rcl_torch.report.baseline import is_flag
from rcl_torch.report.forest import Line, forests
from rcl_torch.report.panels import BLUE, GREY
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import measured
from rcl_torch.report.sections.contrasts import HEADING
from rcl_torch.report.sections.section import Section
from rcl_torch.report.tables import among, estimates_table
from rcl_torch.report.wording import interval_name, joined
from rcl_torch.text import percent


def after_treatment(result: Result, data: pd.DataFrame) -> Section:
    """The effects with and without the covariates that may be results of the treatment."""
    names = joined(headline.doubted(result))
    both = pd.concat([result.effects, data], ignore_index=True)
    both = both.drop(columns="true_effect", errors="ignore")
    adjusted = ["yes"] * len(result.effects) + ["no"] * len(data)
    title = f"The effect with and without {names}{labels.in_effect_unit(result)}"
    note = "The estimate without comes from a linear model. For the study's own, run it again."
    table = estimates_table(result, title, both, [("adjusted for", adjusted)], notes=[note])
    return Section(
        "Was a covariate measured after the treatment?",
        replace(table, data=data),
        guide=(
            "Adjusting for a result of the treatment removes the part of the effect that passes "
            "through it. Leaving out a confounder adds a bias. The data cannot tell which this is."
        ),
        methods=(
            f"As {names} may follow the treatment, we also estimated the effect without, by a "
            "linear model."
        ),
    )


def placebo(result: Result, data: pd.DataFrame) -> Section:
    """The treatment's apparent effect on outcomes that it cannot affect."""
    names = [_placebo_name(result, name) for name in data["outcome"]]
    title = f"Effects on placebo outcomes{among(result)}, each in its own unit"
    rows, interval = measured(data), interval_name(result)
    plain = [labels.label(result, name) for name in data["outcome"]]
    moved = list(dict.fromkeys(n for n, row in zip(plain, rows, strict=True) if row.excludes_zero))
    finding = (
        f"The {interval} excludes zero for {joined(moved)}, which the treatment cannot affect."
        if moved
        else f"Every {interval} includes zero, as it should."
    )
    return Section(
        "Does the treatment seem to affect what it cannot?",
        estimates_table(result, title, data, [("placebo", names)], own_units=True),
        finding=finding * (bool(moved) or all(row.has_interval for row in rows)),
        guide=(
            "An effect on a placebo outcome is a sign of confounding that the adjustment missed. "
            "To find none reassures only as far as its interval is narrow."
        ),
        methods=(
            "As a negative control (Lipsitch et al., 2010), we estimated the effect in the same "
            f"way on {joined(list(dict.fromkeys(plain)))}, which the treatment cannot affect."
        ),
    )


def _placebo_name(result: Result, name: str) -> str:
    flag = is_flag(result.design.companions[name])
    return f"{labels.label(result, name)} (probability)" if flag else labels.with_unit(result, name)


def cells(result: Result, data: pd.DataFrame) -> Section:
    """Each combination of a factorial design's treatments against the control."""
    control = labels.arm_name(result, 0)
    title = f"Each combination against {control}{labels.in_effect_unit(result)}"
    names = [labels.arm(result, arm) for arm in data["treatment"]]
    shown = data.drop(columns=["treatment", "control"])
    table = estimates_table(result, title, shown, [("combination", names)])
    return Section(HEADING, replace(table, data=data))


def imputations(result: Result, data: pd.DataFrame) -> Section:
    """The effects in each completed copy of the table."""
    names = [str(copy) for copy in data["imputation"]]
    title = f"The effect in each imputation{labels.in_effect_unit(result)}"
    lines = [Line("combined", BLUE)] * len(result.effects)
    lines += [Line(f"imputation {name}", GREY) for name in names]
    lost = data["missing_information"].max() if "missing_information" in data else np.nan
    most = "up to " * (len(result.effects) > 1)
    return Section(
        "Do the imputations agree?",
        estimates_table(result, title, data, [("imputation", names)]),
        finding=f"The missing values account for {most}{percent(lost)} of the estimate's variance."
        if np.isfinite(lost)
        else "",
        guide="Each of these intervals takes its imputed values as known. The study's does not.",
        chart=forests(result, pd.concat([result.effects, data], ignore_index=True), lines),
    )
