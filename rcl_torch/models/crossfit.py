"""Folds in, out-of-fold predictions out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rcl_torch.errors import TrainingError
from rcl_torch.models.learner import Fitted, Learner, Progress, Runtime
from rcl_torch.tables.sample import Sample, Split

_PREDICTED_AT_ONCE = 2**16


@dataclass(frozen=True)
class OutOfFold:
    """Predictions for `rows`, each made only by members that never saw the row.

    With repeats, a row's predictions are averaged, and `fold` is its fold in the first repeat.
    """

    rows: np.ndarray
    fold: np.ndarray
    outcome_pred: np.ndarray
    propensity: np.ndarray
    fitted: Fitted | None = None


def cross_fit(
    learner: Learner,
    sample: Sample,
    splits: Sequence[Split],
    seed: int = 0,
    runtime: Runtime | None = None,
    progress: Progress | None = None,
) -> OutOfFold:
    """Fit one member for each split, and let each predict its own test rows."""
    fitted = learner.fit(sample, splits, seed, runtime or Runtime(), progress)
    size = len(sample.treatment)
    g, pi = predictions = np.zeros((2, size, sample.n_arms))
    times, fold = np.zeros(size), np.full(size, -1)
    for member, split in enumerate(splits):
        for start in range(0, len(split.test), _PREDICTED_AT_ONCE):
            rows = split.test[start : start + _PREDICTED_AT_ONCE]
            outcome_pred, propensity = fitted.held_out(sample, rows, member)
            g[rows] += outcome_pred
            pi[rows] += propensity
        fold[split.test[times[split.test] == 0]] = member
        times[split.test] += 1
    if not np.isfinite(g.sum() + pi.sum()):
        raise TrainingError(
            "The model predicted NaN or infinity, so its training diverged. Lower its learning "
            "rate, or choose another model."
        )
    rows = np.flatnonzero(times)
    predictions /= np.maximum(times, 1)[:, None]
    own = slice(None) if len(rows) == size else rows
    return OutOfFold(rows, fold[own], g[own], pi[own], fitted)
