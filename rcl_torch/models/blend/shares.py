"""How much each part of a blend counts, from the parts' out-of-fold predictions."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize, nnls
from scipy.special import log_softmax

SPREAD, NETWORK_SPREAD = 0.3, 0.07
"""The prior SDs of the shares, whose prior means are in proportion to the squares. So the network
needs more evidence: its errors are more often of the kind that biases an effect."""


def _variances(parts: Sequence[str]) -> np.ndarray:
    return np.square([NETWORK_SPREAD if part == "network" else SPREAD for part in parts])


def outcome_shares(
    parts: Sequence[str], predicted: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Shares that add up to 1, with the least squared error; `predicted` is (parts, N)."""
    errors, count = predicted - y, len(predicted)
    gram = (errors * weights) @ errors.T
    noise = gram.diagonal().min() / weights.sum()
    if not noise > 0:
        return np.eye(count)[gram.diagonal().argmin()]
    # On the simplex, the least of sᵀ G s is the normalised solution of this problem.
    root = np.linalg.cholesky(gram / noise + np.diag(1 / _variances(parts)))
    shares = nnls(root.T, np.linalg.solve(root, np.ones(count)))[0]
    return shares / shares.sum()


def logit_shares(
    parts: Sequence[str], logits: np.ndarray, arm: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The factors on the parts' `logits` (parts, N, n) and the intercepts of least log loss."""
    count, _, n = logits.shape
    centres = np.einsum("kia,i->ka", logits, weights) / weights.sum()
    centred, member = logits - centres[:, None], np.eye(n)[arm]
    variances = _variances(parts)
    prior = variances / variances.sum()

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(np.tensordot(values[:count], centred, 1) + values[count:], 1)
        slope, apart = (np.exp(logs) - member) * weights[:, None], values[:count] - prior
        value = apart @ (apart / variances) / 2 - weights @ (logs * member).sum(1)
        in_shares = np.tensordot(centred, slope, 2) + apart / variances
        return value / len(arm), np.r_[in_shares, slope.sum(0)] / len(arm)

    start = np.r_[prior, np.log(weights @ member / weights.sum() + 1e-9)]
    bounds = [(0, None)] * count + [(None, None)] * n
    found = minimize(loss, start, jac=True, bounds=bounds).x
    return found[:count], found[count:] - found[:count] @ centres
