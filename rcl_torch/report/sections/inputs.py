"""Text and images: how they were balanced, and what in them separates the arms."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rcl_torch.report import labels, tables
from rcl_torch.report.forest import axis_label
from rcl_torch.report.grid import TextTable
from rcl_torch.report.panels import (
    BLUE,
    GREY,
    MOST_PANELS,
    ORANGE,
    Chart,
    Panel,
    legend,
    lettering,
    love,
    shorten,
    versus,
)
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import in_units, measured
from rcl_torch.report.sections.section import Gallery, Section
from rcl_torch.report.tables import cells, contrasts
from rcl_torch.text import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BALANCING = "How much confounding did the balancing remove?"
EXAMPLES = "What in the inputs separates the arms?"


def balancing_path(result: Result, data: pd.DataFrame) -> Section:
    """The estimate as the ridge on the balancing weights shrinks, which balances harder."""
    ridges = cells(data["ridge"], lambda ridge: f"{ridge:g}" if ridge else "reported")
    title = f"The effect as the inputs are balanced harder{labels.in_effect_unit(result)}"
    note = (
        "The ridge is relative to the likeliest one, and a smaller one balances harder. The "
        "reported effect extrapolates to what the views could not learn, and only its interval "
        "allows for bias."
    )
    notes = [
        note,
        *["This path is that of the first imputation."] * (result.design.imputations > 1),
    ]
    table = tables.estimates_table(result, title, data, [("ridge", ridges)], notes=notes)
    chosen = np.flatnonzero(data["chosen"])
    paths = [own for _, own in data.groupby(["treatment", "control"], sort=False)]
    unadjusted = in_units(result, result.comparison["unadjusted"])["estimate"]
    if result.design.factors:  # the path is of its cells, and the comparison of its terms
        unadjusted = unadjusted * np.nan
    panels = [
        Panel(
            versus(result, result.design.arms.index(path["treatment"].iloc[0])),
            partial(_draw_path, path=in_units(result, path), start=start, label=axis_label(result)),
            3.0,
        )
        for path, start in zip(paths[:MOST_PANELS], unadjusted, strict=False)
    ]
    return Section(
        BALANCING,
        replace(table, marked=int(chosen[0]) if len(chosen) == 1 else None),
        finding=_removed(result, paths),
        guide=(
            "A path that has levelled off suggests that little is left of the confounding that the "
            "views hold. One that still moves warns that more is left. Neither can show a "
            "confounder that no view holds."
        ),
        methods=(
            "We traced the estimate along a path of ever harder balancing. The reported one "
            "extrapolates beyond that path, to confounding that the views hold too weakly to learn."
        ),
        chart=Chart(panels),
    )


def _removed(result: Result, paths: list[pd.DataFrame]) -> str:
    """Of several effects, it speaks of the one that adjustment moved most."""
    effects = measured(in_units(result, result.effects))
    starts = in_units(result, result.comparison["unadjusted"])["estimate"].to_numpy(float)
    moves = starts - [effect.value for effect in effects]
    if result.design.factors or not np.isfinite(moves).all():
        return ""
    k = int(np.abs(moves).argmax())
    effect, path = effects[k], in_units(result, paths[k])
    plain = path[~path["chosen"]]
    further = effect.value - plain["estimate"].iloc[plain["ridge"].argmin()]
    which = f" of {contrasts(result, result.effects)[k]}" * (len(effects) > 1)
    removed = f"{effect.write(abs(moves[k]))} {labels.effect_unit(result)}".rstrip()
    text = (
        f"Adjustment took the effect{which} from an unadjusted {effect.write(starts[k])} to "
        f"{effect}, so it removed an estimated {removed} of confounding."
    )
    if not math.isfinite(further) or result.design.imputations > 1:
        return text
    step = "+" * int(further > 0) + effect.write(further)
    return f"{text} The last step, of {step}, is extrapolated beyond the hardest balancing."


def _draw_path(axes: Axes, path: pd.DataFrame, start: float, label: str) -> None:
    path, chosen = path[~path["chosen"]].sort_values("ridge"), path[path["chosen"]]
    ridge = path["ridge"].to_numpy(float)
    axes.fill_between(ridge, path["ci_low"], path["ci_high"], color=BLUE, alpha=0.12, linewidth=0)
    axes.plot(ridge, path["estimate"], ".-", color=GREY, linewidth=1.2)
    beyond = np.full(len(chosen), ridge[0] / 5)
    axes.vlines(beyond, chosen["ci_low"], chosen["ci_high"], color=BLUE)
    axes.plot(beyond, chosen["estimate"], "o", color=BLUE, label="reported")
    if math.isfinite(start):
        axes.axhline(start, color=ORANGE, linestyle="--", linewidth=1.2, label="unadjusted")
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.invert_xaxis()
    axes.set_xlabel("ridge: harder balancing to the right")
    axes.set_ylabel(label, **lettering())
    legend(axes)


def views(result: Result, data: pd.DataFrame) -> Section:
    """Each view's share of the kernel that the arms were balanced on."""
    named = [name for name in ("column", "view", "kernel") if name in data]
    columns = [(name, [labels.label(result, cell) for cell in data[name]]) for name in named]
    columns.append(("share", cells(data["share"], "{:.0%}".format)))
    note = "A share says how much a view counts in the balancing, not how much it confounds."
    title = "The views of the inputs that were balanced"
    return Section(
        BALANCING,
        TextTable.of(title, columns, data, len(named), [note]),
    )


