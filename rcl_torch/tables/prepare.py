"""From a table and the roles of its columns to the arrays of a study."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.assignment import date_periods, numbered_periods, recurring_columns
from rcl_torch.tables.columns import roles as read
from rcl_torch.tables.columns.arms import Arms, find_arms, missing_words
from rcl_torch.tables.columns.calendar import local_days
from rcl_torch.tables.columns.covariates import Verdict, judge
from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.columns.factors import cell_labels, check_cells
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.columns.lookup import Table, as_labels, column_name
from rcl_torch.tables.columns.quality import missing_notes
from rcl_torch.tables.columns.selection import IS_CLUSTER, Roles, Selection, select
from rcl_torch.tables.copies import (
    arms_vary_within,
    assigned_units,
    count_notes,
    repeat_notes,
    treatment_copy_notes,
)
from rcl_torch.tables.design import Design
from rcl_torch.tables.imputations import Stack, find_stack, read_stack
from rcl_torch.tables.labels import annotated
from rcl_torch.tables.memory import enough_memory
from rcl_torch.tables.reading.values import Column
from rcl_torch.tables.rows import ChosenRows, choose_rows
from rcl_torch.tables.sample import Sample
from rcl_torch.tables.supplied import columns_named

_FEWEST_CLUSTERS = 5  # so many can be held out of the fits in turn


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
    table = Table(frame, [*roles.columns.values(), roles.subgroup], limits.max_memory_gb)
    if not len(table.frame):
        raise InputError("The table has no rows. Check the file, or the filter that made it.")
    patterns = [column_name(label) for label in as_labels(roles.exclude, "excluded column")]
    reserved = [*reserved, *(n for v in roles.predictions.values() for n in columns_named(v))]
    selection = select(table, roles, patterns, reserved, limits)
    labelled = table.find_all(roles.categorical, "categorical column")
    study = _read_roles(table, selection, roles, labelled, limits)
    rows, columns, left_out = study.rows, study.columns, dict(selection.left_out)
    chosen = dict.fromkeys(selection.covariates, roles.covariates is not None)
    site = study.sites or ""
    if selection.taken.get(site) == "cluster" and left_out.get(site, IS_CLUSTER) == IS_CLUSTER:
        left_out.pop(site, None)
        chosen[site], labelled = True, [*labelled, site]
    verdicts = {
        name: _verdict(table, name, rows, named, name in labelled, limits)
        for name, named in chosen.items()
    }
    encoder = Encoder([verdict.coding for verdict in verdicts.values() if verdict.coding])
    limits.check_memory(len(rows.kept), {c.name: len(c.features) for c in encoder.codings})
    sample = study.sample(encoder.transform(table, rows.used))
    groups = _groups(table, study, verdicts, sample, encoder)
    sample = replace(sample, groups=np.column_stack(list(groups.values())) if groups else None)
    reasons = {name: verdict.reason for name, verdict in verdicts.items() if verdict.reason}
    notes = _notes(study, verdicts, sample, encoder, list(groups))
    design = Design(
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
        columns_left_out=left_out | reasons,
        subgroups=None,
        warnings=[*table.notes, *selection.notes, *notes],
        default_covariates=selection.default,
        exclude=patterns,
        grouped=list(groups),
        frequencies=study.name_of("frequencies"),
        denominator=study.name_of("denominator"),
        placebo=[str(part.name) for part in selection.placebos],
        companions=study.companions,
        factors=selection.factors,
        sites=study.sites,
    )
    design = _with_units(design, table, selection, study)
    words = {"title": roles.title, "labels": roles.labels, "units": roles.units}
    if roles.subgroup is not None and not isinstance(frame, pd.DataFrame):
        frame = table.frame  # with the index that the other roles gave it
    return annotated(design, frame, limits, subgroup=roles.subgroup, **words)


@dataclass(frozen=True)
class _RoleValues:
    """A study's rows, and all that it reads from them but the covariates."""

    rows: ChosenRows
    columns: dict[str, Column]
    arms: Arms
    outcome: read.Outcome
    weights: np.ndarray | None
    clusters: np.ndarray | None
    companions: dict[str, np.ndarray]
    stack: Stack | None

    def name_of(self, role: str) -> str | None:
        return self.columns[role].name if role in self.columns else None

    @property
    def sites(self) -> str | None:
        """The cluster column, if it has only a few clusters and the arms vary within them."""
        if self.clusters is None or self.clusters.max() + 1 >= _FEWEST_CLUSTERS:
            return None
        rows = self.sample(np.empty((len(self.clusters), 0), np.float32))
        return self.name_of("cluster") if arms_vary_within(rows) else None

    def sample(self, x: np.ndarray) -> Sample:
        y = self.outcome.values
        return Sample(
            x=x,
            treatment=self.arms.codes,
            outcome=y,
            n_arms=len(self.arms.labels),
            binary="denominator" not in self.columns and bool(((y == 0) | (y == 1)).all()),
            weights=self.weights,
            clusters=self.clusters,
            observed=self.outcome.observed,
        )


