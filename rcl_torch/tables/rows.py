"""Which rows of a table a study uses, and how often."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.imputations import ORIGINAL, Stack
from rcl_torch.tables.memory import allowed_bytes, check_size
from rcl_torch.tables.reading.cells import listing, locate, setting
from rcl_torch.tables.reading.values import Column

_FEW_WITHOUT_CLUSTER = 0.1
_BYTES_FOR_A_ROW = 64  # its position, index, arm and outcome, and one column while it is encoded


@dataclass(frozen=True)
class ChosenRows:
    """The rows of a study. A row with a frequency counts that many times throughout.

    Attributes:
        kept: Positions in the table, in order; a position repeats as often as its frequency.
        distinct: Those positions, once each; of stacked imputations, those of the first.
        read: The rows kept and left out, together.
        left_out: Reason → number of rows.
    """

    kept: np.ndarray
    distinct: np.ndarray
    read: int
    left_out: dict[str, int]
    notes: list[str]

    @property
    def used(self) -> np.ndarray | slice:
        """`kept`, or a slice where that is the whole table, which saves a copy of each column."""
        return self.kept if self.left_out or len(self.kept) > len(self.distinct) else slice(None)


def choose_rows(
    roles: dict[str, pd.Series],
    required: dict[str, frozenset[str]],
    width: int,
    limits: Limits,
    stack: Stack | None = None,
) -> ChosenRows:
    """The rows that have every required role.

    Args:
        required: Role → the words that mean "missing" in its column.
        width: The number of covariates, for the memory that repeated rows will take.
    """
    counts = None
    keep = np.ones(len(roles["treatment"]), dtype=bool)
    left_out, notes = {}, []
    if "frequencies" in roles:
        counts = _read_counts(Column(roles["frequencies"]), width, limits)
        keep = counts > 0
        if not keep.all():
            left_out["frequency of 0"] = int((~keep).sum())
    if stack is not None and not (keep := stack.copy >= 0).all():
        left_out[ORIGINAL] = int((~keep).sum())

    def size(rows: np.ndarray) -> int:
        return int(rows.sum() if counts is None else counts[rows].sum())

    total = size(keep)
    read = total + sum(left_out.values())
    for role, words in required.items():
        column = Column(roles[role])
        lost = column.rows_with(words) & keep
        if not lost.any():
            continue
        if role == "cluster" and size(lost) > max(1, _FEW_WITHOUT_CLUSTER * size(keep)):
            raise InputError(
                f"{locate(column.series, lost)}, but a row needs a cluster, and these are too many "
                "to leave out unasked. Fill them in, with a label of its own for each row that is "
                "independent of all others, or remove them."
            )
        keep &= ~lost
        count = left_out[f"missing {role}"] = size(lost)
        note = f"{count:,} of {total:,} rows lack the {role} {column.name!r} and are left out."
        if spellings := column.spellings(words):
            note += f" That includes those with {listing(spellings)}."
            if role == "treatment":
                note += f" If that is an arm, rename it or set {setting('control', spellings[0])}."
        if not keep.any():
            raise InputError(f"{note} No row remains: check that it is the column you mean.")
        if role == "treatment" and spellings and len(set(column.keys) - words) < 2:
            raise InputError(f"Only one arm remains. {note}")
        notes.append(f"{note} If they differ from the rest, the estimate may be biased.")
    distinct = np.flatnonzero(keep)
    kept = distinct if counts is None else np.repeat(distinct, counts[distinct])
    if stack is not None:
        distinct = kept[stack.copy[kept] == stack.copy[kept].min()]
    return ChosenRows(kept, distinct, read, left_out, notes)


def _read_counts(column: Column, width: int, limits: Limits) -> np.ndarray:
    counts = column.numbers("number").astype(np.float64)
    if (bad := ~(counts >= 0) | (counts % 1 > 0)).any():
        raise InputError(
            f"{locate(column.series, bad)}, but a frequency is a whole number of rows, 0 or more. "
            f"Correct it or, if these are sampling weights, set {setting('weights', column.name)} "
            "in place of frequencies."
        )
    if not counts.any():
        raise InputError(
            f"The frequencies {column.name!r} are 0 in every row. Check that it is the column you "
            "mean."
        )
    check_size(
        f"The rows that {column.name!r} counts",
        counts.sum() * (_BYTES_FOR_A_ROW + 4 * width),
        allowed_bytes(limits.max_memory_gb),
        f"there are {counts.sum():,.0f} of them",
        "Count a random sample of the rows",
    )
    return counts.astype(np.int64)
