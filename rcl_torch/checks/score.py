"""One number by which to choose among models without knowing the effect."""

import numpy as np

from rcl_torch.tables.sample import Sample

_LEAST_CHANCE = 1e-3  # so that one confident miss cannot decide a comparison
_LEAST_ERROR = 1e-12  # of an outcome without noise, as a share of its variance


def out_of_fold_loss(
    sample: Sample, rows: np.ndarray, outcome_pred: np.ndarray, propensity: np.ndarray
) -> float:
    """The negative log-likelihood of a held-out row's arm and outcome. Lower is better.

        loss = −mean log π(D | X) + ½ log(e · mean (Y − g(D, X))² / Var Y)

    The outcome's term is the Gaussian's, with the outcome in standard deviations and less the
    constant ½ log 2π. For a yes/no outcome it is the log loss. Means use the sample weights, and
    the outcome's term the rows that have one. Losses compare only between fits of the same rows
    and outcome. No estimate enters it, so choosing by it does not select on the effect.

    Args:
        rows: Positions in the sample of the M predicted rows.
        outcome_pred, propensity: Their out-of-fold predictions, each (M, n).
    """
    own = np.arange(len(rows)), sample.treatment[rows]
    weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
    seen = weights if sample.observed is None else weights * sample.observed[rows]
    y, g = sample.outcome[rows], outcome_pred[own]

    def log_loss(chance: np.ndarray, weights: np.ndarray) -> float:
        return -float(np.average(np.log(chance.clip(_LEAST_CHANCE, 1)), weights=weights))

    if not seen.any():
        return float("nan")
    if sample.binary:
        return log_loss(propensity[own], weights) + log_loss(np.where(y == 1, g, 1 - g), seen)
    variance = seen @ np.square(y - np.average(y, weights=seen))
    error = seen @ np.square(y - g) / variance if variance > 0 else np.nan
    return log_loss(propensity[own], weights) + float(1 + np.log(max(error, _LEAST_ERROR))) / 2
