"""How far each arm's covariates are from the control's, before and after weighting."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rcl_torch.tables.design import Design
from rcl_torch.tables.sample import Sample

CHUNK = 2**17
"""Cells of the table that are held in float64 at a time."""


class Moments(NamedTuple):
    """The covariates in each arm under one set of weights, and below that under a second.

    Attributes:
        missing: The share of the arm that lacks the covariate, (2n, p).
        mean: Among the rows that have it, less `shift`, (2n, p).
        variance: Under the first set alone, (n, p).
        shift: One of the column's own values, (p,).
    """

    missing: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    shift: np.ndarray


def arm_moments(sample: Sample, rows: np.ndarray, one: np.ndarray, other: np.ndarray) -> Moments:
    """The moments of `rows` under two sets of row weights, each (M,), in one pass."""
    n, arm = sample.n_arms, sample.treatment[rows]
    weights = [_within_arms(w, arm, n) for w in (one, other)]
    usable = np.concatenate([np.bincount(arm, w, n) > 0 for w in weights])
    missing, first, second, shift = _sums(sample.x, rows, arm, weights, n)

    present = np.where(usable[:, None] & (missing < 1 - 1e-9), 1 - missing, np.nan)
    mean = first / present
    variance = second / present[:n] - mean[:n] ** 2
    variance[variance < 1e-12 * mean[:n] ** 2] = 0  # what rounding leaves of a constant
    return Moments(missing, mean, variance, shift)


def balance_table(
    design: Design, rows: np.ndarray, before: np.ndarray, after: np.ndarray
) -> pd.DataFrame:
    """Standardised mean differences under two sets of row weights, each (M,).

    A covariate is compared among the rows that have it. An arm whose weights do not have a
    positive, finite sum gets NaN.
    """
    sample = design.sample
    n = sample.n_arms
    _, mean, variance, _ = arm_moments(sample, rows, before, after)
    spread = np.sqrt((variance[1:] + variance[0]) / 2)
    # A covariate that is constant in both arms has only the distance between them as a scale.
    distance = np.abs(mean[1:n] - mean[0])
    distance[distance < 1e-9 * np.abs(mean[0])] = 0
    spread = np.where(spread == 0, np.where(distance == 0, np.inf, distance / 2), spread)

    names = [str(name) for name in design.encoder.features]
    return pd.DataFrame(
        {
            "arm": [label for label in design.arms[1:] for _ in names],
            "covariate": names * (n - 1),
            "before": ((mean[1:n] - mean[0]) / spread).ravel(),
            "after": ((mean[n + 1 :] - mean[n]) / spread).ravel(),
        }
    )


def _within_arms(weights: np.ndarray, arm: np.ndarray, n: int) -> np.ndarray:
    """Weights that sum to 1 in each arm; zero in an arm where they cannot."""
    total = np.bincount(arm, weights, n)
    usable = np.isfinite(total) & (total > 0)
    return np.divide(weights, total[arm], out=np.zeros(len(arm)), where=usable[arm])


def _sums(
    x: np.ndarray, rows: np.ndarray, arm: np.ndarray, weights: list[np.ndarray], n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each arm's weighted sums of 1{missing} and x, (2n, p), and of x² before weighting, (n, p).

    Each column is shifted by one of its own values, so that a date's variance does not cancel.
    Those shifts come last.
    """
    p = x.shape[1]
    missing, first, second = np.zeros((2 * n, p)), np.zeros((2 * n, p)), np.zeros((n, p))
    shift = np.full(p, np.nan)
    step = max(CHUNK // max(p, 2 * n), 1)
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        block = x[rows[part]].astype(np.float64)
        by_arm = np.zeros((2 * n, len(block)))
        for i, w in enumerate(weights):
            by_arm[i * n + arm[part], np.arange(len(block))] = w[part]
        if np.isnan(shift).any():
            shift = np.where(np.isnan(shift), np.fmin.reduce(block), shift)
        block -= shift
        absent = np.isnan(block)
        if absent.any():
            missing += by_arm @ absent
            block[absent] = 0
        first += by_arm @ block
        second += by_arm[:n] @ np.square(block, out=block)
    return missing, first, second, shift
