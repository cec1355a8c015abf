"""Out-of-fold predictions beside the rows they belong to: all that an estimator needs."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rcl_torch.errors import RCLWarning
from rcl_torch.estimators.base import Estimator
from rcl_torch.estimators.baselines import Baseline
from rcl_torch.estimators.estimate import Estimate, covariance_of
from rcl_torch.estimators.head import RCLHead
from rcl_torch.estimators.model_error import model_error
from rcl_torch.estimators.rows import lay_out
from rcl_torch.estimators.spec import RCLSpec

_BLOCK = 2**20


@dataclass(frozen=True)
class Predictions:
    """Tensors with one row for each row of the estimate."""

    outcome_pred: Tensor
    propensity: Tensor
    treatment: Tensor
    outcome: Tensor
    weights: Tensor | None
    clusters: Tensor | None
    truth: Tensor | None

    def subset(self, rows: np.ndarray) -> "Predictions":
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

    def estimate(
        self, spec: RCLSpec | str, seed: int = 0, fitted: bool = True, with_weights: bool = False
    ) -> tuple[Estimate, list[str]]:
        """An estimator's result with whatever is not valid set to NaN, and its warnings.

        The covariance allows for the model's error if it was `fitted`; the influence does not.
        """
        estimator = (
            Baseline(spec, validate=False)
            if isinstance(spec, str)
            else RCLHead(**vars(spec), seed=seed, validate=bool(spec.r % 2 and self.counts.all()))
        )
        widen = fitted and isinstance(spec, RCLSpec) and not spec.published
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RCLWarning)
            estimate = self._in_blocks(estimator, widen, with_weights)
        broken = ~estimate.means.isfinite()
        # The published variant is direct regression plus a sliver: its spread ignores g's error.
        invalid = broken | (isinstance(spec, RCLSpec) and spec.published)
        invalid |= torch.from_numpy(self.counts < 2) | estimate.covariance.diagonal().isnan()
        estimate = replace(
            estimate,
            means=estimate.means.masked_fill(broken, torch.nan),
            covariance=estimate.covariance.masked_fill(invalid | invalid[:, None], torch.nan),
        )
        return estimate, [str(item.message) for item in caught if item.category is RCLWarning]

    def gap(self, first: Estimate, second: Estimate) -> Estimate:
        """The difference of two estimates from these rows, with its own covariance."""
        assert first.influence is not None and second.influence is not None
        covariance = covariance_of(first.influence - second.influence, self.clusters)
        return Estimate(first.means - second.means, covariance)

    def _in_blocks(self, estimator: Estimator, widen: bool, with_weights: bool) -> Estimate:
        """Arms meet only in the covariance, so a long table takes a few at a time, for memory."""
        count, n = self.outcome_pred.shape
        # The head's checks name arms by position, and its draws start afresh on every call.
        whole = estimator.validate or getattr(estimator, "spec", RCLSpec()).resamples
        step = n if whole else max(1, _BLOCK // count)
        means, other_variance = self.outcome.new_empty(2, n)
        influence = self.outcome.new_empty(count, n)
        weights = torch.empty_like(influence) if with_weights else None
        full = torch.empty_like(influence) if widen else influence
        for start in range(0, n, step):
            arms = slice(start, start + step)
            g, pi = self.outcome_pred[:, arms], self.propensity[:, arms]
            rows = lay_out(g, pi, self.treatment - start, self.outcome, self.weights)
            part = estimator.from_rows(rows)
            assert part.weights is not None and part.influence is not None
            means[arms], influence[:, arms] = part.means, part.influence
            if weights is not None:
                weights[:, arms] = part.weights
            other_variance[arms] = (part.covariance - covariance_of(part.influence)).diagonal()
            if widen:
                full[:, arms] = model_error(rows, part.weights).add_(part.influence)
            del rows, part
        covariance = covariance_of(full, self.clusters) + other_variance.diag()
        return Estimate(means, covariance, weights, influence)
