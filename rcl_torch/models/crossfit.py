"""Folds in, out-of-fold predictions out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rcl_torch.errors import TrainingError
from rcl_torch.models.folds import with_outcomes
from rcl_torch.models.learner import Fitted, Learner, Progress, stage
from rcl_torch.models.runtime import Runtime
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

    Attributes:
        features: What each row's member of the first repeat learnt about it, (rows, width), if the
            learner tells. Members' columns differ in meaning, so only rows of one fold compare.
        by_repeat: Each repeat's own (outcome_pred, propensity); empty if there is only one.
        companions: The predictions of further outcomes, such as a denominator, by column.
    """

    rows: np.ndarray
    fold: np.ndarray
    outcome_pred: np.ndarray
    propensity: np.ndarray
    fitted: Fitted | None = None
    response: np.ndarray | None = None
    features: np.ndarray | None = None
    by_repeat: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    companions: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)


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
    runtime, seen, sample = runtime or Runtime(), sample.observed, sample.for_models()
    fits = 1 if seen is None or (~seen).sum() < FEW_MISSING else 2
    own = with_outcomes(sample, splits)
    first = _fit_and_predict(learner, sample, own, seed, runtime, stage(progress, 0, fits))
    if seen is None:
        return first
    rates = np.bincount(sample.treatment, seen) / np.bincount(sample.treatment)
    if fits == 1:
        return replace(first, response=np.tile(rates, (len(first.rows), 1)))
    asked = replace(sample, outcome=seen.astype(float), binary=True, observed=None)
    folder = runtime.checkpoints and Path(runtime.checkpoints, "response")
    runtime = replace(runtime, checkpoints=folder, logger=None)
    second = _fit_and_predict(learner, asked, splits, seed, runtime, stage(progress, 1, fits))
    # A regressor of the user's may leave the range of a chance.
    response = np.where(rates < 1, second.outcome_pred.clip(_LEAST_RESPONSE, 1), 1)
    by_repeat = [(a[0], b[1]) for a, b in zip(first.by_repeat, second.by_repeat, strict=True)]
    return replace(first, propensity=second.propensity, response=response, by_repeat=by_repeat)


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
    repeats = int(np.bincount(np.concatenate([split.test for split in splits])).max())
    predictions = np.zeros((repeats, 2, size, sample.n_arms))
    times, fold, features = np.zeros(size, np.int64), np.full(size, -1), None
    for member, split in enumerate(splits):
        for start in range(0, len(split.test), _PREDICTED_AT_ONCE):
            rows = split.test[start : start + _PREDICTED_AT_ONCE]
            g, pi, *learnt = fitted.held_out(sample, rows, member)
            predictions[times[rows], 0, rows], predictions[times[rows], 1, rows] = g, pi
            if learnt and learnt[0] is not None and not times[rows].any():
                if features is None:
                    features = np.zeros((size, learnt[0].shape[1]), np.float32)
                features[rows] = learnt[0]
        fold[split.test[times[split.test] == 0]] = member
        times[split.test] += 1
    if not np.isfinite(predictions.sum()):
        raise TrainingError(
            "The model predicted NaN or infinity, so its training diverged. Lower its learning "
            "rate, or choose another model."
        )
    rows = np.flatnonzero(times)
    own = slice(None) if len(rows) == size else rows
    g, pi = predictions[0] if repeats == 1 else predictions.sum(0) / np.maximum(times, 1)[:, None]
    return OutOfFold(
        rows,
        fold[own],
        g[own],
        pi[own],
        fitted,
        features=None if features is None else features[own],
        by_repeat=[(g[own], pi[own]) for g, pi in predictions] if repeats > 1 else [],
    )
