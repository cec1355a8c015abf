"""The charts, each as panels that draw on one Axes.

`plots` sets a chart's panels in a grid. The page draws each alone, so that they stack on a phone.
Describing a chart does not load matplotlib; only drawing it does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcl_torch.report import labels
from rcl_torch.report.result import Result
from rcl_torch.report.wording import visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY, GREEN = "#1f5fa8", "#d97a1e", "#69727d", "#17805a"
MOST_PANELS = 8
MOST_COVARIATES = 15
WIDE_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Nirmala UI",
)


@dataclass(frozen=True)
class Panel:
    """A title, a painter, and the height in inches that it needs."""

    title: str
    draw: Callable[[Axes], None]
    height: float = 2.7


@dataclass(frozen=True)
class Chart:
    """Panels, and a note of those that were left out or of why there are none."""

    panels: list[Panel]
    note: str = ""


@cache
def lettering() -> dict[str, Any]:
    """Text properties for the user's words: no formulas, and fonts for other scripts."""
    from matplotlib.font_manager import fontManager

    installed = {font.name for font in fontManager.ttflist}
    family = ["DejaVu Sans", *(name for name in WIDE_FONTS if name in installed), "sans-serif"]
    return {"parse_math": False, "usetex": False, "fontfamily": family}


def shorten(text: object, width: int) -> str:
    """`text` with its middle left out, as the levels of a category differ at the end.

    >>> shorten("occupation=craft and repair", 16)
    'occupat…d repair'
    """
    words = visible(text)
    if any(character >= "\u2e80" for character in words):  # twice as wide
        width = width * 3 // 5
    return words if len(words) <= width else f"{words[: (width - 1) // 2]}…{words[-(width // 2) :]}"


def _arm_name(result: Result, arm: int, width: int) -> str:
    return shorten(labels.arm_name(result, arm), width)


def versus(result: Result, arm: int, control: int = 0) -> str:
    """The title of a panel about two arms, given by their positions."""
    other = shorten(labels.arm(result, result.design.arms[control]), 20)
    return f"{_arm_name(result, arm, max(20, 36 - len(other)))} vs {other}"


def round_ticks(axes: Axes, axis: Any, most: int) -> None:
    """At most so many ticks on the axis "x" or "y", at round numbers."""
    axes.locator_params(axis, nbins=most, steps=[1, 2, 5, 10])


def name_rows(axes: Axes, names: list[str]) -> None:
    """Label the rows, from the top down."""
    axes.set_yticks(range(len(names)), [shorten(name, 27) for name in names], **lettering())
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0, pad=6)
    axes.spines["left"].set_visible(False)


def legend(axes: Axes) -> None:
    """Above the axes. A name may follow a space, as matplotlib hides one that starts with _."""
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 0.99), "borderpad": 0}
    drawn = axes.legend(fontsize=8, frameon=False, ncols=2, **place)
    for text in drawn.get_texts():
        text.set(text=text.get_text().removeprefix(" "), **lettering())


def worst_arm(badness: np.ndarray, what: str) -> tuple[list[int], str]:
    """The positions that get a panel, in order, and a note if some get none."""
    chosen = sorted(np.argsort(-np.nan_to_num(badness), kind="stable")[:MOST_PANELS].tolist())
    note = f"Shown: the {len(chosen)} of {len(badness)} arms with {what}."
    return chosen, note if len(chosen) < len(badness) else ""


def overlap(result: Result) -> Chart:
    """The propensity for an arm among its rows and among the rest. Two arms need one panel."""
    arms = result.design.arms
    shown, note = worst_arm(result.diagnostics.arms["weak_overlap"].to_numpy(), "the least overlap")
    panels = [
        Panel(f"Propensity for {_arm_name(result, i, 28)}", partial(_mirror, result=result, arm=i))
        for i in (shown if len(arms) > 2 else [1])
    ]
    return Chart(panels, note)


