"""Completed copies of one table, stacked in the long form that imputation tools write."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.columns.frames import native
from rcl_torch.tables.columns.lookup import Table, column_name
from rcl_torch.tables.columns.quality import words_of
from rcl_torch.tables.reading.cells import listing, locate

ORIGINAL = "the original table, before imputation"

_NAME = re.compile(r"imp|mi m|mj|.*imput.*")  # mice, Stata, SPSS and SAS
_MOST_COPIES = 500
_FEWEST_ROWS = 10


@dataclass(frozen=True)
class Stack:
    """For each row of the table, its copy and its unit, both from 0.

    The copy is −1 in the incomplete original, which many tools write above the others.
    """

    copy: np.ndarray
    unit: np.ndarray


def are_frames(given: Any) -> bool:
    """Whether `given` is a list of tables."""
    several = isinstance(given, list | tuple) and len(given) > 0
    return several and all(hasattr(part, "columns") for part in given)


def stacked_frames(frames: list[Any]) -> tuple[pd.DataFrame, str]:
    """Completed tables as one, and the name of its column that numbers them from 1."""
    frames = [native(frame) for frame in frames]
    for number, frame in enumerate(frames[1:], 2):
        if other := set(frame.columns) ^ set(frames[0].columns):
            raise InputError(
                "A list of tables is read as imputations of one table, but tables 1 and "
                f"{number} differ in the columns {listing(map(column_name, other))}. Give each "
                "the same columns or, if they hold different rows, join them with pandas.concat."
            )
    whole, name = pd.concat(frames), "imputation"
    while Table(whole).has(name):
        name += "'"
    whole = whole.assign(**{name: np.arange(len(frames)).repeat(list(map(len, frames))) + 1})
    whole.attrs = dict(frames[0].attrs)
    return whole, name


def read_stack(table: Table, numbers: pd.Series, roles: list[pd.Series]) -> Stack:
    """Tell the copies apart by `numbers`, and match their rows. `roles`: treatment and outcome."""
    copy, labels = pd.factorize(numbers, sort=True)
    if (copy < 0).any():
        raise InputError(f"{locate(numbers, copy < 0)}, but every row needs its imputation.")
    sizes = np.bincount(copy)
    if sizes.min() < sizes.max():
        raise InputError(
            f"The imputations in {numbers.name!r} have from {sizes.min():,} to {sizes.max():,} "
            "rows, but each must be a completed copy of the whole table. Export them in full, as "
            "Stata's flong style does. Filter rows only by columns that were not imputed."
        )
    gaps = np.bincount(copy, table.frame.isna().to_numpy().sum(1))
    original = len(labels) > 1 and str(labels[0]) in ("0", "0.0") and gaps[0] > gaps[1:].max()
    if len(labels) - original < 2:
        raise InputError(
            f"There is only one imputation in {numbers.name!r}, and Rubin's rules need two or "
            "more; twenty is usual. Add imputations, or give the one table as it is."
        )
    unit = _units(table, copy, len(labels))
    if max(_agreement(part, copy - original, unit)[0] for part in roles) < 0.3:
        raise InputError(
            f"The imputations in {numbers.name!r} do not seem to hold the same rows: neither the "
            "treatment nor the outcome agrees between them. Put their rows in one order, or add "
            "a column that identifies a row. If they are different rows, they are no imputations: "
            "give them as one table."
        )
    return Stack(copy - original, unit)


def find_stack(table: Table, outcome: pd.Series) -> str | None:
    """A column whose values divide the table into equal parts that repeat one another's outcomes.

    Visits of one subject do that only by chance, or if the outcome is yes/no and slow to change.
    """
    if outcome.nunique() > 0.9 * len(outcome):
        return None
    for name, values in zip(table.names, table.columns, strict=True):
        if (copy := _equal_parts(values)) is None or name == outcome.name:
            continue
        count = int(copy.max()) + 1
        agreement, chance = _agreement(outcome, copy - (count > 2), _units(table, copy, count))
        if agreement >= (0.3 if _NAME.fullmatch(words_of(name)) or chance < 0.02 else 0.98):
            return name
    return None


def _codes(values: Any) -> np.ndarray:
    """Codes from 0, with one for the missing. Nested cells count as one value."""
    try:
        return pd.factorize(values, use_na_sentinel=False)[0]
    except (TypeError, NotImplementedError):
        return np.zeros(len(values), np.int64)


def _equal_parts(values: pd.Series) -> np.ndarray | None:
    """The codes of a column that has a few values, each equally often."""
    if _codes(values.array[: 2 * _MOST_COPIES]).max() >= min(_MOST_COPIES, len(values) // 2):
        return None
    sizes = np.bincount(codes := _codes(values))
    fits = 1 < len(sizes) <= _MOST_COPIES and sizes.min() == sizes.max() >= _FEWEST_ROWS
    return codes if fits else None


def _units(table: Table, copy: np.ndarray, count: int) -> np.ndarray:
    """Rows match by a column or index that has each value once in each copy; else by position."""
    size, index = len(copy) // count, table.frame.index
    for values in (*table.columns, *map(index.get_level_values, range(index.nlevels))):
        codes = _codes(values)
        if codes.max() + 1 == size and np.bincount(codes * count + copy).max() == 1:
            return codes
    return pd.Series(copy).groupby(copy).cumcount().to_numpy()


def _agreement(values: pd.Series, copy: np.ndarray, unit: np.ndarray) -> tuple[float, float]:
    """Cohen's κ between the copies 0 and 1, and the chance that any two rows agree."""
    codes = _codes(values)
    first, second = (codes[copy == k][unit[copy == k].argsort()] for k in (0, 1))
    chance = float(np.bincount(first, minlength=codes.max() + 1)[second].mean() / len(first))
    if (1 - chance) * len(first) < min(10, len(first) / 5):  # all but constant
        return 0.0, chance
    return float(((first == second).mean() - chance) / (1 - chance)), chance
