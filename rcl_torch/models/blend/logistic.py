"""Ridge logistic regression for every fold, with the penalty that predicts best out of fold.

The folds are solved as one problem, which takes a tenth of the time of separate library calls.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from rcl_torch.models.blend.trees import Task

PRIOR_VARIANCES = (0.0005, 0.002, 0.008, 0.032, 0.125, 0.5)


def fit_logistic(
    z: np.ndarray, member: np.ndarray, weights: np.ndarray, tasks: Sequence[Task]
) -> np.ndarray:
    """Each member's slopes on standardised columns, (M, d, n). The blend has the intercepts.

    `member` marks each row's arm, (N, n).
    """
    (count, n), columns = member.shape, np.c_[z, np.ones(len(z), z.dtype)]
    fit, judge = masks = np.zeros((2, len(tasks), 1, count), z.dtype)
    for i, task in enumerate(tasks):
        fit[i, 0, task.fit], judge[i, 0, task.judge] = 1, 1
    masks *= weights
    member, shape = member.T.astype(z.dtype), (len(tasks), n, columns.shape[1])

    def logs(slopes: np.ndarray) -> np.ndarray:
        logits = slopes.reshape(-1, shape[2]).astype(z.dtype) @ columns.T
        return log_softmax(logits.reshape(len(tasks), n, count), 1)

    def loss(flat: np.ndarray, variance: float) -> tuple[float, np.ndarray]:
        found, pull = logs(flat), flat.reshape(shape) / variance
        pull[..., -1] = 0
        gradient = ((np.exp(found) - member) * fit).reshape(-1, count) @ columns
        value = flat @ pull.ravel() / 2 - (found * member * fit).sum(dtype=float)
        return value / count, (gradient.ravel() + pull.ravel()) / count

    best, least = np.zeros(shape).ravel(), np.inf
    for variance in PRIOR_VARIANCES:
        options = {"gtol": 3e-4, "ftol": 1e-6, "maxiter": 50}
        slopes = minimize(loss, best, (variance,), "L-BFGS-B", jac=True, options=options).x
        if not (judged := -(logs(slopes) * member * judge).sum(dtype=float)) < least:
            break
        best, least = slopes, judged
    return best.reshape(shape)[..., :-1].swapaxes(1, 2).copy()