def _mirror(axes: Axes, result: Result, arm: int) -> None:
    sample, arms = result.design.sample, result.design.arms
    propensity = result.propensity[:, arm]
    member = sample.treatment[result.rows] == arm
    weights = np.ones(len(member)) if sample.weights is None else sample.weights[result.rows]
    top = 1.0 if len(arms) == 2 else min(1.0, max(1.1 * propensity.max(), 0.01))
    rest = _arm_name(result, 0, 20) if len(arms) == 2 else "other arms"
    groups = [(member, 100, BLUE, _arm_name(result, arm, 20)), (~member, -100, ORANGE, rest)]
    for group, sign, colour, name in groups:
        counts, edges = np.histogram(propensity[group], 40, (0, top), weights=weights[group])
        heights = sign * counts / (counts.sum() or 1)
        axes.stairs(heights, edges, fill=True, color=colour, alpha=0.85, label=f" {name}")
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set_xlim(0, top)
    round_ticks(axes, "y", 6)
    axes.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    axes.set(xlabel="out-of-fold propensity", ylabel="% of the group")
    legend(axes)


def balance(result: Result) -> Chart:
    """The least balanced covariates of each arm, before and after weighting."""
    table, arms = result.diagnostics.balance, result.design.arms[1:]
    if table.empty:
        return Chart([], "There are no covariates to balance.")
    sizes = np.abs(table[["before", "after"]].to_numpy(float)).reshape(len(arms), -1, 2)
    names = table["covariate"].to_numpy()[: sizes.shape[1]]
    largest = np.nan_to_num(sizes).max(axis=2)
    shown, note = worst_arm(largest.max(axis=1), "the least balance")
    panels = []
    for i in shown:
        order = np.argsort(-largest[i], kind="stable")[:MOST_COVARIATES]
        words = [labels.feature_label(result, name) for name in names[order]]
        draw = partial(love, names=words, sizes=sizes[i, order], top=largest.max())
        panels.append(Panel(versus(result, i + 1), draw, 1.3 + 0.19 * len(order)))
    if len(names) > MOST_COVARIATES:
        note += f" Shown: the {MOST_COVARIATES} least balanced of {len(names):,} encoded columns."
    return Chart(panels, note.strip())


def love(axes: Axes, names: list[str], sizes: np.ndarray, top: float) -> None:
    """A Love plot of absolute standardised differences, (rows, 2): before and after weighting."""
    (before, after), y = sizes.T, np.arange(len(names))
    axes.axvspan(0, 0.1, color=GREEN, alpha=0.1, linewidth=0)
    axes.plot(before, y, "o", color=ORANGE, mfc="white", ms=5, label="before", clip_on=False)
    if np.isfinite(after).any():
        axes.hlines(y, before, after, color="#b5bbc2", linewidth=0.8, zorder=1)
        axes.plot(after, y, "o", color=BLUE, ms=5, label="after weighting", clip_on=False)
    axes.set_xlim(0, 1.06 * max(top, 0.25))
    round_ticks(axes, "x", 6)
    axes.set_xlabel("difference, in standard deviations")
    name_rows(axes, names)
    legend(axes)


def training(result: Result) -> Chart:
    """Each fold's losses by step."""
    titles = {
        "train_loss": "Training loss",
        "outcome_loss": "Outcome loss on validation rows",
        "propensity_loss": "Propensity loss on validation rows",
    }
    panels = [
        Panel(title, partial(_curves, history=result.history, column=column), 2.4)
        for column, title in titles.items()
        if column in result.history and result.history[column].notna().any()
    ]
    return Chart(panels, "" if panels else "This model has no training curves.")


def _curves(axes: Axes, history: pd.DataFrame, column: str) -> None:
    for _, member in history.groupby("member"):
        marker = "o" if len(member) == 1 else ""
        axes.plot(member["step"], member[column], color=BLUE, alpha=0.6, lw=1.1, marker=marker)
    round_ticks(axes, "x", 6)
    axes.set_xlabel("step; one line for each fold")
