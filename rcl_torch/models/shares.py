"""How much each of K parts counts in a blend, from their out-of-fold predictions.

The shares have independent normal priors with the SDs τ, and means in proportion to τ². So a small
table stays near those means, and a part with a small τ needs more rows to earn a share.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import minimize, nnls
from scipy.special import log_softmax, softmax

from rcl_torch.linalg.solve import Ridge


def outcome_shares(
    predicted: np.ndarray, y: np.ndarray, weights: np.ndarray, prior_sds: Sequence[float]
) -> np.ndarray:
    """The s ≥ 0 with Σ s = 1 that minimise Σ w (s·predicted − y)² / σ² + Σ (s / τ)².

    `predicted` is (K, N), and σ² is the best part's mean squared error.
    """
    errors, count = predicted - y, len(predicted)
    gram = (errors * weights) @ errors.T
    noise = gram.diagonal().min() / weights.sum()
    if not noise > 0:
        return np.eye(count)[gram.diagonal().argmin()]
    # On the simplex, the least of sᵀ A s is the normalised least of sᵀ A s − 2 Σ s over s ≥ 0.
    system = Ridge(torch.from_numpy(gram / noise), torch.from_numpy(1 / np.square(prior_sds)))
    side = system.whiten(system.root.new_ones(count, 1))
    shares = nnls(system.root.T.numpy(), side[:, 0].numpy())[0]
    return shares / shares.sum()


def logit_shares(
    logits: np.ndarray, arm: np.ndarray, weights: np.ndarray, prior_sds: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The factors f ≥ 0 on `logits` (K, N, n), and the intercepts, of least penalised log loss."""
    count, _, n = logits.shape
    centres = np.einsum("kia,i->ka", logits, weights) / weights.sum()
    centred = np.ascontiguousarray((logits - centres[:, None]).swapaxes(1, 2))
    marks, variances = np.eye(n)[:, arm], np.square(prior_sds)
    prior = variances / variances.sum()

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(np.tensordot(values[:count], centred, 1) + values[count:, None], 0)
        slope, apart = (np.exp(logs) - marks) * weights, values[:count] - prior
        value = apart @ (apart / variances) / 2 - (logs * marks).sum(0) @ weights
        in_factors = np.tensordot(centred, slope, 2) + apart / variances
        return value / len(arm), np.r_[in_factors, slope.sum(1)] / len(arm)

    start = np.r_[prior, np.log(marks @ weights / weights.sum() + 1e-9)]
    bounds = [(0, None)] * count + [(None, None)] * n
    best = minimize(loss, start, jac=True, bounds=bounds).x
    return best[:count], best[count:] - best[:count] @ centres


def r2(predicted: np.ndarray, target: np.ndarray, weights: np.ndarray) -> float:
    """1 − squared error / variance, summed over any columns. NaN or −∞ for a constant target."""
    spread = weights @ np.square(target - np.average(target, 0, weights))
    with np.errstate(all="ignore"):
        return 1 - np.sum(weights @ np.square(target - predicted)) / np.sum(spread)


def logit_r2(logits: np.ndarray, arm: np.ndarray, weights: np.ndarray) -> float:
    """The `r2` of one part's propensities, from its logits (N, n), after recalibrating them."""
    factor, intercepts = logit_shares(logits[None], arm, weights, [0.3])
    return r2(softmax(factor * logits + intercepts, 1), np.eye(logits.shape[1])[arm], weights)
