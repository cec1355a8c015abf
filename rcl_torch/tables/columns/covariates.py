"""Which columns serve as covariates, and how each is encoded."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.columns import quality
from rcl_torch.tables.columns.calendar import calendar_parts
from rcl_torch.tables.columns.content import Content, content_of, some_cells
from rcl_torch.tables.columns.encoding import Coding
from rcl_torch.tables.columns.limits import COVARIATE_LEVELS, Limits, check_levels
from rcl_torch.tables.columns.quality import COUNTER, FEW, IDENTIFIER, named_like
from rcl_torch.tables.columns.ranks import rank_knots
from rcl_torch.tables.reading.cells import setting
from rcl_torch.tables.reading.values import Column

_GROUPED_LEVELS = 20  # above this, models learn a level's effect only in part
_ONE_HOT_LEVELS = 100


@dataclass(frozen=True)
class Verdict:
    """A column's coding, or else the reason to leave it out.

    Attributes:
        missing: The share of the rows in which it is imputed.
        groups: Each row's level, from 0, for a category with many. The missing form the last.
    """

    coding: Coding | None = None
    reason: str = ""
    notes: list[str] = field(default_factory=list)
    missing: float = 0.0
    groups: np.ndarray | None = None


def judge(
    column: Column, *, chosen: bool, categorical: bool, rows_read: int, limits: Limits
) -> Verdict:
    """What to do with a column. One that the user has `chosen` is never taken for an identifier."""
    content = None if categorical else content_of(column.series)
    if content == "images" or (content and column.kind == "category"):
        return _judge_content(column, content, chosen, limits)
    if not chosen and named_like(IDENTIFIER, column) and _mostly_distinct(column):
        return Verdict(reason="looks like an identifier")
    declared = isinstance(column.series.dtype, pd.CategoricalDtype) and column.kind != "yes/no"
    if categorical or declared or column.kind == "category":
        return _judge_category(column, chosen, limits)
    advice = f" If the column holds categories, set {setting('categorical', [column.name])}."
    values = column.numbers(column.kind, advice)
    missing = np.isnan(values)
    present = values[~missing] if missing.any() else values
    if not len(present):
        return Verdict(reason="empty")
    low, high = float(present.min()), float(present.max())
    if low == high and not missing.any():
        return Verdict(reason="constant")
    if 0 < high - low < 1e-36:
        raise InputError(
            f"Column {column.name!r} varies by only {high - low:.3g}, which is too little for the "
            "models' 32-bit numbers. Rescale it."
        )
    ordered = np.sort(present[:: len(present) // 5000 + 1].astype(np.float64))
    notes = quality.far_notes(column, values, ordered)
    if column.kind == "number":
        if not chosen and _counts_rows(column, present, high - low, rows_read):
            return _by_its_values(column, "looks like an identifier")
        labels = quality.label_notes(column, present, ordered, chosen)
        notes = quality.date_notes(column, ordered) or labels + notes
    notes = column.notes + notes
    first, median, third = ordered[np.arange(1, 4) * (len(ordered) - 1) // 4].tolist()
    narrow = values.dtype != np.float32 and abs(median) > 1e4 * (third - first or high - low) > 0
    offset = median if narrow else 0.0
    knots = rank_knots(ordered - offset)
    calendar = calendar_parts(column) if column.kind == "date" else []
    coding = Coding(column.name, column.kind, [], offset, bool(missing.any()), knots, calendar)
    return Verdict(coding, notes=notes, missing=float(missing.mean()))


def _by_its_values(column: Column, reason: str) -> Verdict:
    """Digits that look like an identifier, but are not named like one, may be a confounder."""
    note = (
        f"Column {column.name!r} is left out, as it {reason}. If it affects both treatment and "
        "outcome, as a rank or a time may, give it as a number and list it in the covariates."
    )
    words = any(map(str.isalpha, str(column.series.dropna().iloc[0])))
    return Verdict(reason=reason, notes=[] if words or named_like(COUNTER, column) else [note])


def _judge_content(column: Column, content: Content, chosen: bool, limits: Limits) -> Verdict:
    """Text or images that nobody named as such. Those that repeat can still serve as labels."""
    what, use = "free text" if content == "text" else "images", setting(content, column.name)
    written = all(isinstance(cell, str) for cell in some_cells(column.series))
    if written and (chosen or not _mostly_distinct(column)):
        verdict = _judge_category(column, True, limits, f"Read its {what} with {use}")
        effect = "is used as a category, which tells only whether two cells are the same"
        effect = effect if verdict.coding else "is left out"
    else:
        verdict, effect = Verdict(reason=f"holds {what}"), "is left out"
    note = (
        f"Column {column.name!r} holds {what}, and {effect}. To adjust for what the "
        f"{'text says' if content == 'text' else 'images show'}, set {use}."
    )
    return replace(verdict, notes=[note])


def _judge_category(
    column: Column, chosen: bool, limits: Limits, remedy: str = "Merge the rare ones"
) -> Verdict:
    if not chosen and _mostly_distinct(column):
        return _by_its_values(column, "looks like an identifier or free text")
    labels = column.labels()
    missing = bool((labels.codes < 0).any())
    if len(labels.values) + missing < 2:
        return Verdict(reason="constant" if labels.values else "empty")
    remedy += ", leave it out of the covariates"
    check_levels(column.name, len(labels.values), limits.max_levels or COVARIATE_LEVELS, remedy)
    count = len(labels.values) + missing
    groups = labels.codes.astype(np.int64) % count
    if count > _ONE_HOT_LEVELS:
        coding = Coding(column.name, "category", labels.values, counts=np.bincount(groups).tolist())
    else:
        coding = Coding(column.name, "category", labels.values, indicator=missing)
    return Verdict(
        coding,
        notes=labels.notes,
        missing=float((labels.codes < 0).mean()),
        groups=groups if count > _GROUPED_LEVELS else None,
    )


def _mostly_distinct(column: Column) -> bool:
    """Whether the column has many values that are no measurements, and under two rows for each."""
    if column.series.dtype.kind == "f" and (column.series % 1 > 0).any():
        return False
    count = column.series.nunique() if column.numeric else len(column.distinct[1])
    return count > max(FEW, column.series.count() / 2)


def _counts_rows(column: Column, present: np.ndarray, extent: float, rows_read: int) -> bool:
    """Whether numbers only tell rows apart.

    Being whole and distinct is not enough, for so are incomes. They must also leave hardly a
    gap, or go by the name of a counter.
    """
    dense = len(present) - 1 <= extent < min(1.2 * rows_read, 3 * len(present))
    if len(present) <= FEW or not (dense or named_like(COUNTER, column)):
        return False
    return not (present % 1).any() and pd.Index(present).is_unique
