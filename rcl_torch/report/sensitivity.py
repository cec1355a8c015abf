"""Hidden confounding in one sentence, and as a contour plot."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcl_torch.report import labels
from rcl_torch.report.panels import (
    BLUE,
    GREY,
    MOST_PANELS,
    ORANGE,
    Chart,
    Panel,
    legend,
    shorten,
    versus,
)
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import in_units
from rcl_torch.text import counted, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def robustness_sentence(result: Result) -> str | None:
    """How strong a hidden confounder would have to be. None where the study has no such value.

    Of several effects, it speaks of the weakest one whose interval excludes zero, if any does.
    """
    table = result.robustness
    if "after_treatment" in result.extras:  # which estimate it would speak of is in doubt
        return None
    if table.empty or table["robustness_value"].isna().all():
        return None
    clear = table[table["robustness_value_ci"] > 0]
    row = (table if clear.empty else clear)["robustness_value"].idxmin()
    arm, control, value, of_interval = (table.at[row, column] for column in table.columns[:4])
    subject = (
        "the estimate"
        if len(result.design.arms) == 2
        else f"the estimate for {labels.pair(result, arm, control)}"
    )
    if len(clear) > 1:
        subject += f", the least robust of the {len(clear)} clear effects,"
    ending = ""
    if of_interval > 0:
        ending = f", and {percent(of_interval)} for the interval to include zero"
    elif of_interval == 0:
        ending = "; the interval includes zero even without one"
    return (
        f"To bring {subject} to zero, a hidden confounder would have to explain {percent(value)} "
        f"of the variation that the covariates leave in both {labels.treatment(result)} and "
        f"{labels.outcome(result)}{ending}."
    )


def contours(result: Result, table: pd.DataFrame) -> Chart:
    """A panel for each row of `table`, which `study.sensitivity` gave."""
    rows = list(in_units(result, table).dropna(subset=["estimate", "bias_scale"]).itertuples())
    panels = [
        Panel(versus(result, result.design.arms.index(row.treatment)), partial(_draw, row=row), 3.6)
        for row in rows[:MOST_PANELS]
    ]
    note = f"Lines: the effect on {shorten(labels.outcome(result), 30)}, after the worst such bias."
    if len(panels) < len(table):
        note += f" Not shown: {counted(len(table) - len(panels), 'arm')}."
    return Chart(panels, note)


def _draw(axes: Axes, row: Any) -> None:
    from rcl_torch.checks.sensitivity import strength

    value = row.robustness_value
    shares = np.linspace(0, min(1.6 * max(value, row.cf_y, row.cf_d, 0.01), 0.99), 80)
    cf_d, cf_y = np.meshgrid(shares, shares)
    bound = row.estimate - np.copysign(row.bias_scale, row.estimate) * strength(cf_y, cf_d)
    if np.ptp(bound) > 0:
        lines = axes.contour(cf_d, cf_y, bound, 8, colors=GREY, linewidths=0.7, linestyles="-")
        axes.clabel(lines, fontsize=7.5, fmt="%.3g")
    if bound.min() < 0 < bound.max():
        axes.contour(cf_d, cf_y, bound, [0], colors=ORANGE, linewidths=2)
    axes.plot(value, value, "o", color=ORANGE, label=f"robustness value, {percent(value)}")
    axes.plot(row.cf_d, row.cf_y, "D", color=BLUE, label="supposed", clip_on=False)
    axes.set_xlabel("cf_d: its share of what decides the arm")
    axes.set_ylabel("cf_y: its share of the outcome's residual")
    legend(axes)
