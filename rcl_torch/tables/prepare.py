"""From a table and the roles of its columns to the arrays of a study."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.columns import roles as read
from rcl_torch.tables.columns.arms import Arms, find_arms, missing_words
from rcl_torch.tables.columns.covariates import Verdict, judge
from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.columns.lookup import Table, as_labels, column_name
from rcl_torch.tables.columns.quality import missing_notes
from rcl_torch.tables.columns.selection import Roles, Selection, select
from rcl_torch.tables.copies import count_notes, repeat_notes, treatment_copy_notes
from rcl_torch.tables.design import Design
from rcl_torch.tables.memory import enough_memory
from rcl_torch.tables.reading.values import Column
from rcl_torch.tables.rows import Rows, choose_rows
from rcl_torch.tables.sample import Sample
from rcl_torch.tables.supplied import columns_named


def prepare(
    frame: Any,
    treatment: Any,
    outcome: Any,
    covariates: Iterable[Any] | None = None,
    *,
    limits: Limits | None = None,
    **roles: Any,
) -> Design:
    """`encode`, with the roles as keywords. Rows without an outcome are left out by default.

    >>> frame = pd.DataFrame(
    ...     {"drug": ["a", "placebo", "a", None], "bp": [1, 2, 4, 3], "age": [50, None, 60, 70]}
    ... )
    >>> design = prepare(frame, "drug", "bp")
    >>> design.arms, design.encoder.features, design.rows_left_out
    (['placebo', 'a'], ['age', 'age (missing)'], {'missing treatment': 1})
    """
    roles.setdefault("missing_outcomes", "drop")
    return encode(frame, Roles(treatment, outcome, covariates, **roles), limits or Limits())


@enough_memory("encoding the table")
def encode(frame: Any, roles: Roles, limits: Limits, reserved: Iterable[Any] = ()) -> Design:
    """Check and encode a table, which is left unchanged.

    Args:
        frame: A pandas, polars or Arrow table; or a 2-D array, tensor or sparse matrix, whose
            columns are called x0, x1, …
        reserved: Columns that serve another purpose, and so are no default covariates.
    """
    table = Table(frame, roles.columns.values(), limits.max_memory_gb)
    if not len(table.frame):
        raise InputError("The table has no rows. Check the file, or the filter that made it.")
    patterns = [column_name(label) for label in as_labels(roles.exclude, "excluded column")]
    reserved = [*reserved, *(n for v in roles.predictions.values() for n in columns_named(v))]
    selection = select(table, roles.columns, roles.covariates, patterns, reserved)
    labelled = table.find_all(roles.categorical, "categorical column")
    study = _read_roles(table, selection, roles, labelled, limits)
    rows, columns = study.rows, study.columns
    verdicts = {
        name: _verdict(table, name, rows, roles.covariates is not None, name in labelled, limits)
        for name in selection.covariates
    }
    encoder = Encoder([verdict.coding for verdict in verdicts.values() if verdict.coding])
    groups = {name: v.groups for name, v in verdicts.items() if v.groups is not None}
    limits.check_memory(len(rows.kept), {c.name: len(c.features) for c in encoder.codings})
    sample = study.sample(encoder.transform(table.frame, rows.used), list(groups.values()))
    reasons = {name: verdict.reason for name, verdict in verdicts.items() if verdict.reason}
    return Design(
        sample=sample,
        index=table.frame.index[rows.used],
        kept=rows.kept,
        treatment=columns["treatment"].name,
        outcome=columns["outcome"].name,
        arms=study.arms.labels,
        control_note=study.arms.control_note,
        event=study.outcome.event,
        encoder=encoder,
        rows_read=rows.read,
        rows_left_out=rows.left_out,
        columns_left_out=selection.left_out | reasons,
        subgroups=study.subgroups,
        warnings=[*table.notes, *_notes(study, verdicts, sample, encoder, list(groups))],
        default_covariates=selection.default,
        exclude=patterns,
        grouped=list(groups),
        frequencies=study.name_of("frequencies"),
    )


@dataclass(frozen=True)
class _RoleValues:
    """A study's rows, and all that it reads from them but the covariates."""

    rows: Rows
    columns: dict[str, Column]
    arms: Arms
    outcome: read.Outcome
    weights: np.ndarray | None
    clusters: np.ndarray | None
    subgroups: pd.Series | None

    def name_of(self, role: str) -> str | None:
        return self.columns[role].name if role in self.columns else None

    def sample(self, x: np.ndarray, groups: list[np.ndarray]) -> Sample:
        y = self.outcome.values
        return Sample(
            x=x,
            treatment=self.arms.codes,
            outcome=y,
            n_arms=len(self.arms.labels),
            binary=bool(((y == 0) | (y == 1)).all()),
            weights=self.weights,
            clusters=self.clusters,
            observed=self.outcome.observed,
            groups=np.column_stack(groups) if groups else None,
        )


