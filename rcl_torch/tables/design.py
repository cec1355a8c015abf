"""A table made ready for a study."""

from __future__ import annotations

from dataclasses import dataclass, field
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
        subgroups: Each kept row's subgroup, as a categorical with the column's name.
        warnings: What the user should know about the table.
        default_covariates: Whether the covariates are all that the table also held, rather than
            named by the user or given as a table of their own.
        exclude: The names and patterns of columns that the user excluded.
        grouped: The covariate of each column of `sample.groups`.
        frequencies: The name of the column of counts, if there is one.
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
    subgroups: pd.Series | None
    warnings: list[str]
    default_covariates: bool = False
    exclude: list[str] = field(default_factory=list)
    grouped: list[str] = field(default_factory=list)
    frequencies: str | None = None
