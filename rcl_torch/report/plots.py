"""The report's charts as matplotlib figures, made without pyplot."""

import io
import math
import warnings
from pathlib import Path
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from rcl_torch.errors import InputError
from rcl_torch.report import forest, panels
from rcl_torch.report.panels import Chart, Panel, lettering
from rcl_torch.report.result import Result
from rcl_torch.report.sections.catalog import sections
from rcl_torch.report.sensitivity import contours
from rcl_torch.text import listed

PANEL_WIDTH = 4.3


class _NotebookFigure(Figure):
    """A notebook shows a plain Figure only after pyplot has set up its backend."""

    def _repr_png_(self) -> bytes:
        return _render(self, "png", dpi=110)


def plot_effects(result: Result) -> Figure:
    """A forest plot of the compared estimators. A hollow point has no valid interval."""
    return _grid(forest.effects(result))


def plot_overlap(result: Result) -> Figure:
    """Histograms of each arm's propensity, among its own rows and among the others."""
    return _grid(panels.overlap(result))


def plot_balance(result: Result) -> Figure:
    """Standardised mean differences from the control, before and after weighting."""
    return _grid(panels.balance(result))


def plot_training(result: Result) -> Figure:
    """Each fold's training and validation losses."""
    return _grid(panels.training(result))


def plot_sensitivity(result: Result, table: pd.DataFrame) -> Figure:
    """Contours of the bounds in `table`, which `study.sensitivity` gave."""
    return _grid(contours(result, table))


def plot(result: Result, name: str) -> Figure:
    """The chart of that name among `charts`."""
    found = charts(result)
    if name not in found:
        raise InputError(
            f"This study's report has no chart {name!r}. Choose from {listed(map(repr, found))}."
        )
    return _grid(found[name])


def charts(result: Result) -> dict[str, Chart]:
    """Every chart of a report, by name."""
    usual = forest.effects, panels.overlap, panels.balance, panels.training
    further = {name: part.chart for name, part in sections(result).items() if part.chart}
    return {make.__name__: make(result) for make in usual} | further


def write_png(chart: Chart, path: Path) -> None:
    """One chart as a file, in a fixed style."""
    with matplotlib.style.context("default"):
        path.write_bytes(_render(_grid(chart), "png", dpi=200))


def panel_svg(panel: Panel) -> bytes:
    """One panel in a fixed style. Its text stays text, which a browser draws in any script."""
    settings = {"svg.fonttype": "none", "svg.hashsalt": "rcl-torch"}
    with matplotlib.style.context(["default", settings]):
        nothing = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        return _render(_grid(Chart([panel]), PANEL_WIDTH), "svg", metadata=nothing)


def _grid(chart: Chart, least_width: float = 5.5) -> Figure:
    count = len(chart.panels)
    columns = 2 if count == 4 else min(max(count, 1), 3)
    starts = range(0, count, columns)
    heights = [max(panel.height for panel in chart.panels[i : i + columns]) for i in starts]
    size = max(columns * PANEL_WIDTH, least_width), sum(heights) + 0.3 * bool(chart.note)
    figure = _NotebookFigure(figsize=size, layout="constrained")
    if count:
        cells = figure.add_gridspec(math.ceil(count / columns), columns, height_ratios=heights)
    for i, panel in enumerate(chart.panels):
        axes = figure.add_subplot(cells[i])
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8.5)
        panel.draw(axes)
        for label in (axes.xaxis.label, axes.yaxis.label, axes.xaxis.get_offset_text()):
            label.set_fontsize(8.5)
        pad = 18 if axes.get_legend() else 6
        axes.set_title(panel.title, loc="right", pad=pad, size=9.5, weight="bold", **lettering())
    if chart.note:
        figure.supxlabel(chart.note, fontsize=8.5, **lettering())
    return figure


def _render(figure: Figure, kind: str, **options: Any) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format=kind, **options)
    return image.getvalue()
