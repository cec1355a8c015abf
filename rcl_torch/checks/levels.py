"""Sums and deviations within clusters and the levels of categories, in linear memory."""

import numpy as np

_SWEEPS = 50


def cluster_totals(values: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """The sums of the rows of `values`, (N, k), in each cluster; without clusters, the rows."""
    if clusters is None:
        return values
    return np.column_stack([np.bincount(clusters, column) for column in values.T])


def within_levels(values: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """`values`, (N,), less their weighted least-squares fit on the levels of `groups`, (N, K).

    >>> within_levels(np.array([1.0, 3.0, 7.0]), np.ones(3), np.array([[0], [0], [1]]))
    array([-1.,  1.,  0.])
    """
    masses = [np.bincount(level, weights).clip(1e-300) for level in groups.T]
    for _ in range(_SWEEPS if groups.shape[1] > 1 else 1):
        before = values
        for level, mass in zip(groups.T, masses, strict=True):
            values = values - (np.bincount(level, weights * values) / mass)[level]
        if weights @ (values - before) ** 2 <= 1e-12 * (weights @ values**2):
            break
    return values
