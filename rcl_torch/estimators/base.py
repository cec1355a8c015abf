"""What all estimators share: the call, and inference from per-row scores."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from rcl_torch.errors import InputError
from rcl_torch.estimators.estimate import Estimate, covariance_of
from rcl_torch.estimators.rows import Rows, can_read, check_per_row, make_rows


class Estimator(nn.Module):
    """A choice of weights W on residuals: θ = mean(g + W·(Y − g)), for each arm."""

    def __init__(self, validate: bool = True) -> None:
        super().__init__()
        self.validate = validate

    def forward(
        self,
        outcome_pred: Tensor,
        propensity: Tensor,
        treatment: Tensor,
        outcome: Tensor,
        *,
        weights: Tensor | None = None,
        clusters: Tensor | None = None,
    ) -> Estimate:
        """Estimate each arm's mean. Leading dimensions are independent problems.

        Args:
            outcome_pred: The predicted outcome under each arm, (..., N, n).
            propensity: The probability of each arm, (..., N, n); or of arm 1 of two, (..., N).
            treatment: The arm that each row got, 0 … n − 1, (..., N).
            outcome: The observed outcome, (..., N).
            weights: Sample weights, (..., N). Their scale does not matter.
            clusters: Integer labels, (..., N). Rows with the same label may be dependent.
        """
        rows = make_rows(outcome_pred, propensity, treatment, outcome, weights, self.validate)
        if clusters is not None:
            check_per_row("clusters", clusters, outcome_pred)
            if clusters.is_floating_point():
                raise InputError("clusters must hold integer labels. Pass clusters.long().")
        return self.from_rows(rows, clusters)

    def from_rows(self, rows: Rows, clusters: Tensor | None = None) -> Estimate:
        """The estimate for inputs that are laid out already."""
        empty = rows.mean(rows.member).squeeze(-1) == 0
        if self.validate and can_read(empty) and empty.any():
            raise InputError(
                f"Arm {int(empty.nonzero()[0, -1])} has no rows, or none with a positive weight, "
                "so its mean cannot be estimated. Pass more rows, or drop that arm's columns."
            )
        estimate = self._estimate(rows, clusters)
        either = empty.unsqueeze(-1) | empty.unsqueeze(-2)
        return replace(
            estimate,
            means=estimate.means.masked_fill(empty, torch.nan),
            covariance=estimate.covariance.masked_fill(either, torch.nan),
        )

    def _estimate(self, rows: Rows, clusters: Tensor | None) -> Estimate:
        raise NotImplementedError


def from_scores(rows: Rows, scores: Tensor, weights: Tensor, clusters: Tensor | None) -> Estimate:
    """The estimate whose influence function is `scores` less their mean, which is θ."""
    means = rows.mean(scores)
    influence = rows.weighted(scores - means).mul_(1 / rows.total).mT
    return Estimate(means.squeeze(-1), covariance_of(influence, clusters), weights.mT, influence)
