"""Ridge logistic regression for every fold, with the penalty that predicts best out of fold.

The folds are solved as one problem, which takes a tenth of the time of separate library calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from rcl_torch.models.parts import PROPENSITY, FittedPart, Fold, Part, Predicted, Task
from rcl_torch.models.process.columns import TamedColumns, Taming
from rcl_torch.tensors import as_tensor


@dataclass(frozen=True)
class FittedLogistic(FittedPart):
    """Each member's `slopes` on the tamed columns, (M, d, n). The blend has the intercepts."""

    columns: TamedColumns
    slopes: np.ndarray

    def predict(self, x: np.ndarray, member: int) -> Predicted:
        return {PROPENSITY: self.columns(as_tensor(x))[0].numpy() @ self.slopes[member]}


@dataclass(frozen=True)
class Logistic(Part):
    """Minimises Σ w · log loss + |slopes|² / 2v. Suits many weak confounders.

    Attributes:
        prior_variances: The v to try, each from the last one's slopes, until one predicts worse.
    """

    prior_variances: tuple[float, ...] = (0.0005, 0.002, 0.008, 0.032, 0.125, 0.5)
    taming: Taming = field(default_factory=Taming)
    fitted = FittedLogistic

    def fit(self, task: Task) -> FittedLogistic:
        subset = task.subset
        columns = self.taming.of_subset(task)
        z, marks = columns(as_tensor(subset.x))[0].numpy(), np.eye(subset.n_arms)[subset.treatment]
        return FittedLogistic(columns, self.slopes(z, marks, task.weights, task.folds))

    def slopes(
        self, z: np.ndarray, marks: np.ndarray, weights: np.ndarray, folds: Sequence[Fold]
    ) -> np.ndarray:
        """(M, d, n), from standardised columns, (N, d), and `marks` of the arms, (N, n)."""
        (count, n), columns = marks.shape, np.c_[z, np.ones(len(z), z.dtype)]
        train, held_out = masks = np.zeros((2, len(folds), 1, count), z.dtype)
        for i, fold in enumerate(folds):
            train[i, 0, fold.train], held_out[i, 0, fold.held_out] = 1, 1
        masks *= weights
        marks, shape = marks.T.astype(z.dtype, "C"), (len(folds), n, columns.shape[1])

        def logs(slopes: np.ndarray) -> np.ndarray:
            logits = slopes.reshape(-1, shape[2]).astype(z.dtype) @ columns.T
            return log_softmax(logits.reshape(len(folds), n, count), 1)

        def loss(flat: np.ndarray, variance: float) -> tuple[float, np.ndarray]:
            log_pi, pull = logs(flat), flat.reshape(shape) / variance
            pull[..., -1] = 0  # the intercepts are free
            gradient = ((np.exp(log_pi) - marks) * train).reshape(-1, count) @ columns
            value = flat @ pull.ravel() / 2 - (log_pi * marks * train).sum(dtype=float)
            return value / count, (gradient.ravel() + pull.ravel()) / count

        best, least = np.zeros(shape).ravel(), np.inf
        for variance in self.prior_variances:
            options = {"gtol": 3e-4, "ftol": 1e-6, "maxiter": 50}
            slopes = minimize(loss, best, (variance,), "L-BFGS-B", jac=True, options=options).x
            if not (judged := -(logs(slopes) * marks * held_out).sum(dtype=float)) < least:
                break
            best, least = slopes, judged
        return best.reshape(shape)[..., :-1].swapaxes(1, 2).copy()
