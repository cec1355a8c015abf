"""The effect on a ratio of two means, such as clicks per view, by the delta method."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.estimators.spec import RCLSpec


@dataclass(frozen=True)
class Ratio(Predictions):
    """Predictions whose estimates are θ = E Y(a) / E V(a), for each arm a.

    To first order, θ errs as the mean of the linearised outcome does:

        Z = θ + (Y − θ V) / E V(a)

    So any estimator's covariance of Z's means is that of θ (Deng, Knoblich and Lu 2018), with
    whatever it allows for weights, clusters and missing outcomes. `outcome` and `outcome_pred` hold
    Z once `linearised`, so that the checks and the bounds on confounding speak of the ratio too.

    Attributes:
        terms: Y and V, (N, 2).
        terms_pred: Their predictions under each arm, (N, n, 2).
    """

    terms: Tensor | None = None
    terms_pred: Tensor | None = None

    def estimate(
        self, spec: RCLSpec | str, seed: int = 0, fitted: bool = True, with_weights: bool = False
    ) -> tuple[Estimate, list[str]]:
        """The ratios, which are NaN where the denominator's mean is not above 0."""
        ratio, linear = self._linear(spec, seed)
        found, notes = linear.estimate(spec, seed, fitted, with_weights)
        lost = ratio.isnan()
        covariance = found.covariance.masked_fill(lost | lost[:, None], torch.nan)
        return replace(found, means=ratio, covariance=covariance), notes

    def linearised(self, spec: RCLSpec | str, seed: int) -> "Ratio":
        """These predictions, with Z at that estimator's θ as their outcome."""
        linear = self._linear(spec, seed)[1]
        return replace(self, outcome=linear.outcome, outcome_pred=linear.outcome_pred)

    def _linear(self, spec: RCLSpec | str, seed: int) -> tuple[Tensor, Predictions]:
        assert self.terms is not None and self.terms_pred is not None
        (y, v), (g_y, g_v) = self.terms.unbind(-1), self.terms_pred.unbind(-1)
        top, base = (
            self._plain(*own).estimate(spec, seed, False)[0].means for own in ((y, g_y), (v, g_v))
        )
        ratio = torch.where(base > 0, top / base, torch.nan)
        theta, gain, arm = (
            ratio.nan_to_num(0),
            (1 / base).where(ratio.isfinite(), 0),
            self.treatment,
        )
        z = (theta[arm] + (y - theta[arm] * v) * gain[arm]) * (self.seen_in >= 0)
        return ratio, self._plain(z, theta + (g_y - theta * g_v) * gain)

    def _plain(self, outcome: Tensor, outcome_pred: Tensor) -> Predictions:
        shared = {field.name: getattr(self, field.name) for field in fields(Predictions)}
        return replace(Predictions(**shared), outcome=outcome, outcome_pred=outcome_pred, kind=None)
