"""What all estimators share: the call, the estimand, and inference from per-row scores."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from rcl_torch.errors import InputError
from rcl_torch.estimators.balancing import Balance
from rcl_torch.estimators.counts import Counts, Events
from rcl_torch.estimators.estimands import Estimand, Population
from rcl_torch.estimators.estimate import Estimate, covariance_of, of_populations
from rcl_torch.estimators.kernel import Kernel, Views
from rcl_torch.estimators.model_error import model_error
from rcl_torch.estimators.rows import Rows, can_read, check_labels, check_per_row, make_rows
from rcl_torch.estimators.spec import RCLSpec, has_interval, uses_outcome_model

_BLOCK = 2**20


class Estimator(nn.Module):
    """A choice of weights W on residuals: θ = mean(h·g + W·(Y − g)), for each arm.

    h is the estimand's weight on a row: 1 for the average effect.
    """

    def __init__(
        self, validate: bool = True, estimand: str = "ate", trim: float | None = None
    ) -> None:
        super().__init__()
        self.validate, self.estimand = validate, Estimand(estimand, trim)

    @property
    def choice(self) -> RCLSpec | str:
        """RCL's settings, or a baseline's name."""
        raise NotImplementedError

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
        features: Views | Kernel | None = None,
        groups: Tensor | None = None,
        observed: Tensor | None = None,
        response: Tensor | None = None,
        learnt_propensity: bool = False,
        model_error: bool = False,
    ) -> Estimate:
        """Estimate each arm's mean. Leading dimensions are independent problems.

        Args:
            outcome_pred: The predicted outcome under each arm, (..., N, n).
            propensity: The probability of each arm, (..., N, n); or of arm 1 of two, (..., N).
            treatment: The arm that each row got, 0 … n − 1, (..., N).
            outcome: The observed outcome, (..., N).
            weights: Sample weights, (..., N). Their scale does not matter.
            clusters: Integer labels, (..., N). Rows with the same label may be dependent.
            covariates: Columns for `RCLHead(balance=True)` to balance, (..., N, p), in any units.
            features: Views of the rows to balance with a kernel, whatever `balance` says: a tensor
                (..., N, width), such as pixels or embeddings, or a list or dict of them. They may
                be sparse. A network that made them must not have been trained on these rows.
            groups: Integer labels, (..., N, K). The arms are compared within each column's levels.
            observed: Which rows have an outcome, (..., N). The others' may be NaN.
            response: The chance of having one under each arm, (..., N, n).
            learnt_propensity: Whether π is an estimate, which the overlap estimand corrects for.
            model_error: Let unbalanced RCL's covariance allow for g having been fitted.

        Returns:
            The means, (..., n), with their covariance, weights and intervals.
        """
        if observed is not None:
            check_per_row("observed", observed, outcome_pred)
            outcome = outcome.where(observed, 0)
        rows = make_rows(outcome_pred, propensity, treatment, outcome, weights, self.validate)
        check_labels("clusters", clusters, outcome_pred)
        populations = self.estimand.populations(rows.propensity, rows.member, learnt_propensity)
        sizes, arm = rows.mean(rows.member)[..., 1:, 0], treatment.long()
        if observed is not None:  # the chance of being in an arm and observed takes π's place
            chance = rows.propensity if response is None else rows.propensity * response.mT
            rows = replace(rows, member=rows.member * observed.unsqueeze(-2), propensity=chance)
            populations = [among._replace(own=None) for among in populations]
        if self.validate:
            _refuse_empty(rows, populations[0])
        balance = self._balance(rows, clusters, covariates, features, groups)
        widen = model_error and isinstance(self.choice, RCLSpec) and not balance

        y, n = rows.outcome[..., 0, :], rows.member.shape[-2]
        share = (rows.weighted(torch.ones_like(rows.outcome)) / rows.total)[..., 0, :]
        arm, events = arm.clamp(0, n - 1), Events.of(y, share * rows.member.sum(-2) > 0)

        def counted(estimate: Estimate) -> Estimate:
            assert estimate.weights is not None
            own = (share * estimate.weights.gather(-1, arm.unsqueeze(-1))[..., 0]).nan_to_num(0)
            return replace(estimate, counts=Counts.of(own, arm, y, n, clusters, events))

        parts = [
            counted(self._balanced(rows, among, clusters, balance, widen)) for among in populations
        ]
        return parts[0] if len(parts) == 1 else counted(of_populations(parts, sizes, clusters))

    def from_rows(
        self,
        rows: Rows,
        clusters: Tensor | None = None,
        among: Population = Population(),  # noqa: B008
    ) -> Estimate:
        """The estimate for inputs that are laid out already, before any balancing."""
        empty = rows.mean(rows.member, among.kept).squeeze(-1) == 0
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

    def _balance(
        self, rows: Rows, clusters: Tensor | None, covariates: Any, features: Any, groups: Any
    ) -> Balance | None:
        """What this estimator balances of what it was given, if anything."""
        if features is not None and not isinstance(self.choice, RCLSpec):
            raise InputError("features are for an RCLHead. Use one, or omit them.")
        trends = getattr(self.choice, "balance", False)
        if not (uses_outcome_model(self.choice) and has_interval(self.choice)):
            groups = None
        if trends or features is not None or groups is not None:
            return Balance.of(rows, clusters, trends, covariates, features, groups)
        if covariates is not None:
            raise InputError("covariates are for RCLHead(balance=True). Set that, or omit them.")
        return None

    def _balanced(
        self,
        rows: Rows,
        among: Population,
        clusters: Tensor | None,
        balance: Balance | None,
        widen: bool,
    ) -> Estimate:
        """The estimate in one population."""
        estimate = self._in_blocks(rows, among, clusters, widen and has_interval(self.choice))
        if balance is None:
            return estimate
        estimate = replace(estimate, influence=None)
        return balance.applied(estimate, rows, among, clusters)

    def _in_blocks(
        self, rows: Rows, among: Population, clusters: Tensor | None, widen: bool
    ) -> Estimate:
        """Arms meet only in the covariance, so a long table takes a few at a time, for memory.

        With `widen` the covariance allows for the outcome model's error; the influence does not.
        """
        n, count = rows.member.shape[-2:]
        # The head's checks name arms by position, and its draws start afresh on every call.
        whole = self.validate or getattr(self.choice, "resamples", None)
        step = n if whole else max(1, _BLOCK // count)
        if step >= n and not widen:
            return self.from_rows(rows, clusters, among)
        means, other = (rows.member.new_empty(rows.member.shape[:-1]) for _ in range(2))
        weights, influence = (torch.empty_like(rows.member).mT for _ in range(2))
        full = torch.empty_like(influence) if widen else influence
        for start in range(0, n, step):
            arms, own = slice(start, start + step), among.own
            some = rows.of_arms(arms)
            part = self.from_rows(
                some, None, among._replace(own=None if own is None else own - start)
            )
            assert part.weights is not None and part.influence is not None
            means[..., arms], weights[..., arms] = part.means, part.weights
            influence[..., arms] = part.influence
            other[..., arms] = (part.covariance - covariance_of(part.influence)).diagonal(0, -2, -1)
            if widen:
                full[..., arms] = model_error(some, part.weights, among.h).add_(part.influence)
            del part
        covariance = covariance_of(full, clusters) + other.diag_embed()
        return Estimate(means, covariance, weights, influence)


def _refuse_empty(rows: Rows, among: Population) -> None:
    empty = rows.mean(rows.member, among.kept).squeeze(-1) == 0
    if can_read(empty) and empty.any():
        lower = "Lower trim" if among.kept is not None else "Pass more rows"
        raise InputError(
            f"Arm {int(empty.nonzero()[0, -1])} has no rows, or none with a positive weight, "
            f"so its mean cannot be estimated. {lower}, or drop that arm's columns."
        )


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
