"""Which columns serve as covariates, and how each is encoded."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rcl_torch.data.cells import setting
from rcl_torch.data.encoding import Coding
from rcl_torch.data.limits import Limits, raising
from rcl_torch.data.values import Column
from rcl_torch.errors import InputError

_IDENTIFIER = re.compile(r"(.* )?(id|uid|uuid|guid|identifier|seqn|mrn)|id .*|unnamed \d+")
_COUNTER = re.compile(r"(.* )?(no|nr|num|number|key|code)|[a-z]{1,8}id|index|row|obs|case|record")
_ORDINARY = re.compile(r".*(paid|aid|bid|acid|lipid|fluid|solid|liquid|oid)")
_MISSING_CODES = (-99, -999, -9999, -99999, 999, 9999, 99999, 999999, 9999999)
_FEW = 20  # so many values can all differ by chance


@dataclass(frozen=True)
class Verdict:
    """A column's coding, or else the reason to leave it out."""

    coding: Coding | None = None
    reason: str = ""
    notes: list[str] = field(default_factory=list)


def judge(
    column: Column, *, chosen: bool, categorical: bool, rows_read: int, limits: Limits
) -> Verdict:
    """What to do with a column. One that the user has `chosen` is never taken for an identifier."""
    if not chosen and _named_like(_IDENTIFIER, column) and _mostly_distinct(column):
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
    some = present[:: len(present) // 5000 + 1].astype(np.float64)
    notes = []
    if column.kind == "number":
        if not chosen and _counts_rows(column, present, high - low, rows_read):
            return Verdict(reason="looks like an identifier")
        notes = _doubts(column, present, some, chosen)
    first, median, third = np.quantile(some, [0.25, 0.5, 0.75], method="lower").tolist()
    narrow = values.dtype != np.float32 and abs(median) > 1e4 * (third - first or high - low) > 0
    offset = median if narrow else 0.0
    return Verdict(Coding(column.name, column.kind, [], offset, bool(missing.any())), notes=notes)


def check_levels(name: str, count: int, limits: Limits, remedy: str) -> None:
    """Raise if a column has too many levels."""
    if count > limits.max_levels:
        raise InputError(
            f"Column {name!r} has {count:,} levels, and the limit is {limits.max_levels:,}. "
            f"{remedy}, or {raising('max_levels', count)}."
        )


def _judge_category(column: Column, chosen: bool, limits: Limits) -> Verdict:
    if not chosen and _mostly_distinct(column):
        return Verdict(reason="looks like an identifier or free text")
    labels = column.labels()
    missing = bool((labels.codes < 0).any())
    if len(labels.values) + missing < 2:
        return Verdict(reason="constant" if labels.values else "empty")
    remedy = "Merge the rare ones, leave it out of the covariates"
    check_levels(column.name, len(labels.values), limits, remedy)
    coding = Coding(column.name, "category", labels.values, indicator=missing)
    return Verdict(coding, notes=labels.notes)


def _named_like(pattern: re.Pattern[str], column: Column) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", column.name).strip().lower()
    return bool(pattern.fullmatch(words)) and not _ORDINARY.fullmatch(words)


def _mostly_distinct(column: Column) -> bool:
    """Whether the column has many values that are no measurements, and under two rows for each."""
    if column.series.dtype.kind == "f" and (column.series % 1 > 0).any():
        return False
    count = column.series.nunique() if column.numeric else len(column.distinct[1])
    return count > max(_FEW, column.series.count() / 2)


def _counts_rows(column: Column, present: np.ndarray, extent: float, rows_read: int) -> bool:
    """Whether numbers only tell rows apart.

    Being whole and distinct is not enough, for so are incomes. They must also leave hardly a
    gap, or go by the name of a counter.
    """
    dense = len(present) - 1 <= extent < min(1.2 * rows_read, 3 * len(present))
    if len(present) <= _FEW or not (dense or _named_like(_COUNTER, column)):
        return False
    return not (present % 1).any() and pd.Index(present).is_unique


def _doubts(column: Column, present: np.ndarray, some: np.ndarray, chosen: bool) -> list[str]:
    """Signs that numbers are codes rather than amounts."""
    name, notes = column.name, []
    if not chosen and not (some % 1).any():
        if _named_like(_IDENTIFIER, column) and len(np.unique(some)) > 2:
            notes.append(
                f"Column {name!r} is named like an identifier but is used as an amount. If it "
                f"names groups, set {setting('categorical', [name])}; if not, leave it out of "
                "the covariates."
            )
        elif len(present) > _FEW and (present[1:] > present[:-1]).all():
            notes.append(
                f"Column {name!r} rises from each row to the next, as an identifier would, and "
                "is used as an amount. If it is an identifier, leave it out of the covariates."
            )
    return notes + missing_code_notes(name, present)


def missing_code_notes(name: str, present: np.ndarray) -> list[str]:
    """A warning for a value such as -999 that lies far from all the others."""
    notes = []
    for code in (present.min(), present.max()):
        if code in _MISSING_CODES:
            rest = present[present != code]
            if len(rest) and (rest.min() if code < 0 else rest.max()) / code < 0.5:
                notes.append(
                    f"Column {name!r} is {code:.0f} in {len(present) - len(rest):,} rows, far from "
                    "its other values, and that is used as an amount. If it means missing, empty "
                    f"those cells or read the file with {setting('missing', [int(code)])}."
                )
    return notes
