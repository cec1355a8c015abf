"""Forest plots: a row for each estimate, with its interval."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rcl_torch.report import labels
from rcl_torch.report.panels import (
    BLUE,
    GREEN,
    GREY,
    MOST_PANELS,
    ORANGE,
    Chart,
    Panel,
    lettering,
    name_rows,
    round_ticks,
    shorten,
    worst_arm,
)
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import Measured, in_units
from rcl_torch.report.tables import arm_labels, contrasts, shortlist
from rcl_torch.report.wording import interval_name, short_name
from rcl_torch.text import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LINES = 60
_HEADING = "none"  # the colour of a row that only names those below it


class Line(NamedTuple):
    """How one row is drawn. A heading is written once, above the neighbours that share it."""

    name: str
    colour: str
    heading: str = ""


def effects(result: Result) -> Chart:
    """A forest plot of the shortlist for each effect, after one of all effects if many."""
    compared = {name: in_units(result, other) for name, other in shortlist(result).items()}
    table, names = in_units(result, result.effects), list(compared)
    draw = partial(_forest, label=axis_label(result))
    truth = table["true_effect"].to_numpy(float) if "true_effect" in table else None
    columns = ["estimate", "ci_low", "ci_high"]
    values = np.array([other[columns].to_numpy(float) for other in compared.values()])
    panels = []
    if len(table) > 2:
        terms = bool(result.design.factors)
        overview = partial(
            draw,
            names=contrasts(result, table) if terms else arm_labels(result, table["treatment"]),
            values=table[columns].to_numpy(float),
            colours=[BLUE] * len(table),
            truth=truth,
        )
        control = shorten(labels.arm(result, result.design.arms[0]), 16)
        title = short_name(result.estimator) + ("" if terms else f": each arm vs {control}")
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
        panels.append(
            Panel(_title(result, contrasts(result, table)[i]), forest, 1.0 + 0.21 * len(names))
        )
    return Chart(panels, note)


def _title(result: Result, contrast: str) -> str:
    """Bare numbers say little, so they get the treatment's name."""
    if re.fullmatch(r"[-\d.]+ vs [-\d.]+", contrast):
        return f"{shorten(labels.treatment(result), 24)} = {contrast}"
    return shorten(contrast, 44)


def axis_label(result: Result) -> str:
    """Of an axis of effects."""
    unit = shorten(labels.effect_unit(result).replace("percentage", "%"), 16)
    return f"effect{f' ({unit})' * bool(unit)} and {interval_name(result)}"


def forests(result: Result, table: pd.DataFrame, lines: Sequence[Line]) -> Chart:
    """A panel for each pair of arms in a table like `effects`, whose rows `lines` describe.

    A dotted line runs through the first blue row of each, which the others are read against.
    """
    values = in_units(result, table)[["estimate", "ci_low", "ci_high"]].to_numpy(float)
    pairs: dict[str, list[int]] = {}
    for i, name in enumerate(contrasts(result, table)):
        pairs.setdefault(name, []).append(i)
    panels = []
    for key, rows in list(pairs.items())[:MOST_PANELS]:
        names, colours, drawn, heading = list[str](), list[str](), [], ""
        for i in rows[:MOST_LINES]:
            if lines[i].heading != heading:
                heading = lines[i].heading
                names, colours = [*names, heading], [*colours, _HEADING]
                drawn.append(np.full(3, np.nan))
            names, colours = [*names, lines[i].name], [*colours, lines[i].colour]
            drawn.append(values[i])
        draw = partial(_forest, names=names, values=np.array(drawn), colours=colours, truth=None)
        draw = partial(draw, label=axis_label(result), against=True)
        panels.append(Panel(_title(result, key), draw, 1.0 + 0.21 * len(names)))
    hidden = len(table) - sum(len(rows[:MOST_LINES]) for rows in list(pairs.values())[:MOST_PANELS])
    return Chart(panels, f"Not drawn: {counted(hidden, 'row')}." * bool(hidden))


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
    against: bool = False,
) -> None:
    anchors = values[[colour != GREY for colour in colours]].ravel()
    if against:
        for own in values[[colour == BLUE for colour in colours], 0][:1]:
            axes.axvline(own, color=BLUE, linewidth=0.8, linestyle=":", zorder=0)
        known = values[np.isfinite(values).all(1)]
        if len(known):  # subgroups may truly lie far from the whole
            anchors = np.append(anchors, np.quantile(known[:, 0], [0.2, 0.8]))
    left, right = _forest_limits(values, anchors if truth is None else np.append(anchors, truth))
    axes.set_xlim(left, right)
    axes.axvline(0, color="#b5bbc2", linewidth=0.8, zorder=0)
    for y, ((estimate, low, high), colour) in enumerate(zip(values, colours, strict=True)):
        if colour == _HEADING:
            continue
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
    name_rows(axes, names)
    for text, colour in zip(axes.get_yticklabels(), colours, strict=True):
        text.set_color(colour if colour == BLUE else text.get_color())
        if colour == _HEADING:
            text.set_fontweight("bold")
    round_ticks(axes, "x", 5)
    if 1e3 <= max(-left, right) < 1e6 and right - left > 20:
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:,g}")
    else:
        axes.ticklabel_format(axis="x", scilimits=(-3, 6), useOffset=False)
    axes.set_xlabel(label, **lettering())
