"""Out-of-fold predictions beside the rows they belong to: all that an estimator needs."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rcl_torch.crossfit import OutOfFold
from rcl_torch.data.sample import Sample
from rcl_torch.errors import RCLWarning
from rcl_torch.estimators.baselines import Baseline
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.head import RCLHead
from rcl_torch.estimators.model_error import model_error
from rcl_torch.estimators.rows import make_rows
from rcl_torch.estimators.spec import RCLSpec
from rcl_torch.plan import Plan


@dataclass(frozen=True)
class Evidence:
    """Tensors with one row for each row of the estimate."""

    outcome_pred: Tensor
    propensity: Tensor
    treatment: Tensor
    outcome: Tensor
    weights: Tensor | None
    clusters: Tensor | None
    truth: Tensor | None

    @classmethod
    def of(cls, sample: Sample, predicted: OutOfFold, truth: np.ndarray | None) -> "Evidence":
        """The rows that were predicted; `truth` has one row for each row of the sample."""
        per_row = (sample.treatment, sample.outcome, sample.weights, sample.clusters, truth)
        t, y, *optional = (None if a is None else torch.tensor(a[predicted.rows]) for a in per_row)
        assert t is not None and y is not None
        g, pi = map(torch.as_tensor, (predicted.outcome_pred, predicted.propensity))
        return cls(g, pi, t, y, *optional)

    def subset(self, rows: np.ndarray) -> "Evidence":
        """These positions alone."""
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if v is not None})

    @property
    def counts(self) -> np.ndarray:
        """Each arm's rows of positive weight."""
        live = self.treatment if self.weights is None else self.treatment[self.weights > 0]
        return np.bincount(live.numpy(), minlength=self.outcome_pred.shape[1])

    @property
    def true_means(self) -> np.ndarray | None:
        """The true arm means of these rows, where they are known."""
        if self.truth is None:
            return None
        return np.average(
            self.truth.numpy(), 0, None if self.weights is None else self.weights.numpy()
        )

    def estimate(self, spec: RCLSpec | str, plan: Plan) -> tuple[Estimate, list[str]]:
        """An estimator's result with whatever is not valid set to NaN, and its warnings."""
        estimator = (
            Baseline(spec, validate=False)
            if isinstance(spec, str)
            else RCLHead(
                **vars(spec), seed=plan.seed, validate=bool(spec.r % 2 and self.counts.all())
            )
        )
        inputs = self.outcome_pred, self.propensity, self.treatment, self.outcome
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RCLWarning)
            estimate = estimator(*inputs, weights=self.weights, clusters=self.clusters)
        covariance = estimate.covariance
        if plan.model_error and isinstance(spec, RCLSpec) and not spec.published:
            rows = make_rows(*inputs, self.weights, validate=False)
            covariance = covariance + model_error(estimate, rows, self.clusters)
        broken = ~estimate.means.isfinite()
        # The published variant is direct regression plus a sliver: its spread ignores g's error.
        invalid = broken | (isinstance(spec, RCLSpec) and spec.published)
        invalid |= torch.from_numpy(self.counts < 2)
        estimate = replace(
            estimate,
            means=estimate.means.masked_fill(broken, torch.nan),
            covariance=covariance.masked_fill(invalid | invalid[:, None], torch.nan),
        )
        return estimate, [str(item.message) for item in caught if item.category is RCLWarning]
