"""From a table and the roles of its columns to the arrays of a study."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.columns import roles
from rcl_torch.tables.columns.arms import find_arms, missing_words
from rcl_torch.tables.columns.covariates import Verdict, judge
from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.columns.lookup import Table, as_labels, column_name
from rcl_torch.tables.columns.quality import missing_notes
from rcl_torch.tables.columns.selection import select
from rcl_torch.tables.copies import count_notes, repeat_notes, treatment_copy_notes
from rcl_torch.tables.design import Design
from rcl_torch.tables.memory import enough_memory
from rcl_torch.tables.reading.values import Column
from rcl_torch.tables.rows import Rows, choose_rows
from rcl_torch.tables.sample import Sample

_MISSING_OUTCOMES = ("adjust", "drop")


@enough_memory("encoding the table")
def prepare(
    frame: Any,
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

    `treatment`, `outcome`, `weights`, `cluster`, `subgroup` and `frequencies` are each a column's
    name, or one value for each row. The treatment may also be several one-hot columns.

    Args:
        frame: A pandas, polars or Arrow table; or a 2-D array, tensor or sparse matrix, whose
            columns are called x0, x1, …
        covariates: The columns to adjust for. None is all but the treatment, the outcome, the
            weights, the cluster, the frequencies, and those that look like identifiers.
        control: The label of the arm that the others are compared with.
        categorical: Columns whose numbers or dates are labels.
        exclude: Names, or patterns with * and ?, of columns that are no covariates.
        reserved: Columns that hold predictions, and so are no default covariates.
        frequencies: How many identical rows each row stands for. The design has them all.
        missing_outcomes: "adjust" keeps the rows without an outcome, and "drop" leaves them out.

    >>> import pandas as pd
    >>> frame = pd.DataFrame(
    ...     {"drug": ["a", "placebo", "a", None], "bp": [1, 2, 4, 3], "age": [50, None, 60, 70]}
    ... )
    >>> design = prepare(frame, "drug", "bp")
    >>> design.arms, design.encoder.features, design.rows_left_out
    (['placebo', 'a'], ['age', 'age (missing)'], {'missing treatment': 1})
    """
    if not (isinstance(missing_outcomes, str) and missing_outcomes in _MISSING_OUTCOMES):
        raise unknown("value of missing_outcomes", missing_outcomes, _MISSING_OUTCOMES)
    optional = {"weights": weights, "cluster": cluster, "subgroup": subgroup}
    given = {"treatment": treatment, "outcome": outcome}
    given |= {k: v for k, v in (optional | {"frequencies": frequencies}).items() if v is not None}
    table = Table(frame, given.values(), limits.max_memory_gb)
    if not len(table.frame):
        raise InputError("The table has no rows. Check the file, or the filter that made it.")
    patterns = [column_name(label) for label in as_labels(exclude, "excluded column")]
    selection = select(table, given, covariates, patterns, reserved)
    labelled = table.find_all(categorical, "categorical column")
    series = {
        role: table.as_typed(values) if role in ("treatment", "subgroup") else values
        for role, values in selection.roles.items()
    }

    no_outcome = roles.missing_outcome_words(Column(series["outcome"]))
    required = {"treatment": missing_words(Column(series["treatment"]), control)}
    required |= {"outcome": no_outcome} if missing_outcomes == "drop" else {}
    required |= {"cluster": roles.NO_CLUSTER} if cluster is not None else {}
    rows = choose_rows(series, required, len(selection.covariates), limits)
    used = rows.kept if rows.left_out or frequencies is not None else slice(None)
    columns = {role: Column(values.iloc[used]) for role, values in series.items()}
    treatment, outcome = columns["treatment"].name, columns["outcome"].name
    arms = find_arms(
        columns["treatment"],
        required["treatment"],
        control,
        treatment in labelled,
        rows.kept,
        limits,
    )
    if weights is not None:
        weights = roles.read_weights(columns["weights"], arms.codes, arms.labels)
    y = roles.read_outcome(columns["outcome"], no_outcome, arms, weights)
    clusters = None if cluster is None else roles.read_clusters(columns["cluster"])
    subgroups = None if subgroup is None else roles.read_subgroups(columns["subgroup"], limits)

    verdicts = {
        name: _verdict(table, name, rows, covariates is not None, name in labelled, limits)
        for name in selection.covariates
    }
    encoder = Encoder([verdict.coding for verdict in verdicts.values() if verdict.coding])
    groups = {name: v.groups for name, v in verdicts.items() if v.groups is not None}
    limits.check_memory(len(rows.kept), {c.name: len(c.features) for c in encoder.codings})
    sample = Sample(
        x=encoder.transform(table.frame, used),
        treatment=arms.codes,
        outcome=y.values,
        n_arms=len(arms.labels),
        binary=bool(((y.values == 0) | (y.values == 1)).all()),
        weights=weights,
        clusters=clusters,
        observed=y.observed,
        groups=np.column_stack(list(groups.values())) if groups else None,
    )

    notes = [*table.notes, *rows.notes, *arms.notes, *y.notes]
    notes += [note for verdict in verdicts.values() for note in verdict.notes]
    notes += missing_notes({name: verdict.missing for name, verdict in verdicts.items()})
    notes += treatment_copy_notes(sample, encoder, list(groups), treatment)
    if frequencies is None:
        notes += repeat_notes(sample) if clusters is None else []
        notes += count_notes(sample, encoder, columns["weights"]) if weights is not None else []
    if not encoder.codings:
        but = "" if clusters is None else " beyond the clusters"
        notes.append(
            f"No covariate is used, so nothing is adjusted for{but}. The estimate is causal only "
            "if the treatment was randomised; otherwise add what affects both treatment and "
            "outcome."
        )
    reasons = {name: verdict.reason for name, verdict in verdicts.items() if verdict.reason}
    return Design(
        sample=sample,
        index=table.frame.index[used],
        kept=rows.kept,
        treatment=treatment,
        outcome=outcome,
        arms=arms.labels,
        control_note=arms.control_note,
        event=y.event,
        encoder=encoder,
        rows_read=rows.read,
        rows_left_out=rows.left_out,
        columns_left_out=selection.left_out | reasons,
        subgroups=subgroups,
        warnings=notes,
        default_covariates=selection.default,
        exclude=patterns,
        grouped=list(groups),
        frequencies=None if frequencies is None else columns["frequencies"].name,
    )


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
