"""Rows that are alike in one covariate, for the checks that look at one covariate at a time."""

import numpy as np

from rcl_torch.tables.columns.encoding import Coding

_ROWS = 20_000  # enough for such a check, however long the table is
_BINS = 64
_CODES = 10  # so few numbers may be labels, in no order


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
    if coding.kind == "category" and not coding.counts:
        return np.where(missing, -1, block.argmax(1) + block.any(1)) + 1
    count = min(max(len(values) // 5, 2), _BINS)
    ordered = np.sort(values[~missing])
    edges = np.unique(ordered)
    if len(edges) > max(count, most_levels):
        edges = np.unique(ordered[np.arange(count) * (len(ordered) - 1) // count])
    return np.where(missing, len(edges) + 1, np.searchsorted(edges, values))


def broad_groups(coding: Coding, block: np.ndarray) -> np.ndarray:
    """As `groups_of`, but a group spans five or more of a number's values, or one common value.

    A school's budget marks the school, so a group for each budget would explain all that
    schools differ in, though the amount explains nothing.
    """
    missing = np.isnan(block[:, 0])
    if coding.kind == "category" or missing.all():
        return groups_of(coding, block)
    _, value, sizes = np.unique(block[~missing, 0], return_inverse=True, return_counts=True)
    group = np.arange(len(sizes))
    if len(sizes) > min(_CODES, len(block) / 3):
        count = min(max(len(sizes) // 5, 2), _BINS)
        common = sizes >= max(0.15 * len(block), 3)
        group = np.where(common, count + common.cumsum(), group * count // len(sizes))
    result = np.zeros(len(block), np.int64)
    result[~missing] = group[value] + 1
    return result


def group_means(groups: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each row, the mean of `target` in its group."""
    return (np.bincount(groups, target) / np.maximum(np.bincount(groups), 1))[groups]


def explained(groups: np.ndarray, target: np.ndarray) -> float:
    """The adjusted R² of predicting `target` by its mean in each group."""
    freedom = len(target) - np.count_nonzero(np.bincount(groups))
    if freedom < 5 or target.min() == target.max():
        return 0.0
    left = np.square(target - group_means(groups, target)).sum()
    return float(1 - left / freedom / target.var(ddof=1))
