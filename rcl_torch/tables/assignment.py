"""What the arms show of how they were assigned: to whole units, or in shares that change by day.

The outcome has no part in any of this.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from rcl_torch.tables.columns.groups import explained, some_rows
from rcl_torch.tables.columns.lookup import Table
from rcl_torch.tables.columns.quality import FEW, IDENTIFIER, words_of

INDEX = "the index"
"""The key of the table's index among the recurring columns; a level's name follows it."""

WHOLE = 0.9
"""The share of the arm's variation that a column explains if its levels were assigned whole."""

_CLUMPED = 0.2
_UNIT = re.compile(
    r"(.* )?(subj(ect)?|patient|person|participant|respondent|user|customer|household|family"
    r"|school|class(room)?|village|cluster|unit)( ?(id|no|nr|number|code))?"
)
_FEWEST_UNITS = 8
_PERIODS = (1 / 24, 1, 7, 28)  # in days
_ROWS_IN_A_PERIOD = 8
_MIXED = 0.8  # the share of the rows whose period must hold several arms


def recurring_columns(
    table: Table, rows: np.ndarray, arms: np.ndarray, taken: set[str], covariates: set[str]
) -> dict[str, np.ndarray]:
    """Up to three columns that may mark the rows of one unit, the likeliest first, with codes.

    Their values recur, and rows that share one tend to share their arm.

    Args:
        rows: The study's positions in the table, (N,), and `arms` their arms.
        taken: The columns that play a role.
    """
    index, some = table.frame.index, some_rows(len(rows))
    columns = dict(zip(table.names, table.columns, strict=True))
    if not isinstance(index, pd.RangeIndex):
        for k in range(index.nlevels):
            level = f"{INDEX}, level {k}" if index.nlevels > 1 else INDEX
            columns[level] = pd.Series(index.get_level_values(k))
    found: list[Any] = []
    picked = rows[some]
    for name, values in columns.items():
        if name in taken or (codes := _recurring(values, picked, len(rows))) is None:
            continue
        named = any(pattern.fullmatch(words_of(name)) for pattern in (IDENTIFIER, _UNIT))
        clumping = explained(codes, (arms[some] == 0).astype(float))
        if name not in covariates:
            likely = named or clumping >= _CLUMPED
        else:  # a rule such as "treat from the age of 65" assigns whole ages, but marks no units
            usual = np.rint(np.bincount(codes, arms[some]) / np.bincount(codes))
            switches = np.count_nonzero(np.diff(usual))
            likely = clumping >= WHOLE and (named or switches > 2 * (arms.max() + 1))
        if likely:
            found.append((clumping < WHOLE, not named, name in covariates, len(found), name))
    return {name: _level_codes(columns[name].iloc[rows]) for *_, name in sorted(found)[:3]}


def _level_codes(values: pd.Series) -> np.ndarray:
    """Codes from 0, in the values' order where they have one. Each missing cell has its own."""
    codes = pd.factorize(values, sort=values.dtype.kind in "biufmM")[0]
    missing = codes < 0
    codes[missing] = codes.max() + 1 + np.arange(missing.sum())
    return codes


def _recurring(values: pd.Series, some: np.ndarray, total: int) -> np.ndarray | None:
    """The codes of `some` of the `total` rows, if many values recur and none is common."""
    try:
        plain = isinstance(values.dtype, np.dtype)  # NumPy is faster, which tells on a wide table
        count = len(pd.unique(values.to_numpy()[some] if plain else values.iloc[some]))
    except (TypeError, NotImplementedError):  # nested cells
        return None
    # Of a part of the table, a row finds its partner only as often as that is in the part.
    if not _FEWEST_UNITS <= count <= len(some) * (1 - 0.15 * len(some) / total):
        return None
    codes = _level_codes(values.iloc[some])
    return codes if np.bincount(codes).max() <= len(codes) / 4 else None


def date_periods(days: np.ndarray, arms: np.ndarray, units: np.ndarray) -> np.ndarray | None:
    """Each row's period, from 0, if the arms' shares differ between periods. Else None.

    No model learns ninety days' shares from one column, so the arms are compared within them. The
    period is the shortest of hour, day, week and four weeks that holds enough rows of each arm.

    Args:
        days: Since 1970, (N,), NaN where missing.
        units: The positions of the rows that were assigned independently.
    """
    for length in _PERIODS:
        period = np.floor((days + 3) / length + 1e-7)  # weeks begin on a Monday
        if (codes := _if_unequal(period, arms, units, 2, _unequal, 0.01)) is not None:
            return codes
    return None


def numbered_periods(values: np.ndarray, arms: np.ndarray, units: np.ndarray) -> np.ndarray | None:
    """The same for whole numbers, such as a day's, unless the shares follow them smoothly."""
    if (values[:1000] % 1 > 0).any() or not np.fmax.reduce(values) - np.fmin.reduce(values) >= FEW:
        return None
    return _if_unequal(values, arms, units, FEW, _jagged, 1e-6)


def _if_unequal(
    period: np.ndarray,
    arms: np.ndarray,
    units: np.ndarray,
    too_few: int,
    test: Callable[[np.ndarray, np.ndarray], float],
    level: float,
) -> np.ndarray | None:
    codes = pd.factorize(period, sort=True, use_na_sentinel=False)[0]
    count, n = int(codes.max()) + 1, int(arms.max()) + 1
    if not too_few < count <= len(units) / _ROWS_IN_A_PERIOD:
        return None
    cells = np.bincount(codes[units] * n + arms[units], minlength=count * n).reshape(count, n)
    cells = cells[cells.any(1)][:, cells.any(0)]
    sizes = cells.sum(1)
    if len(cells) <= too_few or sizes @ (cells.max(1) < sizes) < _MIXED * len(units):
        return None
    return codes.astype(np.int64) if min(test(own, sizes) for own in cells.T) < level else None


def _unequal(members: np.ndarray, sizes: np.ndarray) -> float:
    """Pearson's p-value for an arm having one share in all periods."""
    share = members.sum() / sizes.sum()
    statistic = (np.square(members - share * sizes) / sizes).sum() / (share * (1 - share))
    return float(chdtrc(len(sizes) - 1, statistic))


def _jagged(members: np.ndarray, sizes: np.ndarray) -> float:
    """The p-value for an arm's share being the mean of its two neighbours', in every period.

    Each z² is capped, so that a few steps do not count. Neighbouring ones correlate, which
    doubles the variance of their sum.
    """
    pooled = (np.convolve(members, [1, 1, 1], "valid") + 1) / (
        np.convolve(sizes, [1, 1, 1], "valid") + 2
    )
    variance = pooled * (1 - pooled) * np.convolve(1 / sizes, [1, 4, 1], "valid")
    squares = np.minimum(np.diff(members / sizes, 2) ** 2 / variance, 9)
    return float(chdtrc(len(squares) / 2, squares.sum() / 2))
