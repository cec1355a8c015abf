"""What all estimators share: the call, the estimand, and inference from per-row scores."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from rcl_torch.errors import InputError
from rcl_torch.estimators.counts import Counts, Events
from rcl_torch.estimators.estimands import Estimand, Population
from rcl_torch.estimators.estimate import Estimate, covariance_of, of_populations
from rcl_torch.estimators.rows import Rows, can_read, check_per_row, make_rows


class Estimator(nn.Module):
    """A choice of weights W on residuals: θ = mean(h·g + W·(Y − g)), for each arm.

    h is the estimand's weight on a row: 1 for the average effect.
    """

    def __init__(
        self, validate: bool = True, estimand: str = "ate", trim: float | None = None
    ) -> None:
        super().__init__()
        self.validate, self.estimand = validate, Estimand(estimand, trim)

    def forward(
        self,
        outcome_pred: Tensor,
        propensity: Tensor,
        treatment: Tensor,
        outcome: Tensor,
        *,
        weights: Tensor | None = None,
        clusters: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> Estimate:
        """Estimate each arm's mean. Leading dimensions are independent problems.

        Args:
            outcome_pred: The predicted outcome under each arm, (..., N, n).
            propensity: The probability of each arm, (..., N, n); or of arm 1 of two, (..., N).
            treatment: The arm that each row got, 0 … n − 1, (..., N).
            outcome: The observed outcome, (..., N).
            weights: Sample weights, (..., N). Their scale does not matter.
            clusters: Integer labels, (..., N). Rows with the same label may be dependent.
            covariates: Columns for `RCLHead(balance=True)` to balance, (N, p), in any units.
        """
        rows = make_rows(outcome_pred, propensity, treatment, outcome, weights, self.validate)
        if clusters is not None:
            check_per_row("clusters", clusters, outcome_pred)
            if clusters.is_floating_point():
                raise InputError("clusters must hold integer labels. Pass clusters.long().")
        parts = [
            self._finish(self.from_rows(rows, clusters, among), rows, among, clusters, covariates)
            for among in self.estimand.populations(rows.propensity, rows.member, learnt=False)
        ]
        y, n = rows.outcome[..., 0, :], rows.member.shape[-2]
        share = (rows.weighted(torch.ones_like(rows.outcome)) / rows.total)[..., 0, :]
        arm, events = treatment.long().clamp(0, n - 1), Events.of(y, share > 0)

        def counted(estimate: Estimate) -> Estimate:
            assert estimate.weights is not None
            own = share * estimate.weights.gather(-1, arm.unsqueeze(-1))[..., 0]
            return replace(estimate, counts=Counts.of(own, arm, y, n, clusters, events))

        parts = [counted(part) for part in parts]
        if len(parts) == 1:
            return parts[0]
        return counted(of_populations(parts, rows.mean(rows.member)[..., 1:, 0], clusters))

    def from_rows(
        self,
        rows: Rows,
        clusters: Tensor | None = None,
        among: Population = Population(),  # noqa: B008
    ) -> Estimate:
        """The estimate for inputs that are laid out already, before any balancing."""
        empty = rows.mean(rows.member, among.kept).squeeze(-1) == 0
        if self.validate and can_read(empty) and empty.any():
            lower = "Lower trim" if among.kept is not None else "Pass more rows"
            raise InputError(
                f"Arm {int(empty.nonzero()[0, -1])} has no rows, or none with a positive weight, "
                f"so its mean cannot be estimated. {lower}, or drop that arm's columns."
            )
        if among.h is None:
            estimate = self._estimate(rows, clusters)
        else:
            size = rows.mean(among.h)[..., :1, :]
            assert among.tilt is not None
            weights, scores = self._tilted(rows, among.h / size, among.tilt / size)
            estimate = _among(rows, among.h / size, weights, scores, among.own, clusters)
        either = empty.unsqueeze(-1) | empty.unsqueeze(-2)
        return replace(
            estimate,
            means=estimate.means.masked_fill(empty, torch.nan),
            covariance=estimate.covariance.masked_fill(either, torch.nan),
        )

    def _estimate(self, rows: Rows, clusters: Tensor | None) -> Estimate:
        """The estimate over all rows."""
        raise NotImplementedError

    def _tilted(self, rows: Rows, h: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
        """W for the population `tilt`, and each row's score, whose mean is θ; both (..., n, N)."""
        raise NotImplementedError

    def _finish(
        self,
        estimate: Estimate,
        rows: Rows,
        among: Population,
        clusters: Tensor | None,
        covariates: Tensor | None,
    ) -> Estimate:
        if covariates is not None:
            raise InputError("covariates are for RCLHead(balance=True). Set that, or omit them.")
        return estimate


def from_scores(
    rows: Rows, scores: Tensor, weights: Tensor, clusters: Tensor | None, h: Tensor | None = None
) -> Estimate:
    """The estimate θ = mean(scores), whose influence function is scores − h θ."""
    means = rows.mean(scores)
    centred = scores - (means if h is None else h * means)
    influence = rows.weighted(centred).mul_(1 / rows.total).mT
    return Estimate(means.squeeze(-1), covariance_of(influence, clusters), weights.mT, influence)


def _among(
    rows: Rows, h: Tensor, weights: Tensor, scores: Tensor, own: int | None, clusters: Tensor | None
) -> Estimate:
    if own is not None:
        plain = (torch.arange(scores.shape[-2], device=h.device) == own).unsqueeze(-1)
        weights, scores = (
            torch.where(plain, h, weights),
            torch.where(plain, h * rows.outcome, scores),
        )
    return from_scores(rows, scores, weights, clusters, h)
