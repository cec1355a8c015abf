"""Folds in, out-of-fold predictions out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rcl_torch.errors import TrainingError
from rcl_torch.models.folds import with_outcomes
from rcl_torch.models.learner import Fitted, Learner, Progress, Runtime, part
from rcl_torch.tables.sample import Sample, Split

FEW_MISSING = 20
"""From fewer missing outcomes, no more can be learnt than each arm's share of them."""

_LEAST_RESPONSE = 1e-3
_PREDICTED_AT_ONCE = 2**16


@dataclass(frozen=True)
class OutOfFold:
    """Predictions for `rows`, each made only by members that never saw the row.

    With repeats, a row's predictions are averaged, and `fold` is its fold in the first repeat.
    Where outcomes are missing, `response` is the chance of having one under each arm.
    """

    rows: np.ndarray
    fold: np.ndarray
    outcome_pred: np.ndarray
    propensity: np.ndarray
    fitted: Fitted | None = None
    response: np.ndarray | None = None


def cross_fit(
    learner: Learner,
    sample: Sample,
    splits: Sequence[Split],
    seed: int = 0,
    runtime: Runtime | None = None,
    progress: Progress | None = None,
) -> OutOfFold:
    """Fit one member for each split, and let each predict its own test rows.

    Where outcomes are missing, a second fit of the same learner, to all rows, takes "was observed"
    as its outcome. That gives the chance of a response, and the propensity.
    """
    runtime, seen = runtime or Runtime(), sample.observed
    fits = 1 if seen is None or (~seen).sum() < FEW_MISSING else 2
    own = with_outcomes(sample, splits)
    found = _fit_and_predict(learner, sample, own, seed, runtime, part(progress, 0, fits))
    if seen is None:
        return found
    rates = np.bincount(sample.treatment, seen) / np.bincount(sample.treatment)
    if fits == 1:
        return replace(found, response=np.tile(rates, (len(found.rows), 1)))
    asked = replace(sample, outcome=seen.astype(float), binary=True, observed=None)
    folder = runtime.checkpoints and Path(runtime.checkpoints, "response")
    runtime = replace(runtime, checkpoints=folder, logger=None)
    second = _fit_and_predict(learner, asked, splits, seed, runtime, part(progress, 1, fits))
    # A regressor of the user's may leave the range of a chance.
    response = np.where(rates < 1, second.outcome_pred.clip(_LEAST_RESPONSE, 1), 1)
    return replace(found, propensity=second.propensity, response=response)


def _fit_and_predict(
    learner: Learner,
    sample: Sample,
    splits: Sequence[Split],
    seed: int,
    runtime: Runtime,
    progress: Progress | None,
) -> OutOfFold:
    fitted = learner.fit(sample, splits, seed, runtime, progress)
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