def words(result: Result, data: pd.DataFrame) -> Section:
    """The words whose use differs most between the arms, before and after weighting."""
    front = [("word", list(map(str, data["word"])))]
    if len(result.design.arms) > 2:
        front.insert(0, (labels.treatment(result), contrasts(result, data)))
    if data["column"].nunique() > 1:
        front.insert(0, ("column", [labels.label(result, name) for name in data["column"]]))
    arm = labels.arm_name(result, 1) if len(result.design.arms) == 2 else "the arm"
    columns = [
        *front,
        (f"in {arm}", cells(data["treated"], percent)),
        (f"in {labels.arm_name(result, 0)}", cells(data["untreated"], percent)),
        ("before", cells(data["before"], "{:z.2f}".format)),
        ("after", cells(data["after"], "{:z.2f}".format)),
    ]
    panels = []
    for (column, value), own in data.groupby(["column", "treatment"], sort=False):
        sizes = own[["before", "after"]].abs().to_numpy(float)
        top = float(np.nan_to_num(sizes).max())
        draw = partial(love, names=list(own["word"]), sizes=sizes, top=top)
        title = shorten(labels.label(result, column), 30)
        if len(result.design.arms) > 2:
            title = f"{shorten(title, 14)}: {versus(result, result.design.arms.index(value))}"
        panels.append(Panel(title, draw, 1.3 + 0.19 * len(own)))
    note = (
        "The shares of each arm's rows that hold the word, and their standardised difference "
        "before and after weighting."
    )
    return Section(
        EXAMPLES,
        TextTable.of("The words that most separate the arms", columns, data, len(front), [note]),
        guide=(
            "These are the extremes among all words, so some differ by chance, the more so under "
            "uneven weights. Look for a theme that is left after weighting. A word that tells of "
            "the treatment or the outcome suggests that the text was written afterwards."
        ),
        chart=Chart(panels[:MOST_PANELS]),
    )


def images(result: Result, data: pd.DataFrame) -> Section:
    """The images that are most typical of each arm, before and after adjustment."""
    galleries = []
    for (column, when, arm), own in data.groupby(["column", "when", "arm"], sort=False):
        name = labels.arm_name(result, result.design.arms.index(arm))
        caption = f"{labels.label(result, column)}: most typical of {name}, {when} adjustment"
        if "difference" in own:
            caption += f" (difference {own['difference'].iloc[0]:.2f})"
        rows = [f"row {row}" for row in own["row"]]
        galleries.append(Gallery(caption, list(zip(rows, own["png"], strict=True))))
    guide = (
        "A difference between the arms that still shows after adjustment has not been adjusted "
        "for. These are the extremes, so some difference shows even by chance. The number is the "
        "distance of the arm's mean image from the others', in standard deviations of the images."
    )
    return Section(EXAMPLES, guide=guide, galleries=galleries)
