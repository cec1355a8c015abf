"""An experiment's figures, drawn from its per-replication results without pyplot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from rcl_torch.experiments.settings import HIGHER_ORDERS, PROTOCOLS
from rcl_torch.experiments.summary import published, summarise
from rcl_torch.report.wording import short_name

STYLES = {
    "dr": ("#000000", "s"),
    "rcl_2_2_published": ("#e69f00", "x"),
    "rcl_2_2": ("#56b4e9", "+"),
    "dml": ("#d55e00", "^"),
    "dml_trim": ("#cc79a7", "v"),
    "rcl_2_1": ("#0072b2", "o"),
    "rcl_stratified": ("#009e73", "D"),
}
AXES = {"rows": "N", "confounding_ratio": "$r_c$", "dimension": "p"}
ERROR = r"$\epsilon_{ATE}$"


def draw_figures(
    name: str, results: pd.DataFrame, title: str, beside: bool = True
) -> dict[str, Figure]:
    """The figures of the experiment `name`, by file name. `beside` adds the published values."""
    summary, varied = summarise(results), PROTOCOLS[name].varied
    if varied is None:
        return {name: _dots(summary, published(name if beside else ""), title)}
    if name == "consistency":
        groups = {
            name: ["dr", "rcl_2_2_published", "rcl_2_2", "dml", "rcl_2_1", "rcl_stratified"],
            f"{name}_orders": ["rcl_2_1", *HIGHER_ORDERS],
        }
    else:
        groups = {
            f"{name}_dr": ["dr", "rcl_2_2_published", "rcl_2_2"],
            f"{name}_dml": ["dml", "rcl_2_1", "rcl_stratified"],
        }
    return {file: _curves(summary, shown, varied, title) for file, shown in groups.items()}


def _panels(models: Sequence[str], columns: int, height: float) -> tuple[Figure, list[Axes]]:
    columns = min(columns, len(models))
    rows = -(-len(models) // columns)
    figure = Figure(figsize=(max(3 * columns, 7), height * rows + 1), layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(models))]
    for axes, model in zip(panels, models, strict=True):
        axes.set_title(model, size=10)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, panels


def _finish(figure: Figure, title: str) -> Figure:
    figure.suptitle(title, size=11)
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        list(entries.values()), list(entries), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _remark(row: pd.Series) -> str:
    """What a point cannot show."""
    notes = ["∞"] * bool(row["infinite"]) + [f"{row['failed']} failed"] * bool(row["failed"])
    return ", ".join(notes)


def _curves(summary: pd.DataFrame, estimators: list[str], varied: str, title: str) -> Figure:
    figure, panels = _panels(list(summary["model"].unique()), 3, 2.1)
    for axes, (_, own) in zip(panels, summary.groupby("model", sort=False), strict=True):
        for i, estimator in enumerate(estimators):
            line = own[own["estimator"] == estimator].sort_values("point")
            colour, marker = STYLES.get(estimator, (f"C{i}", "."))
            values = line["eps_ate"].replace(np.inf, np.nan)
            style: dict[str, Any] = {
                "color": colour,
                "marker": marker,
                "ms": 4,
                "lw": 1.2,
                "elinewidth": 0.5,
            }
            label = short_name(estimator)
            axes.errorbar(line["point"], values, line["std_error"], label=label, **style)
            for _, row in line.iterrows():
                if remark := _remark(row):
                    place = (row["point"], 0.92 - 0.08 * i)
                    axes.annotate(remark, place, xycoords=("data", "axes fraction"), color=colour)
        points = sorted(own["point"].unique())
        if varied != "confounding_ratio":
            axes.set_xscale("log")
        axes.set_xticks(points, [f"{p / 1000:g}k" if p >= 1000 else f"{p:g}" for p in points])
        axes.xaxis.set_minor_locator(NullLocator())
        drawn = own["eps_ate"][own["estimator"].isin(estimators)].replace(np.inf, np.nan)
        if drawn.max() > 10 * drawn.min():
            axes.set(yscale="log", ylim=(drawn.min() / 2, drawn.max() * 2))
        else:
            axes.set_ylim(bottom=0)
        axes.set_xlabel(AXES[varied], labelpad=0)
    figure.supylabel(f"{ERROR} ± one standard error", size=10)
    return _finish(figure, title)


def _dots(summary: pd.DataFrame, paper: pd.DataFrame, title: str) -> Figure:
    figure, panels = _panels(list(summary["model"].unique()), 3, 2.1)
    for axes, (model, own) in zip(panels, summary.groupby("model", sort=False), strict=True):
        theirs = paper[paper["model"] == model].set_index("estimator")["eps_ate"]
        theirs = theirs.reindex(own["estimator"]).to_numpy(dtype=float)
        places, ours = np.arange(len(own)), own["eps_ate"].replace(np.inf, np.nan)
        label = f"{ERROR} ± one standard error"
        axes.errorbar(ours, places, xerr=own["std_error"], fmt="o", ms=4, color="C0", label=label)
        if np.isfinite(theirs).any():
            axes.plot(theirs, places, "D", ms=4, mfc="none", color="C1", label="published")
        for place, (_, row) in enumerate(own.iterrows()):
            at: dict[str, Any] = {
                "xycoords": ("axes fraction", "data"),
                "ha": "right",
                "va": "center",
            }
            axes.annotate(_remark(row), (0.9, place), color="C0", **at)
            axes.annotate("∞" if np.isinf(theirs[place]) else "", (1, place), color="C1", **at)
        drawn = np.append(ours, theirs)
        if (drawn := drawn[np.isfinite(drawn) & (drawn > 0)]).size:
            axes.set(xscale="log", xlim=(drawn.min() / 2, drawn.max() * 2))
            few = drawn.max() < 30 * drawn.min()
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few else (1,)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_locator(NullLocator())
        first = panels.index(axes) % 3 == 0
        axes.set_yticks(places, [short_name(name) * first for name in own["estimator"]])
        axes.set_ylim(len(own) - 0.5, -0.5)
        axes.grid(axis="y", color="0.93")
    return _finish(figure, title)