def _read_roles(
    table: Table, selection: Selection, roles: Roles, labelled: list[str], limits: Limits
) -> _RoleValues:
    series = {
        role: table.as_typed(values) if role in ("treatment", "subgroup") else values
        for role, values in selection.roles.items()
    }
    no_outcome = read.missing_outcome_words(Column(series["outcome"]))
    required = {"treatment": missing_words(Column(series["treatment"]), roles.control)}
    required |= {"outcome": no_outcome} if roles.missing_outcomes == "drop" else {}
    required |= {"cluster": read.NO_CLUSTER} if "cluster" in series else {}
    rows = choose_rows(series, required, len(selection.covariates), limits)
    columns = {role: Column(values.iloc[rows.used]) for role, values in series.items()}
    treatment, weights = columns["treatment"], None
    labels = treatment.name in labelled
    arms = find_arms(treatment, required["treatment"], roles.control, labels, rows.kept, limits)
    if "weights" in columns:
        weights = read.read_weights(columns["weights"], arms.codes, arms.labels)
    return _RoleValues(
        rows,
        columns,
        arms,
        read.read_outcome(columns["outcome"], no_outcome, arms, weights),
        weights,
        read.read_clusters(columns["cluster"]) if "cluster" in columns else None,
        read.read_subgroups(columns["subgroup"], limits) if "subgroup" in columns else None,
    )


def _notes(
    study: _RoleValues,
    verdicts: dict[str, Verdict],
    sample: Sample,
    encoder: Encoder,
    grouped: list[str],
) -> list[str]:
    """What the user should know about the rows and the columns."""
    columns = study.columns
    notes = [*study.rows.notes, *study.arms.notes, *study.outcome.notes]
    notes += [note for verdict in verdicts.values() for note in verdict.notes]
    notes += missing_notes({name: verdict.missing for name, verdict in verdicts.items()})
    notes += treatment_copy_notes(sample, encoder, grouped, columns["treatment"].name)
    if "frequencies" not in columns:
        notes += repeat_notes(sample) if sample.clusters is None else []
        notes += count_notes(sample, encoder, columns["weights"]) if "weights" in columns else []
    if not encoder.codings:
        but = "" if sample.clusters is None else " beyond the clusters"
        notes.append(
            f"No covariate is used, so nothing is adjusted for{but}. The estimate is causal only "
            "if the treatment was randomised; otherwise add what affects both treatment and "
            "outcome."
        )
    return notes


def _verdict(
    table: Table, name: str, rows: Rows, named: bool, categorical: bool, limits: Limits
) -> Verdict:
    """Judge a covariate. An identifier shows only before counted rows are repeated."""

    def of(positions: np.ndarray | slice) -> Verdict:
        return judge(
            Column(table.column(name).iloc[positions]),
            chosen=named or categorical,
            categorical=categorical,
            rows_read=len(table.frame),
            limits=limits,
        )

    verdict = of(rows.distinct if rows.left_out else slice(None))
    return of(rows.kept) if verdict.coding and len(rows.kept) > len(rows.distinct) else verdict
