"""Rows that are alike in one covariate, for the checks that look at one covariate at a time."""

import numpy as np

from rcl_torch.tables.columns.encoding import Coding

_ROWS = 20_000  # enough for such a check, however long the table is
_BINS = 64


def some_rows(total: int) -> np.ndarray:
    """The positions of all rows, or of a fixed random part of a long table."""
    if total <= _ROWS:
        return np.arange(total)
    return np.sort(np.random.default_rng(0).choice(total, _ROWS, replace=False))


def groups_of(coding: Coding, block: np.ndarray, most_levels: int = 0) -> np.ndarray:
    """Each row's group, from the covariate's encoded columns. The missing form a group.

    A number has up to 64 groups of neighbouring values, or one for each of up to `most_levels`.
    """
    values = block[:, 0]
    missing = np.isnan(values)
    if coding.kind == "category":
        return np.where(missing, -1, block.argmax(1) + block.any(1)) + 1
    count = min(max(len(values) // 5, 2), _BINS)
    ordered = np.sort(values[~missing])
    edges = np.unique(ordered)
    if len(edges) > max(count, most_levels):
        edges = np.unique(ordered[np.arange(count) * (len(ordered) - 1) // count])
    return np.where(missing, len(edges) + 1, np.searchsorted(edges, values))
