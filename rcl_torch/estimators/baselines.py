"""The estimators that RCL is compared with."""

from dataclasses import replace

import torch
from torch import Tensor

from rcl_torch.errors import unknown
from rcl_torch.estimators.base import Estimator, from_scores
from rcl_torch.estimators.estimands import Population
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.rows import Rows
from rcl_torch.estimators.spec import BASELINES

TRIM = 0.01


class Baseline(Estimator):
    """θ = mean(g + W·(Y − g)), called like `RCLHead`.

    | name | g | W |
    |---|---|---|
    | unadjusted | the arm's mean outcome | I / mean(I) |
    | dr (direct regression, not "doubly robust") | the prediction | 0 |
    | ipw | 0 | I / π |
    | ipw_normalised | the weighted mean outcome | I / π, scaled to a mean of 1 |
    | aipw, dml | the prediction | I / π |
    | dml_trim | the prediction | I / clip(π, 0.01, 0.99) |

    A row with π = 0 for its own arm makes that arm's mean infinite or NaN under ipw, aipw and
    dml. The covariance of dr is NaN, as the spread of g ignores the model's error. For another
    `estimand` than the average effect, W is multiplied by its tilt.
    """

    def __init__(
        self, name: str, *, validate: bool = True, estimand: str = "ate", trim: float | None = None
    ) -> None:
        if name not in BASELINES:
            raise unknown("baseline", name, BASELINES)
        super().__init__(validate, estimand, trim)
        self.name = name

    @property
    def choice(self) -> str:
        return self.name

    def extra_repr(self) -> str:
        return repr(self.name)

    def from_rows(
        self,
        rows: Rows,
        clusters: Tensor | None = None,
        among: Population = Population(),  # noqa: B008
    ) -> Estimate:
        if self.name == "unadjusted":  # it knows of no population but the rows that are kept
            among = Population(among.kept, among.kept, kept=among.kept)
        estimate = super().from_rows(rows, clusters, among)
        if self.name == "dr":
            return replace(estimate, covariance=torch.full_like(estimate.covariance, torch.nan))
        return estimate

    def _estimate(self, rows: Rows, clusters: Tensor | None) -> Estimate:
        weights, scores = self._tilted(rows, 1.0, 1.0)
        return from_scores(rows, scores, weights, clusters)

    def _tilted(self, rows: Rows, h: Tensor | float, tilt: Tensor | float) -> tuple[Tensor, Tensor]:
        g, pi, weights = rows.prediction, rows.propensity, rows.member * tilt
        if self.name == "dr":
            return torch.zeros_like(g), h * g
        if self.name == "dml_trim":
            pi = pi.clamp(TRIM, 1 - TRIM)
        if self.name != "unadjusted":
            weights = weights / torch.where(rows.weighted(weights) > 0, pi, 1)
        if self.name in ("unadjusted", "ipw_normalised"):
            weights = weights / rows.mean(weights)
            g = rows.mean(weights * rows.outcome)
        elif self.name == "ipw":
            g = torch.zeros_like(g)
        return weights, h * g + weights * (rows.outcome - g)
