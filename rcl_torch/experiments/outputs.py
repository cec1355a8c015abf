"""What a finished experiment writes, and what it says."""

import json
from dataclasses import asdict

import pandas as pd

from rcl_torch.experiments.credit import TITLES, Original
from rcl_torch.experiments.settings import Settings
from rcl_torch.experiments.store import Store
from rcl_torch.experiments.summary import reductions, summarise
from rcl_torch.experiments.tables import Tables, likeness
from rcl_torch.files import atomic
from rcl_torch.report.export import FORMAT, write_csv
from rcl_torch.report.wording import visible
from rcl_torch.text import counted, plain

SHOWN = ("dr", "rcl_2_2", "dml", "rcl_2_1", "rcl_stratified")


def title_of(name: str, results: pd.DataFrame, source: str | None = None) -> str:
    """The experiment, its count, and for credit, what was imitated."""
    counts = results.groupby("model")["replication"].nunique()
    count = f"{counts.min()} to " * (counts.nunique() > 1) + counted(counts.max(), "replication")
    origin = f", generated from {TITLES[source]}" if source else ""
    return f"{name}: {count}{' at each point' * ('point' in results)}{origin}"


def write_outputs(
    store: Store,
    settings: Settings,
    results: pd.DataFrame,
    source: Original | None,
    generated: pd.DataFrame | None,
) -> str:
    """Write the results, tables and figures, with results.json last. Returns a short summary."""
    from rcl_torch.experiments.figures import draw_figures  # loads matplotlib
    from rcl_torch.study.study import versions  # loads torch

    origin = source.name if source else None
    title, beside = title_of(settings.name, results, origin), origin in (None, "stand_in")
    tables, summary = Tables(settings.name, results, beside), summarise(results)
    failures = results["failure"][results["failure"] != ""]
    notes = list(source.design.warnings) if source else []
    if len(failures):
        notes.append(
            f"{len(failures):,} of {len(results):,} estimates failed, and have no part in the "
            f"means. replications.csv gives each reason; the first is: {failures.iloc[0]}"
        )

    frames = {"replications.csv": results, "table.csv": summary, "generated.csv": generated}
    for name, frame in frames.items():
        if frame is not None:
            with atomic(store.folder / name, overwrite=True) as scratch:
                write_csv(frame, scratch)
    for name, figure in draw_figures(settings.name, results, title, beside).items():
        with atomic(store.folder / "figures" / f"{name}.png", overwrite=True) as scratch:
            figure.savefig(scratch, dpi=100)
    page = [f"# {title}", tables.everything()]
    if generated is not None:
        page += ["## The source against the generated rows", likeness(generated)]
    store.write("table.md", "\n\n".join(page) + "\n")

    options = {k: v for k, v in asdict(settings).items() if k not in ("shard", "shards")}
    options |= options.pop("data") | options.pop("fitting") | ({"source": origin} if origin else {})
    content = {
        "format": FORMAT,
        "title": title,
        "table": summary,
        "ratios": reductions(results),
        "generated": generated,
        "warnings": notes,
        "settings": options,
        "versions": versions(),
    }
    store.write("results.json", json.dumps(plain(content), indent=1, allow_nan=False) + "\n")
    return "\n\n".join(
        [
            f"{title}\nMean relative error. dr is direct regression, not doubly robust.",
            tables.brief(SHOWN),
            *map(visible, notes),
            f"Every estimator, with standard errors and coverage: {store.folder / 'table.md'}",
        ]
    )
