"""Out-of-fold predictions beside the rows they belong to: all that an estimator needs."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rcl_torch.errors import RCLWarning
from rcl_torch.estimators.balancing import balanced
from rcl_torch.estimators.base import Estimator
from rcl_torch.estimators.baselines import Baseline
from rcl_torch.estimators.counts import Counts, Events
from rcl_torch.estimators.estimands import Estimand, Population
from rcl_torch.estimators.estimate import Estimate, covariance_of, of_populations
from rcl_torch.estimators.head import RCLHead
from rcl_torch.estimators.model_error import model_error
from rcl_torch.estimators.rows import lay_out
from rcl_torch.estimators.spec import RCLSpec, has_interval, uses_outcome_model

_BLOCK = 2**20


@dataclass(frozen=True)
class Predictions:
    """Tensors with one row for each row of the estimate, and whom the estimate is for.

    Attributes:
        truth: The true potential outcomes, (N, n), for scoring alone.
        covariates: What balanced RCL, and any comparison within groups, balances, (N, p).
        groups: Labels within which the arms are compared, (N, K).
        observed: Which rows have an outcome, (N,). None if all do.
        response: The chance of that under each arm, (N, n).
        learnt: Whether the propensities are estimates.
        small_sample: Whether intervals allow for few rows, clusters and events.
        kind: The kind of outcome, if these rows are only a part of those that show it.
    """

    outcome_pred: Tensor
    propensity: Tensor
    treatment: Tensor
    outcome: Tensor
    weights: Tensor | None = None
    clusters: Tensor | None = None
    truth: Tensor | None = None
    covariates: Tensor | None = None
    groups: Tensor | None = None
    observed: Tensor | None = None
    response: Tensor | None = None
    estimand: Estimand = Estimand()  # noqa: RUF009 (it is frozen)
    learnt: bool = True
    small_sample: bool = True
    kind: Events | None = None

    def subset(self, rows: np.ndarray) -> "Predictions":
        """These positions alone."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        cut: dict[str, Any] = {k: v[rows] for k, v in fields.items() if isinstance(v, Tensor)}
        return replace(self, **cut, kind=self.events)

    @cached_property
    def events(self) -> Events:
        """The kind of outcome."""
        found = self.kind or Events.of(self.outcome, (self.seen_in >= 0) & (self.shares > 0))
        return found._replace(possible=bool(found.size > 0))

    @cached_property
    def seen_in(self) -> Tensor:
        """The arm in which each row's outcome is seen; −1 if it is missing."""
        return self.treatment if self.observed is None else self.treatment.where(self.observed, -1)

    @cached_property
    def chance(self) -> Tensor:
        """The chance of being in each arm and observed, which takes the place of π, (N, n)."""
        return self.propensity if self.response is None else self.propensity * self.response

    @cached_property
    def populations(self) -> list[Population]:
        """The estimand's weights on these rows."""
        if self.estimand == Estimand():
            return [Population()]
        member = torch.nn.functional.one_hot(self.treatment, self.propensity.shape[1]).T.double()
        found = self.estimand.populations(self.propensity.T, member, self.learnt)
        return found if self.observed is None else [part._replace(own=None) for part in found]

    @cached_property
    def shares(self) -> Tensor:
        """Each row's share of the sample weight."""
        mass = torch.ones_like(self.outcome) if self.weights is None else self.weights
        return mass / mass.sum()

    def shares_in(self, among: Population) -> Tensor:
        """Each row's share of a population: its sample weight times h."""
        mass = self.shares if among.h is None else self.shares * among.h[0]
        return mass / mass.sum()

    @cached_property
    def counts(self) -> np.ndarray:
        """Each arm's rows that have an outcome and can carry weight."""
        live, kept = (self.seen_in >= 0) & (self.shares > 0), self.populations[0].kept
        live = live if kept is None else live & (kept[0] > 0)
        return np.bincount(self.treatment[live].numpy(), minlength=self.outcome_pred.shape[1])

    @property
    def true_means(self) -> Estimate | None:
        """The true arm means of these rows, where they are known."""
        if self.truth is None:
            return None
        n = self.truth.shape[1]
        means = [self.shares_in(among) @ self.truth.double() for among in self.populations]
        parts = tuple(Estimate(part, part.new_zeros(n, n)) for part in means)
        return replace(parts[0], among=parts if len(parts) > 1 else ())

    def estimate(
        self, spec: RCLSpec | str, seed: int = 0, fitted: bool = True, with_weights: bool = False
    ) -> tuple[Estimate, list[str]]:
        """An estimator's result with whatever is not valid set to NaN, and its warnings.

        Unbalanced RCL's covariance allows for the model's error if that was `fitted`; the
        influence does not.
        """
        estimator = (
            Baseline(spec, validate=False)
            if isinstance(spec, str)
            else RCLHead(**vars(spec), seed=seed, validate=bool(spec.r % 2 and self.counts.all()))
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RCLWarning)
            keep = with_weights or len(self.populations) > 1
            parts = [
                self._among(estimator, spec, among, fitted, keep) for among in self.populations
            ]
        sizes = torch.bincount(self.treatment, self.shares, self.outcome_pred.shape[1])[1:]
        notes = [str(item.message) for item in caught if item.category is RCLWarning]
        found = of_populations(parts, sizes, self.clusters)
        if found.among:
            found = replace(found, counts=self._counts(self.own_weights(found)))
        return found, list(dict.fromkeys(notes))

    def own_weights(self, estimate: Estimate) -> Tensor:
        """Each row's W in the mean of its own arm, (N,)."""
        assert estimate.weights is not None
        return estimate.weights.gather(1, self.treatment[:, None])[:, 0]

    def _counts(self, own: Tensor) -> Counts | None:
        if not self.small_sample:
            return None
        weight, n = (self.shares * own).nan_to_num_(0), self.outcome_pred.shape[1]
        clusters = self.clusters
        most = None if clusters is None else min(int(clusters.max() - clusters.min()) + 1, len(own))
        return Counts.of(weight, self.treatment, self.outcome, n, clusters, self.events, most)

    def gap(self, first: Estimate, second: Estimate) -> Estimate:
        """The difference of two estimates from these rows, with its own covariance."""
        assert first.influence is not None and second.influence is not None
        covariance = covariance_of(first.influence - second.influence, self.clusters)
        among = tuple(map(self.gap, first.among, second.among))
        return Estimate(first.means - second.means, covariance, among=among)

    def _among(
        self,
        estimator: Estimator,
        spec: RCLSpec | str,
        among: Population,
        fitted: bool,
        with_weights: bool,
    ) -> Estimate:
        balance = isinstance(spec, RCLSpec) and spec.balance
        within = self.groups is not None and uses_outcome_model(spec) and has_interval(spec)
        widen = fitted and isinstance(spec, RCLSpec) and has_interval(spec) and not balance
        estimate, own = self._in_blocks(estimator, among, widen, with_weights or balance or within)
        if (balance or within) and estimate.means.isfinite().all():
            assert estimate.weights is not None
            start, estimate = estimate.weights, replace(estimate, influence=None)
            estimate = balanced(
                start,
                self.outcome_pred,
                self.seen_in,
                self.outcome,
                among,
                covariates=self.covariates,  # fitted without the levels, g has wrong slopes
                propensity=self.chance if balance else None,
                groups=self.groups,
                weights=self.weights,
                clusters=self.clusters,
            )
            own = self.own_weights(estimate)
        broken = ~estimate.means.isfinite()
        invalid = broken | (not has_interval(spec))
        invalid |= torch.from_numpy(self.counts < 2) | estimate.covariance.diagonal().isnan()
        return replace(
            estimate,
            means=estimate.means.masked_fill(broken, torch.nan),
            covariance=estimate.covariance.masked_fill(invalid | invalid[:, None], torch.nan),
            counts=self._counts(own),
        )

    def _in_blocks(
        self, estimator: Estimator, among: Population, widen: bool, with_weights: bool
    ) -> tuple[Estimate, Tensor]:
        """The estimate, and each row's W in its own arm.

        Arms meet only in the covariance, so a long table takes a few at a time, for memory.
        """
        count, n = self.outcome_pred.shape
        # The head's checks name arms by position, and its draws start afresh on every call.
        whole = estimator.validate or getattr(estimator, "spec", RCLSpec()).resamples
        step = n if whole else max(1, _BLOCK // count)
        means, other_variance = self.outcome.new_empty(2, n)
        influence = self.outcome.new_empty(count, n)
        weights = torch.empty_like(influence) if with_weights else None
        full = torch.empty_like(influence) if widen else influence
        own_weight = torch.zeros_like(self.outcome)
        for start in range(0, n, step):
            arms = slice(start, start + step)
            g, pi = self.outcome_pred[:, arms], self.chance[:, arms]
            rows = lay_out(g, pi, self.seen_in - start, self.outcome, self.weights)
            own = among if among.own is None else among._replace(own=among.own - start)
            part = estimator.from_rows(rows, among=own)
            assert part.weights is not None and part.influence is not None
            means[arms], influence[:, arms] = part.means, part.influence
            own_weight += part.weights.nan_to_num(0).sum(1)
            if weights is not None:
                weights[:, arms] = part.weights
            other_variance[arms] = (part.covariance - covariance_of(part.influence)).diagonal()
            if widen:
                full[:, arms] = model_error(rows, part.weights, among.h).add_(part.influence)
            del rows, part
        covariance = covariance_of(full, self.clusters) + other_variance.nan_to_num(0).diag()
        return Estimate(means, covariance, weights, influence), own_weight
