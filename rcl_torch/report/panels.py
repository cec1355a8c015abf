"""The charts, each as panels that draw on one Axes.

`plots` sets a chart's panels in a grid. The page draws each alone, so that they stack on a phone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import fontManager
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rcl_torch.report.result import Result
from rcl_torch.report.rounding import Measured, in_units
from rcl_torch.report.tables import shortlist
from rcl_torch.report.wording import arm_name, interval_name, short_name, visible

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
    return shorten(arm_name(result, arm), width)


def _versus(result: Result, arm: int) -> str:
    return f"{_arm_name(result, arm, 20)} vs {shorten(result.design.arms[0], 20)}"


def _round_ticks(most: int) -> MaxNLocator:
    return MaxNLocator(most, steps=[1, 2, 5, 10])


def _name_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), [shorten(name, 24) for name in names], **lettering())
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0, pad=6)
    axes.spines["left"].set_visible(False)


def _legend(axes: Axes) -> None:
    """A name may come behind a space, as matplotlib hides one that starts with _."""
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 0.99), "borderpad": 0}
    legend = axes.legend(fontsize=8, frameon=False, ncols=2, **place)
    for text in legend.get_texts():
        text.set(text=text.get_text().removeprefix(" "), **lettering())


def worst_arm(badness: np.ndarray, what: str) -> tuple[list[int], str]:
    """The positions that get a panel, in order, and a note if some get none."""
    chosen = sorted(np.argsort(-np.nan_to_num(badness), kind="stable")[:MOST_PANELS].tolist())
    note = f"Shown: the {len(chosen)} of {len(badness)} arms with {what}."
    return chosen, note if len(chosen) < len(badness) else ""


def effects(result: Result) -> Chart:
    """A forest plot of the shortlist for each effect, after one of all effects if many."""
    compared = {name: in_units(result, other) for name, other in shortlist(result).items()}
    table, names = in_units(result, result.effects), list(compared)
    unit = " (% points)" * result.design.sample.binary
    draw = partial(_forest, label=f"effect{unit} and {interval_name(result)}")
    truth = table["true_effect"].to_numpy(float) if "true_effect" in table else None
    columns = ["estimate", "ci_low", "ci_high"]
    values = np.array([other[columns].to_numpy(float) for other in compared.values()])
    panels = []
    if len(table) > 2:
        overview = partial(
            draw,
            names=[str(arm) for arm in table["treatment"]],
            values=table[columns].to_numpy(float),
            colours=[BLUE] * len(table),
            truth=truth,
        )
        title = f"{short_name(result.estimator)}: each arm vs {shorten(result.design.arms[0], 16)}"
        panels.append(Panel(title, overview, 1.0 + 0.21 * max(len(table), len(names))))
    shown, note = worst_arm(np.abs(table["estimate"].to_numpy(float)), "the largest effects")
    colours = [{"unadjusted": ORANGE, result.estimator: BLUE}.get(name, GREY) for name in names]
    for i in shown:
        forest = partial(
            draw,
            names=[short_name(name) for name in names],
            values=values[:, i],
            colours=colours,
            truth=None if truth is None else truth[i],
        )
        panels.append(Panel(_versus(result, i + 1), forest, 1.0 + 0.21 * len(names)))
    return Chart(panels, note)


def _forest_limits(values: np.ndarray, anchors: np.ndarray) -> tuple[float, float]:
    """A range around the `anchors` that one wild baseline cannot stretch until the rest is flat."""
    values, anchors = values[np.isfinite(values)], anchors[np.isfinite(anchors)]
    if anchors.size == 0:
        anchors = values if values.size else np.zeros(1)
    reach = 3 * np.ptp(anchors) or np.inf
    near = np.concatenate([values, anchors, [0.0]])
    near = near[(near >= anchors.min() - reach) & (near <= anchors.max() + reach)]
    margin = 0.06 * max(np.ptp(near), 1e-6 * np.abs(near).max()) or 1.0
    return near.min() - margin, near.max() + margin


def _forest(
    axes: Axes,
    names: list[str],
    values: np.ndarray,
    colours: list[str],
    truth: np.ndarray | None,
    label: str,
) -> None:
    anchors = values[[colour != GREY for colour in colours]].ravel()
    left, right = _forest_limits(values, anchors if truth is None else np.append(anchors, truth))
    axes.set_xlim(left, right)
    axes.axvline(0, color="#b5bbc2", linewidth=0.8, zorder=0)
    for y, ((estimate, low, high), colour) in enumerate(zip(values, colours, strict=True)):
        words: dict[str, Any] = {"fontsize": 8, "color": colour, "va": "center", "ha": "center"}
        if not left <= estimate <= right:
            off = str(Measured(estimate, low, high)) + " (off the scale)" * math.isfinite(estimate)
            axes.text((left + right) / 2, y, off, style="italic", **words)
            continue
        bounded = low <= high
        if bounded:
            ends = [max(low, left), min(high, right)]
            axes.plot(ends, [y, y], color=colour, linewidth=2.2 if colour == BLUE else 1.3)
            for end, edge, arrow in [(low < left, left, "<"), (high > right, right, ">")]:
                if end:
                    axes.plot(edge, y, arrow, color=colour, markersize=4, clip_on=False)
        axes.plot(estimate, y, "o", color=colour, mfc=colour if bounded else "white", ms=5)
    if truth is not None:
        if np.ndim(truth):
            axes.plot(truth, range(len(names)), "|", color=GREEN, markersize=11, mew=1.5)
        else:
            axes.axvline(float(truth), color=GREEN, linewidth=1.2, linestyle="--", zorder=1)
        label += "; truth in green"
    _name_rows(axes, names)
    for text, colour in zip(axes.get_yticklabels(), colours, strict=True):
        text.set_color(colour if colour == BLUE else text.get_color())
    axes.xaxis.set_major_locator(_round_ticks(5))
    if 1e3 <= max(-left, right) < 1e6 and right - left > 20:
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    else:
        axes.ticklabel_format(axis="x", scilimits=(-3, 6), useOffset=False)
    axes.set_xlabel(label, **lettering())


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
    axes.yaxis.set_major_locator(_round_ticks(6))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):g}"))
    axes.set(xlabel="out-of-fold propensity", ylabel="% of the group")
    _legend(axes)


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
        draw = partial(_love, names=list(names[order]), sizes=sizes[i, order], top=largest.max())
        panels.append(Panel(_versus(result, i + 1), draw, 1.3 + 0.19 * len(order)))
    if len(names) > MOST_COVARIATES:
        note += f" Shown: the {MOST_COVARIATES} least balanced of {len(names):,} encoded columns."
    return Chart(panels, note.strip())


def _love(axes: Axes, names: list[str], sizes: np.ndarray, top: float) -> None:
    (before, after), y = sizes.T, np.arange(len(names))
    axes.axvspan(0, 0.1, color=GREEN, alpha=0.1, linewidth=0)
    axes.plot(before, y, "o", color=ORANGE, mfc="white", ms=5, label="before", clip_on=False)
    if np.isfinite(after).any():
        axes.hlines(y, before, after, color="#b5bbc2", linewidth=0.8, zorder=1)
        axes.plot(after, y, "o", color=BLUE, ms=5, label="after weighting", clip_on=False)
    axes.set_xlim(0, 1.06 * max(top, 0.25))
    axes.xaxis.set_major_locator(_round_ticks(6))
    axes.set_xlabel("difference, in standard deviations")
    _name_rows(axes, names)
    _legend(axes)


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
    axes.xaxis.set_major_locator(_round_ticks(6))
    axes.set_xlabel("step; one line for each fold")