def _read_roles(
    table: Table, selection: Selection, roles: Roles, labelled: list[str], limits: Limits
) -> _RoleValues:
    series = {
        role: table.as_typed(values) if role == "treatment" else values
        for role, values in selection.roles.items()
    }
    stack, control, weights = None, roles.control, None
    if "imputation" in series:
        stack = read_stack(table, series["imputation"], [series["treatment"], series["outcome"]])
    if selection.factors:
        control = cell_labels(selection.factors)[0]
    no_outcome = read.missing_outcome_words(Column(series["outcome"]))
    required = {"treatment": missing_words(Column(series["treatment"]), control)}
    required |= {"outcome": no_outcome} if roles.missing_outcomes == "drop" else {}
    required |= {"cluster": read.NO_CLUSTER} if "cluster" in series else {}
    rows = choose_rows(series, required, len(selection.covariates), limits, stack)
    columns = {role: Column(values.iloc[rows.used]) for role, values in series.items()}
    treatment = columns["treatment"]
    if selection.factors:
        check_cells(treatment.series)
    labels = treatment.name in labelled or bool(selection.factors)
    arms = find_arms(treatment, required["treatment"], control, labels, rows.kept, limits)
    if "weights" in columns:
        weights = read.read_weights(columns["weights"], arms.codes, arms.labels)
    outcome, companions = read.read_outcome(columns["outcome"], no_outcome, arms, weights), {}
    if (column := columns.get("denominator")) is not None:
        companions[column.name] = read.read_denominator(column, outcome, arms)
    for values in selection.placebos:
        placebo = read.read_placebo(Column(values.iloc[rows.used]), arms, weights)
        companions.setdefault(str(values.name), placebo.values)
        outcome = replace(outcome, notes=[*outcome.notes, *placebo.notes])
    clusters = read.read_clusters(columns["cluster"]) if "cluster" in columns else None
    return _RoleValues(rows, columns, arms, outcome, weights, clusters, companions, stack)


def _groups(
    table: Table, study: _RoleValues, verdicts: dict[str, Verdict], sample: Sample, encoder: Encoder
) -> dict[str, np.ndarray]:
    """The levels within which the arms are compared: of large categories, and of periods."""
    units, found = assigned_units(sample), {}
    if study.stack is not None:
        units = units[np.isin(study.rows.kept[units], study.rows.distinct)]
    for coding, place in zip(encoder.codings, encoder.slices, strict=True):
        levels = verdicts[coding.name].groups
        if coding.kind == "date":
            days = local_days(table.part(coding.name, study.rows.used))
            levels = date_periods(days, sample.treatment, units)
        elif coding.kind == "number":
            levels = numbered_periods(sample.x[:, place.start], sample.treatment, units)
        if levels is not None:
            found[coding.name] = levels
    return found


def _with_units(design: Design, table: Table, selection: Selection, study: _RoleValues) -> Design:
    """The design with its imputations, or else with any sign that its rows are not independent."""
    kept = design.kept
    if study.stack is not None:
        copy, unit = (pd.factorize(own[kept], sort=True)[0] for own in vars(study.stack).values())
        return replace(design, imputation=study.name_of("imputation"), copy=copy, unit=unit)
    if design.frequencies is not None:
        return design
    design = replace(design, stacked=find_stack(table, selection.roles["outcome"]))
    if design.stacked is not None or design.sample.clusters is not None:
        return design
    arms, covariates = design.sample.treatment, set(design.encoder.covariates)
    found = recurring_columns(table, kept, arms, set(selection.taken), covariates)
    return replace(design, recurring=found)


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
        notes += repeat_notes(sample) if sample.clusters is None and not study.stack else []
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
    table: Table, name: str, rows: ChosenRows, named: bool, categorical: bool, limits: Limits
) -> Verdict:
    """Judge a covariate. An identifier shows only before rows are repeated, or stacked."""

    def of(positions: np.ndarray | slice) -> Verdict:
        return judge(
            table.part(name, positions),
            chosen=named or categorical,
            categorical=categorical,
            rows_read=len(table.frame),
            limits=limits,
        )

    verdict = of(rows.distinct if len(rows.distinct) < len(table.frame) else slice(None))
    return of(rows.kept) if verdict.coding and len(rows.kept) > len(rows.distinct) else verdict
