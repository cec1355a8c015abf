"""Out-of-fold predictions beside the rows they belong to: all that an estimator needs."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rcl_torch.errors import RCLWarning
from rcl_torch.estimators.baselines import Baseline
from rcl_torch.estimators.counts import Events
from rcl_torch.estimators.estimands import Estimand, Population
from rcl_torch.estimators.estimate import Estimate, covariance_of
from rcl_torch.estimators.head import RCLHead
from rcl_torch.estimators.kernel import Kernel
from rcl_torch.estimators.spec import RCLSpec, has_interval, uses_outcome_model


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
        kernel: Of the inputs, which balanced RCL balances too.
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
    kernel: Kernel | None = None

    def subset(self, rows: np.ndarray) -> "Predictions":
        """These positions alone."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        cut: dict[str, Any] = {
            k: v[rows] for k, v in fields.items() if isinstance(v, Tensor | Kernel)
        }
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
        options: dict[str, Any] = {"estimand": self.estimand.name, "trim": self.estimand.trim}
        estimator = (
            Baseline(spec, validate=False, **options)
            if isinstance(spec, str)
            else RCLHead(
                **vars(spec), seed=seed, validate=bool(spec.r % 2 and self.counts.all()), **options
            )
        )
        balance = isinstance(spec, RCLSpec) and spec.balance
        within = self.groups is not None and uses_outcome_model(spec) and has_interval(spec)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RCLWarning)
            found = estimator(
                self.outcome_pred,
                self.propensity,
                self.treatment,
                self.outcome,
                weights=self.weights,
                clusters=self.clusters,
                # Within groups too: fitted without their levels, g has the wrong slopes.
                covariates=self.covariates if balance or within else None,
                features=self.kernel if balance else None,
                groups=self.groups,
                observed=self.observed,
                response=self.response,
                learnt_propensity=self.learnt,
                model_error=fitted,
            )
        notes = [str(item.message) for item in caught if item.category is RCLWarning]
        found = self._valid(found, has_interval(spec))
        keep = with_weights or balance or within or found.among
        return found if keep else replace(found, weights=None), list(dict.fromkeys(notes))

    def own_weights(self, estimate: Estimate) -> Tensor:
        """Each row's W in the mean of its own arm, (N,)."""
        assert estimate.weights is not None
        return estimate.weights.gather(1, self.treatment[:, None])[:, 0]

    def gap(self, first: Estimate, second: Estimate) -> Estimate:
        """The difference of two estimates from these rows, with its own covariance."""
        assert first.influence is not None and second.influence is not None
        covariance = covariance_of(first.influence - second.influence, self.clusters)
        among = tuple(map(self.gap, first.among, second.among))
        return Estimate(first.means - second.means, covariance, among=among)

    def _valid(self, estimate: Estimate, interval: bool) -> Estimate:
        broken = ~estimate.means.isfinite()
        invalid = broken | (not interval) | torch.from_numpy(self.counts < 2)
        invalid |= estimate.covariance.diagonal().isnan()
        counts = estimate.counts if self.small_sample else None
        return replace(
            estimate,
            means=estimate.means.masked_fill(broken, torch.nan),
            covariance=estimate.covariance.masked_fill(invalid | invalid[:, None], torch.nan),
            counts=counts and replace(counts, events=self.events),
            among=tuple(self._valid(part, interval) for part in estimate.among),
        )
