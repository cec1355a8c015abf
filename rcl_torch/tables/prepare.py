"""From a table and the roles of its columns to the arrays of a study."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.columns import roles
from rcl_torch.tables.columns.arms import find_arms, missing_words
from rcl_torch.tables.columns.covariates import judge
from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.columns.lookup import Table, is_vector
from rcl_torch.tables.columns.quality import missing_notes, repeat_notes
from rcl_torch.tables.copies import copy_warnings
from rcl_torch.tables.design import Design
from rcl_torch.tables.reading.cells import NOTES, listing, setting
from rcl_torch.tables.reading.values import Column
from rcl_torch.tables.sample import Sample


def prepare(
    frame: pd.DataFrame | np.ndarray,
    treatment: Any,
    outcome: Any,
    covariates: Iterable[Any] | None = None,
    *,
    control: Any = None,
    weights: Any = None,
    cluster: Any = None,
    subgroup: Any = None,
    categorical: Iterable[Any] | None = None,
    exclude: Iterable[Any] | None = None,
    reserved: Iterable[Any] = (),
    frequencies: Any = None,
    missing_outcomes: str = "drop",
    limits: Limits = Limits(),  # noqa: B008 (it is frozen)
) -> Design:
    """Check and encode a table, which is left unchanged.

    `treatment`, `outcome`, `weights`, `cluster` and `subgroup` are each a column's name, or one
    value for each row.

    Args:
        frame: A DataFrame, or a 2-D array whose columns are called x0, x1, …
        covariates: The columns to adjust for. None is all but the treatment, the outcome, the
            weights, the cluster, those in `exclude`, and those that look like identifiers.
        control: The label of the arm that the others are compared with.
        categorical: Columns whose numbers or dates are labels.

    >>> frame = pd.DataFrame(
    ...     {"drug": ["a", "placebo", "a", None], "bp": [1, 2, 4, 3], "age": [50, None, 60, 70]}
    ... )
    >>> design = prepare(frame, "drug", "bp")
    >>> design.arms, design.encoder.features, design.rows_left_out
    (['placebo', 'a'], ['age', 'age (missing)'], {'missing treatment': 1})
    """
    given = {"treatment": treatment, "outcome": outcome}
    optional = {"weights": weights, "cluster": cluster, "subgroup": subgroup}
    given |= {role: value for role, value in optional.items() if value is not None}
    table = Table(frame, given.values())
    if not len(table.frame):
        raise InputError("The table has no rows. Check the file, or the filter that made it.")
    series = {role: table.vector(value, role) for role, value in given.items()}
    taken = _taken_columns(given, series)
    labelled = table.find_all(categorical, "categorical column")
    excluded = table.find_all(exclude, "column") + table.find_all(reserved, "column")
    if covariates is None:
        names = [name for name in table.names if name not in taken and name not in excluded]
        namesakes = {
            name: f"shares its name with the {role}"
            for name, role in taken.items()
            if name in table.names and not table.column(name).equals(series[role])
        }
    else:
        names, namesakes = _chosen_covariates(table, covariates, taken), {}

    whole = {role: Column(series[role]) for role in ("treatment", "outcome")}
    words = {
        "treatment": missing_words(whole["treatment"], control),
        "outcome": roles.missing_outcome_words(whole["outcome"]),
    }
    kept, rows_left_out, row_notes = _complete_rows(whole, words)
    rows = kept if rows_left_out else slice(None)
    columns = {role: Column(values.iloc[rows]) for role, values in series.items()}
    treatment, outcome = columns["treatment"].name, columns["outcome"].name
    arms = find_arms(
        columns["treatment"], words["treatment"], control, treatment in labelled, limits
    )
    y = roles.read_outcome(columns["outcome"])
    if weights is not None:
        weights = roles.read_weights(columns["weights"], arms.codes, arms.labels)
    clusters = None if cluster is None else roles.read_clusters(columns["cluster"])
    subgroups = None if subgroup is None else roles.read_subgroups(columns["subgroup"], limits)

    verdicts = {
        name: judge(
            Column(table.column(name).iloc[rows]),
            chosen=covariates is not None or name in labelled,
            categorical=name in labelled,
            rows_read=len(table.frame),
            limits=limits,
        )
        for name in names
    }
    encoder = Encoder([verdict.coding for verdict in verdicts.values() if verdict.coding])
    limits.check_memory(len(kept), {c.name: len(c.features) for c in encoder.codings})
    sample = Sample(
        x=encoder.transform(table.frame, rows),
        treatment=arms.codes,
        outcome=y.values,
        n_arms=len(arms.labels),
        binary=bool(((y.values == 0) | (y.values == 1)).all()),
        weights=weights,
        clusters=clusters,
    )

    notes = [*table.frame.attrs.get(NOTES, ()), *row_notes, *arms.notes, *y.notes]
    notes += [note for verdict in verdicts.values() for note in verdict.notes]
    notes += missing_notes({name: verdict.missing for name, verdict in verdicts.items()})
    notes += copy_warnings(sample, encoder, treatment, outcome)
    if clusters is None:
        notes += repeat_notes(sample.x, sample.outcome)
    if not encoder.codings:
        notes.append(
            "No covariate is used, so nothing is adjusted for. The estimate is causal only if the "
            "treatment was randomised; otherwise add what affects both treatment and outcome."
        )
    return Design(
        sample=sample,
        index=table.frame.index[rows],
        kept=kept,
        treatment=treatment,
        outcome=outcome,
        arms=arms.labels,
        control_note=arms.control_note,
        event=y.event,
        encoder=encoder,
        rows_read=len(table.frame),
        rows_left_out=rows_left_out,
        columns_left_out=namesakes | {name: v.reason for name, v in verdicts.items() if v.reason},
        subgroups=subgroups,
        warnings=notes,
    )


def _taken_columns(given: dict[str, Any], series: dict[str, pd.Series]) -> dict[str, str]:
    """Column → the role that keeps it from being a default covariate.

    A Series takes the column whose name it bears, from which it was most likely made.
    """
    taken: dict[str, str] = {}
    for role, value in given.items():
        name = str(series[role].name)
        if is_vector(value) and getattr(value, "name", None) is None:
            continue
        if taken.get(name) in ("treatment", "outcome") and not is_vector(value):
            raise InputError(
                f"Column {name!r} is given as both the {taken[name]} and the {role}. Name a "
                "different column for each."
            )
        if role != "subgroup":
            taken.setdefault(name, role)
    return taken


def _chosen_covariates(table: Table, covariates: Any, taken: dict[str, str]) -> list[str]:
    names = table.find_all(covariates, "covariate")
    for name in names:
        if taken.get(name) in ("treatment", "outcome"):
            raise InputError(
                f"Column {name!r} is the {taken[name]}, so it cannot also be a covariate. Take it "
                "out of the covariates."
            )
    return names


def _complete_rows(
    columns: dict[str, Column], words: dict[str, frozenset[str]]
) -> tuple[np.ndarray, dict[str, int], list[str]]:
    """The rows with both a treatment and an outcome, the counts of the others, and warnings."""
    total = len(columns["treatment"].series)
    keep = np.ones(total, dtype=bool)
    counts, notes = {}, []
    for role, column in columns.items():
        lost = column.rows_with(words[role]) & keep
        keep &= ~lost
        if not lost.any():
            continue
        count = counts[f"missing {role}"] = int(lost.sum())
        note = f"{count:,} of {total:,} rows lack the {role} {column.name!r} and are left out."
        if spellings := column.spellings(words[role]):
            note += f" That includes those with {listing(spellings)}."
            if role == "treatment":
                note += f" If that is an arm, rename it or set {setting('control', spellings[0])}."
        if not keep.any():
            raise InputError(f"{note} No row remains: check that it is the column you mean.")
        if role == "treatment" and spellings and len(set(column.keys) - words[role]) < 2:
            raise InputError(f"Only one arm remains. {note}")
        notes.append(f"{note} If they differ from the rest, the estimate may be biased.")
    return np.flatnonzero(keep), counts, notes
