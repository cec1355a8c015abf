"""Covariates as one float32 matrix, the same way for the study's rows and for new ones."""

import warnings
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self, get_args

import numpy as np

from rcl_torch.errors import InputError, RCLWarning
from rcl_torch.tables.columns.calendar import calendar_values, local_days
from rcl_torch.tables.columns.lookup import Table
from rcl_torch.tables.reading.cells import key, listing, locate, spread
from rcl_torch.tables.reading.values import Column, Kind


@dataclass(frozen=True)
class Coding:
    """How one covariate becomes columns of the matrix.

    Attributes:
        levels: A category's labels. Each has a 0/1 column, except the first of only two.
        offset: What is subtracted from a number, so that float32 keeps its variation.
        indicator: Whether a last column marks the rows in which the covariate is missing.
        knots: Values, less the offset, and their normal scores, if a second column holds ranks.
        calendar: The weekdays, and the waves of season and hour, that follow a date's number.
        counts: The study's rows in each level, and last those without one, if there are too many
            levels for a column each. The only column is then the logarithm of the count.
    """

    name: str
    kind: Kind
    levels: list[Any] = field(default_factory=list)
    offset: float = 0.0
    indicator: bool = False
    knots: list[list[float]] = field(default_factory=list)
    calendar: list[str] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)

    @property
    def features(self) -> list[str]:
        """The names of the columns."""
        if self.counts:
            return [f"{self.name} (log count)"]
        names = [self.name, f"{self.name} (rank)"] if self.knots else [self.name]
        names += [f"{self.name} ({part})" for part in self.calendar]
        if self.kind == "category":
            names = [f"{self.name} = {level}" for level in self.levels[self._skipped :]]
        return [*names, f"{self.name} (missing)"] if self.indicator else names

    @property
    def _skipped(self) -> int:
        return int(len(self.levels) == 2)

    def write(self, column: Column, out: np.ndarray) -> None:
        """Fill `out`, which holds zeros and has a column for each feature."""
        if self.counts:
            codes = self._codes(column)
            missing = (codes < 0) & (len(self.counts) == len(self.levels))
            out[:, 0] = np.where(missing, np.nan, np.log(self.counts)[codes])
        elif self.kind == "category":
            codes = self._codes(column)
            missing = codes < 0
            rows = np.flatnonzero(codes >= self._skipped)
            out[rows, codes[rows] - self._skipped] = 1
            if self._skipped or not self.indicator:
                out[missing] = np.nan
        else:
            values = self._numbers(column)
            missing = np.isnan(values)
            out[:, 0] = values
            if self.knots:
                out[:, 1] = np.interp(values, self.knots[0], self.knots[1])
            if self.calendar:
                parts = calendar_values(self.calendar, local_days(column))
                for place, part in enumerate(parts, 1 + bool(self.knots)):
                    out[:, place] = part
        if self.indicator:
            out[:, -1] = missing
        elif missing.any():
            warnings.warn(
                f"{locate(column.series, missing)}, though it was never missing in the study. "
                "The models fill in a typical value: supply the true one for a better prediction.",
                RCLWarning,
                stacklevel=2,
            )

    def _numbers(self, column: Column) -> np.ndarray:
        values = column.numbers(self.kind)
        if self.offset:
            values = values.astype(np.float64) - self.offset
        huge = np.abs(values) > np.finfo(np.float32).max
        if huge.any():
            raise InputError(
                f"{locate(column.series, huge)}, which is too large for the models' 32-bit "
                "numbers. Rescale the column or take its logarithm, or empty the cell if it "
                "stands for a missing value."
            )
        return values

    def _codes(self, column: Column) -> np.ndarray:
        labels = column.labels()
        known = {key(level): i for i, level in enumerate(self.levels)}
        codes = spread([known.get(key(value), -2) for value in labels.values], labels.codes, -1)
        if (unseen := codes == -2).any():
            raise InputError(
                f"{locate(column.series, unseen)}, a level that the study never saw. Use one of "
                f"{listing(self.levels, 20)}, or leave those rows out."
            )
        return codes.astype(np.int64)


@dataclass(frozen=True)
class Encoder:
    """Turns rows into the models' input. It neither imputes nor scales: each fold does that."""

    codings: list[Coding]

    @property
    def covariates(self) -> list[str]:
        """The table's columns that are used."""
        return [coding.name for coding in self.codings]

    @property
    def features(self) -> list[str]:
        """The matrix's columns, such as "region = north" and "age (missing)"."""
        return [name for coding in self.codings for name in coding.features]

    @cached_property
    def slices(self) -> list[slice]:
        """Where in the matrix each covariate is."""
        ends = np.cumsum([0, *(len(coding.features) for coding in self.codings)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def transform(self, frame: Any, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The `rows` of `frame` as (N, features), float32, C order; NaN for missing numbers."""
        table = frame if isinstance(frame, Table) else Table(frame)
        if lacking := [name for name in self.covariates if not table.has(name)]:
            raise InputError(
                f"The rows lack covariates that the study used: {listing(lacking, 20)}. Add those "
                "columns; their cells may be empty."
            )
        names = [table.find(name, "covariate") for name in self.covariates]
        x = np.zeros((len(table.frame.index[rows]), len(self.features)), np.float32)
        for coding, name, place in zip(self.codings, names, self.slices, strict=True):
            coding.write(table.part(name, rows), x[:, place])
        return x

    def to_json(self) -> dict[str, Any]:
        """The encoder as strict JSON values."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        """The encoder that `to_json` described."""
        try:
            codings = [Coding(**coding) for coding in saved["codings"]]
            if any(coding.kind not in get_args(Kind) for coding in codings):
                raise TypeError("unknown kind of covariate")
        except (KeyError, TypeError) as error:
            raise InputError(
                f"The saved encoding is damaged or comes from a newer version ({error}). Upgrade "
                "rcl-torch, or run the study again."
            ) from error
        return cls(codings)
