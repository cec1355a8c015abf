"""The estimators that RCL is compared with."""

from dataclasses import replace

import torch
from torch import Tensor

from rcl_torch.errors import unknown
from rcl_torch.estimators.base import Estimator, from_scores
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
    | aipw, dml | the prediction | I / π |
    | dml_trim | the prediction | I / clip(π, 0.01, 0.99) |

    A row with π = 0 for its own arm makes that arm's mean infinite or NaN under ipw, aipw and
    dml. The covariance of dr is NaN, as the spread of g ignores the model's error.
    """

    def __init__(self, name: str, *, validate: bool = True) -> None:
        if name not in BASELINES:
            raise unknown("baseline", name, BASELINES)
        super().__init__(validate)
        self.name = name

    def extra_repr(self) -> str:
        return repr(self.name)

    def _estimate(self, rows: Rows, clusters: Tensor | None) -> Estimate:
        g, pi = rows.prediction, rows.propensity
        if self.name == "unadjusted":
            pi = rows.mean(rows.member)
            g = rows.mean(rows.member * rows.outcome) / pi
        elif self.name == "ipw":
            g = torch.zeros_like(g)
        elif self.name == "dml_trim":
            pi = pi.clamp(TRIM, 1 - TRIM)
        elif self.name == "dr":
            direct = from_scores(rows, g, torch.zeros_like(g), clusters)
            return replace(direct, covariance=torch.full_like(direct.covariance, torch.nan))
        weights = rows.member / torch.where(rows.weighted(rows.member) > 0, pi, 1)
        return from_scores(rows, g + weights * (rows.outcome - g), weights, clusters)
