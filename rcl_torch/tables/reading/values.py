"""Whole columns as numbers, dates or labels, whatever type they arrive in."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.reading.cells import (
    DASHES,
    MISSING,
    NO,
    UNSAVED,
    VAGUE,
    YES,
    distinct,
    key,
    listing,
    locate,
    setting,
    spread,
)
from rcl_torch.tables.reading.dates import days, is_date, parse_dates
from rcl_torch.tables.reading.numerals import (
    decimal_mark,
    is_accounting,
    is_number,
    is_zero,
    parse_numbers,
    with_unit,
)

Kind = Literal["number", "date", "yes/no", "category"]

_MEASUREMENT = re.compile(r"[<>≤≥~]? ?-?\d[\d.,]* ?[^\W\d]{0,8}(/\w+)?")


@dataclass(frozen=True)
class Labels:
    """A column as labels.

    Attributes:
        codes: Each row's position in `values`; -1 where it is missing.
        values: The commonest spelling of each label: numbers by size, then words by alphabet.
        notes: Which spellings were taken for one label.
    """

    codes: np.ndarray
    values: list[Any]
    notes: list[str]


class Column:
    """A column of a table. Text is interpreted once for each distinct value, not for each row.

    Args:
        dashes: What a dash among numbers stands for, "zero" or "missing". None takes it for zero
            where the numbers are in accounting format and no other zero is written.
    """

    def __init__(self, series: pd.Series, dashes: str | None = None) -> None:
        self._dashes = dashes
        if isinstance(series.dtype, pd.SparseDtype):
            series = series.sparse.to_dense()
        self.series = series = series.infer_objects() if series.dtype == object else series
        self.name = str(series.name)
        self.numeric = series.dtype.kind in "biuf"
        self.temporal = series.dtype.kind in "mM"

    @cached_property
    def _written(self) -> tuple[np.ndarray, list[Any]]:
        return distinct(self.series)

    @cached_property
    def _dash(self) -> tuple[bool, list[str]]:
        """Whether the column's dashes are zeros, and a note if that is a guess."""
        codes, values = self._written
        dashes = np.array([value in DASHES for value in values], dtype=bool)
        numbers = [value for value in values if is_number(value)] if dashes.any() else []
        if not numbers or 2 * len(numbers) < len(values) - dashes.sum():
            return False, []
        if self._dashes or any(map(is_zero, numbers)):
            return self._dashes == "zero", []
        zero = any(map(is_accounting, numbers))
        taken, other = ("zero, as in accounts", "missing") if zero else ("missing", "zero")
        return zero, [
            f"{locate(self.series, spread(dashes, codes, False))}. The dash was read as {taken}. "
            f"If it means {other}, read the file with {setting('dashes', other)}."
        ]

    @property
    def notes(self) -> list[str]:
        """What was guessed in reading the column's cells."""
        return [] if self.numeric or self.temporal else self._dash[1]

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[Any]]:
        """Each row's code, and the plain values that the codes stand for."""
        codes, values = self._written
        if self.numeric or not self._dash[0]:
            return codes, values
        return codes, [0 if value in DASHES else value for value in values]

    @cached_property
    def keys(self) -> list[str]:
        """The key of each distinct value. Where the only other label is "+", a dash means no."""
        keys = [key(value) for value in self.distinct[1]]
        minus = DASHES | {"−"}
        if "+" in keys and minus & set(keys) and set(keys) <= MISSING | VAGUE | minus | {"+"}:
            return ["yes" if k == "+" else "no" if k in minus else k for k in keys]
        return keys

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self.distinct[0] + 1, minlength=1)[1:]

    def rows_with(self, words: frozenset[str]) -> np.ndarray:
        """Which rows are empty or hold one of `words`."""
        if self.numeric or self.temporal:
            if self.series.dtype.kind == "f":  # nullable floats can hold NaN as well as NA
                return np.isnan(self._floats())
            return self.series.isna().to_numpy()
        return spread([k in words for k in self.keys], self.distinct[0], True).astype(bool)

    def spellings(self, words: frozenset[str]) -> list[Any]:
        """How the column spells those of `words` that it holds, blanks aside."""
        if self.numeric or self.temporal:
            return []
        return [v for v, k in zip(self.distinct[1], self.keys, strict=True) if k and k in words]

    @cached_property
    def kind(self) -> Kind:
        """What most of the column holds. Its other cells are errors once it is converted."""
        if self.numeric:
            return "yes/no" if self.series.dtype.kind == "b" else "number"
        if self.temporal:
            return "date"
        present = [i for i, k in enumerate(self.keys) if k not in MISSING and k not in VAGUE]
        words = {self.keys[i] for i in present}
        if words - {"0", "1"} and words <= YES | NO:
            letters = len(words) > 2 and words & {"t", "f"} and words & {"y", "n"}
            return "yes/no" if words & YES and words & NO and not letters else "category"
        present = present[:: len(present) // 5000 + 1]
        values, counts = [self.distinct[1][i] for i in present], self._counts[present]
        tests: dict[Kind, Any] = {"number": is_number, "date": is_date}
        for kind, test in tests.items():
            fits = np.array([test(value) for value in values], dtype=bool)
            if 2 * counts[fits].sum() > counts.sum() or fits.sum() > max(20, len(fits) / 2):
                return kind
        measured = sum(bool(_MEASUREMENT.fullmatch(str(value))) for value in values)
        return "number" if measured > max(20, 0.9 * len(values)) else "category"

    def numbers(self, kind: Kind, advice: str = "") -> np.ndarray:
        """The column as finite floats, NaN where missing. Dates are days since 1970.

        The result may share the table's memory. `advice` ends the error for a stray value.
        """
        if self.temporal and kind == "date":
            return days(self.series)
        result = self._floats() if self.numeric and kind != "date" else self._parse(kind, advice)
        self._refuse_infinity(np.isinf(result))
        return result

    def labels(self, missing: frozenset[str] = MISSING) -> Labels:
        """The column as labels, of which those that differ only in letter case are one."""
        codes, values = self.distinct
        self.refuse_unsaved()
        infinite = [isinstance(value, float) and np.isinf(value) for value in values]
        self._refuse_infinity(spread(infinite, codes, False).astype(bool))
        keys = self.keys
        if not self.numeric and self.kind == "yes/no":
            keys = ["1" if k in YES else "0" if k in NO else k for k in keys]
        groups: dict[str, list[int]] = {}
        for i in np.argsort(-self._counts, kind="stable").tolist():
            if keys[i] not in missing:
                groups.setdefault(keys[i], []).append(i)
        ordered = [groups[k] for k in sorted(groups, key=_natural)]
        position = np.full(len(values), -1)
        for level, members in enumerate(ordered):
            position[members] = level
        spellings = (dict.fromkeys(str(values[i]) for i in members) for members in ordered)
        merged = [listing(same) for same in spellings if len(same) > 1]
        note = f"In column {self.name!r}, these spellings count as one label: "
        notes = [note + "; ".join(merged[:5]) + ("; and more." if merged[5:] else ".")]
        labels = [values[members[0]] for members in ordered]
        return Labels(spread(position, codes, -1), labels, notes if merged else [])

    def refuse_unsaved(self) -> None:
        """Raise if the column has formulas that its workbook saved without their values."""
        if not (self.numeric or self.temporal) and UNSAVED in self.distinct[1]:
            raise InputError(
                f"Column {self.name!r} holds formulas whose values are not saved in the workbook, "
                "as happens when a program writes it. Open it in Excel or LibreOffice and save it "
                f"again, or leave the column out with {setting('exclude', [self.name])}."
            )

    def _floats(self) -> np.ndarray:
        if self.series.dtype in (np.float32, np.float64):
            return np.ascontiguousarray(self.series.to_numpy())
        return self.series.to_numpy(np.float64, na_value=np.nan)

    def _parse(self, kind: Kind, advice: str) -> np.ndarray:
        codes, values = self.distinct
        self.refuse_unsaved()
        if kind == "date":
            parsed = days(parse_dates(self.name, values))
        elif kind == "yes/no":
            parsed = np.array([1 if k in YES else 0 if k in NO else np.nan for k in self.keys])
        else:
            parsed = parse_numbers(values, decimal_mark(self.name, values, None))
        result = spread(parsed, codes, np.nan)
        stray = np.isnan(result) & ~self.rows_with(MISSING | VAGUE)
        if stray.any():
            word = values[codes[stray.argmax()]]
            if kind == "number" and len(np.unique(codes[stray])) > 5:
                raise InputError(
                    f"{locate(self.series, stray)}, which cannot be read as a number of this "
                    "column. Write all its cells as plain numbers in one unit, without the unit "
                    "or a % sign." + advice
                )
            raise InputError(
                f"{locate(self.series, stray)}, which cannot be read as a "
                f"{'yes or no' if kind == 'yes/no' else kind} of this column. Correct it or, if it "
                f"means missing, empty it or read the file with {setting('missing', [word])}."
                + advice
            )
        return result

    def _refuse_infinity(self, infinite: np.ndarray) -> None:
        if infinite.any():
            raise InputError(
                f"{locate(self.series, infinite)}. Infinity often comes from a division by zero "
                "or log(0): replace it with a finite number or a missing value."
            )


def _natural(text: str) -> tuple[float, list[Any]]:
    """Sorts numbers by size, before words, and "arm 2" before "arm 10"."""
    size = float(text) if re.fullmatch(r"-?\d+(\.\d+)?(e[-+]\d+)?", text) else with_unit(text)
    size = np.inf if size is None else size
    parts = re.split(r"(\d{1,18})", text)
    return size, [(int(part), part) if i % 2 else part for i, part in enumerate(parts)]
