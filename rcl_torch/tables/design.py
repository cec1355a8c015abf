"""A table made ready for a study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcl_torch.tables.sample import Sample

if TYPE_CHECKING:
    from rcl_torch.tables.columns.encoding import Encoder


@dataclass(frozen=True)
class Design:
    """The encoded rows, and all that is needed to speak of them in the user's words.

    Attributes:
        index: The table's own index, for the rows that were kept.
        kept: The positions of those rows in the table, (N,), int64. With frequencies, a row
            is here and in `index` as often as it counts.
        treatment: The treatment column's name.
        outcome: The outcome column's name.
        arms: The user's labels as plain str, int, float or bool; the control comes first.
        control_note: How the control was chosen and how to change it, if it was only a guess.
        event: For a yes/no outcome that was not given as 0 and 1, the label that counts as 1.
        encoder: Turns rows into `sample.x`. `encoder.covariates` names the columns used, and
            `encoder.features` the columns of `sample.x`.
        rows_read: The number of rows kept and left out. With frequencies, each counts that often,
            and one with a frequency of 0 once, as left out.
        rows_left_out: Reason → number of rows.
        columns_left_out: Column → reason.
        subgroups: Each kept row's subgroup, as a categorical with the column's name. A frame if
            there are several such columns.
        warnings: What the user should know about the table.
        default_covariates: Whether the covariates are all that the table also held, rather than
            named by the user or given as a table of their own.
        exclude: The names and patterns of columns that the user excluded.
        grouped: The covariate of each column of `sample.groups`.
        frequencies: The name of the column of counts, if there is one.
        title: The user's heading for the report.
        labels: Column, or "column = value", → what the report calls it.
        units: Column → its unit.
        denominator: The column that the outcome's mean is divided by, if the effect is on a ratio.
        placebo: The outcomes that the treatment cannot affect.
        companions: The values of the denominator and the placebos, (N,), NaN where missing.
        factors: Of a factorial design, each treatment column's levels, the control first. The
            arms are then their combinations, with the last column's level changing fastest.
        imputation: The column that numbers stacked imputations. All of them are in `sample`.
        copy: Each row's imputation, from 0, (N,).
        unit: The row of the incomplete table that each row completes, from 0, (N,).
        sites: The cluster column, if its clusters are too few to hold any out of a fit. It is
            then a covariate too, and the folds are drawn by row.
        stacked: A column that seems to number imputations, though none was declared.
        recurring: Columns that may mark the rows of one unit, though no cluster was declared,
            each with its codes, (N,).
    """

    sample: Sample
    index: pd.Index
    kept: np.ndarray
    treatment: str
    outcome: str
    arms: list[Any]
    control_note: str | None
    event: str | None
    encoder: Encoder
    rows_read: int
    rows_left_out: dict[str, int]
    columns_left_out: dict[str, str]
    subgroups: pd.Series | pd.DataFrame | None
    warnings: list[str]
    default_covariates: bool = False
    exclude: list[str] = field(default_factory=list)
    grouped: list[str] = field(default_factory=list)
    frequencies: str | None = None
    title: str | None = None
    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    denominator: str | None = None
    placebo: list[str] = field(default_factory=list)
    companions: dict[str, np.ndarray] = field(default_factory=dict)
    factors: dict[str, list[Any]] = field(default_factory=dict)
    imputation: str | None = None
    copy: np.ndarray | None = None
    unit: np.ndarray | None = None
    sites: str | None = None
    stacked: str | None = None
    recurring: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def imputations(self) -> int:
        """The number of stacked copies of the table; 1 if there is only the table."""
        return 1 if self.copy is None else int(self.copy.max()) + 1

    def without(self, covariates: Sequence[int]) -> Sample:
        """The sample with these covariates blanked, so that the other columns keep their places."""
        sample, encoder = self.sample, self.encoder
        x, names = sample.x.copy(), [encoder.covariates[k] for k in covariates]
        for k in covariates:
            x[:, encoder.slices[k]] = 0
        left = [k for k, name in enumerate(self.grouped) if name not in names]
        groups = sample.groups[:, left] if left and sample.groups is not None else None
        kernel = sample.kernel and sample.kernel | {"table": None}  # it was learnt from them too
        return replace(sample, x=x, groups=groups, kernel=kernel)
