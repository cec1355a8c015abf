"""The outcome, weight, cluster and subgroup columns as arrays."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.columns.arms import Arms, in_category_order
from rcl_torch.tables.columns.limits import SUBGROUP_LEVELS, Limits, check_levels
from rcl_torch.tables.columns.quality import far_notes
from rcl_torch.tables.reading.cells import MISSING, VAGUE, listing, locate, spread
from rcl_torch.tables.reading.values import Column

NO_CLUSTER = MISSING - {"na"}  # NA may be North America, or Namibia


@dataclass(frozen=True)
class Outcome:
    """The outcome in float64, the label that counts as 1, and what the user should know.

    `observed` marks the rows that have an outcome, unless all do. The others hold 0.
    """

    values: np.ndarray
    event: str | None
    notes: list[str]
    observed: np.ndarray | None = None


def missing_outcome_words(column: Column) -> frozenset[str]:
    """The words that mean "outcome unknown": not "none" among other labels, where it is one."""
    if column.kind == "category":
        return MISSING | VAGUE - {"none", "nil"}
    return MISSING | VAGUE


def read_outcome(
    column: Column, missing: frozenset[str], arms: Arms, weights: np.ndarray | None
) -> Outcome:
    """The outcome, judged by the rows that have one. Every arm needs such rows."""
    observed = ~column.rows_with(missing)
    if observed.all():
        return _complete_outcome(column)
    seen = np.bincount(arms.codes, observed if weights is None else observed * weights)
    if not seen.all():
        raise InputError(
            f"No row of arm {arms.labels[seen.argmin()]!r} has the outcome {column.name!r}"
            f"{'' if weights is None else ' and a weight above 0'}, so that arm's mean cannot be "
            "estimated. Check that it is the column you mean, or leave that arm's rows out."
        )
    known = _complete_outcome(Column(column.series[observed]))
    values = np.zeros(len(observed))
    values[observed] = known.values
    notes = known.notes
    if spellings := column.spellings(missing):
        notes = [*notes, f"In the outcome {column.name!r}, {listing(spellings)} counts as missing."]
    return Outcome(values, known.event, notes, observed)


def _complete_outcome(column: Column) -> Outcome:
    name = column.name
    if column.kind == "date":
        raise InputError(
            f"The outcome {name!r} holds dates or durations. Convert it to a number in the unit "
            "that the effect should have, such as days since enrolment."
        )
    if column.kind == "number":
        values = column.numbers("number").astype(np.float64)
        outcome = Outcome(
            values, None, [*column.notes, *far_notes(column, values, np.sort(values))]
        )
    else:
        outcome = _two_labels(column)
    if outcome.values.min() == outcome.values.max():
        raise InputError(
            f"The outcome {name!r} has the same value in every row, so there is no effect to "
            "estimate. Check that it is the column you mean."
        )
    return outcome


def _two_labels(column: Column) -> Outcome:
    labels = column.labels()
    if len(labels.values) > 2:
        rarest = labels.codes == np.bincount(labels.codes).argmin()
        raise InputError(
            f"The outcome {column.name!r} has {len(labels.values):,} labels "
            f"({listing(labels.values)}), but must hold numbers or two labels such as yes and no. "
            f"{locate(column.series, rarest)}. Correct that, or recode the labels as numbers; "
            "for the codes behind a file's labels, read the file with value_labels=False "
            "(command line: data.value_labels=false)."
        )
    notes = labels.notes
    if column.kind == "yes/no":
        return Outcome(labels.codes.astype(np.float64), str(labels.values[-1]), notes)
    labels = in_category_order(column, labels)
    event = 0 if labels.values[-1] in column.spellings(VAGUE) else len(labels.values) - 1
    note = (
        f"In the outcome {column.name!r}, {labels.values[event]!r} counts as 1 and "
        f"{labels.values[event - 1]!r} as 0, so effects are changes in the probability of "
        f"{labels.values[event]!r}. For the reverse, recode the column as 0 and 1."
    )
    return Outcome(
        (labels.codes == event).astype(np.float64), str(labels.values[event]), [*notes, note]
    )


def read_weights(column: Column, arms: np.ndarray, labels: list[object]) -> np.ndarray:
    """Sample weights, of which each arm has some."""
    weights = column.numbers("number").astype(np.float64)
    if (bad := ~(weights >= 0)).any():
        raise InputError(
            f"{locate(column.series, bad)}, but every row needs a weight of 0 or more. Correct "
            "it, or leave those rows out."
        )
    totals = np.bincount(arms, weights)
    if not totals.all():
        raise InputError(
            f"The weights {column.name!r} are 0 in every row of arm {labels[totals.argmin()]!r}. "
            "Correct them, or leave that arm's rows out."
        )
    return weights


def read_denominator(column: Column, outcome: Outcome, arms: Arms) -> np.ndarray:
    """The denominator of a ratio, NaN where the outcome is missing. Each arm has some of it."""
    values = column.numbers("yes/no" if column.kind == "yes/no" else "number").astype(np.float64)
    seen = np.ones(len(values), bool) if outcome.observed is None else outcome.observed
    if (bad := seen & ~(values >= 0)).any():
        raise InputError(
            f"{locate(column.series, bad)}, but every row with an outcome needs a denominator of 0 "
            "or more. Correct it or, if it is unknown, empty that row's outcome too."
        )
    totals = np.bincount(arms.codes[seen], values[seen], len(arms.labels))
    if not totals.all():
        raise InputError(
            f"The denominator {column.name!r} is 0 in every row of arm "
            f"{arms.labels[totals.argmin()]!r}, so that arm has no ratio. Check that it is the "
            "column you mean."
        )
    return np.where(seen, values, np.nan)


def read_placebo(column: Column, arms: Arms, weights: np.ndarray | None) -> Outcome:
    """A placebo is read as an outcome is, but holds NaN where it is missing."""
    try:
        found = read_outcome(column, missing_outcome_words(column), arms, weights)
    except InputError as error:
        raise InputError(f"The placebo {column.name!r} cannot be used. {error}") from error
    seen = True if found.observed is None else found.observed
    return replace(found, values=np.where(seen, found.values, np.nan))


def read_clusters(column: Column) -> np.ndarray:
    """Cluster codes in order of appearance. Letter case counts, as it does in many identifiers."""
    if column.numeric:
        column.numbers("number")  # refuses infinity
        codes = pd.factorize(column.series)[0]
    else:
        codes, values = column.distinct
        codes = pd.factorize(np.array([str(value) for value in values], dtype=object))[0][codes]
    if not codes.any():
        raise InputError(
            f"All rows are in one cluster of {column.name!r}, so no standard error exists. Name "
            "the column of the units that were sampled independently."
        )
    return codes.astype(np.int64)


def read_subgroups(column: Column, limits: Limits) -> pd.Series:
    """Each row's subgroup. Rows without one form the subgroup "(missing)"."""
    labels = in_category_order(column, column.labels())
    count = len(labels.values)
    if column.kind == "number" and count > max(10, len(labels.codes) / 4):
        raise InputError(
            f"The subgroup column {column.name!r} looks continuous: it has {count:,} distinct "
            "values. Group them into a few ranges, for instance with pandas.cut."
        )
    check_levels(
        column.name, count, limits.max_levels or SUBGROUP_LEVELS, "Merge them into a few subgroups"
    )
    names = [*labels.values, "(missing)"] if (labels.codes < 0).any() else labels.values
    codes = spread(np.arange(count), labels.codes, count)
    groups = pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))
    return pd.Series(groups, column.series.index, name=column.name)
