"""All that a check may look at."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.checks import arms as measure
from rcl_torch.checks.arms import Arm
from rcl_torch.checks.balance import balance_table
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.estimators.spec import RCLSpec
from rcl_torch.tables.design import Design

FALSE_GAP = 0.002
"""About how often a randomised trial may show a gap in overlap, in any arm, by chance."""


@dataclass(frozen=True)
class Evidence:
    """A study's rows, predictions and estimates. Measures that checks share are taken once.

    Attributes:
        rows: Positions in the design of the rows of `predictions`.
        chosen: The estimate that is reported, with its weights. `spec` made it.
        gap: Pooled less stratified RCL, and `pooled` the first of them.
        notes: What the chosen estimator itself warned of.
        smallest_arms: Each subgroup's rows in its smallest arm.
        ratios: Whether risk and odds ratios are reported.
    """

    design: Design
    rows: np.ndarray
    predictions: Predictions
    chosen: Estimate
    spec: RCLSpec | str
    known_propensity: bool = False
    pooled: Estimate | None = None
    gap: Estimate | None = None
    notes: list[str] = field(default_factory=list)
    smallest_arms: dict[object, int] = field(default_factory=dict)
    ratios: bool = False

    @cached_property
    def shares(self) -> np.ndarray:
        """Each row's share of the sample weight."""
        weights = self.predictions.weights
        mass = np.ones(len(self.rows)) if weights is None else weights.numpy()
        return mass / mass.sum()

    @cached_property
    def own_weights(self) -> np.ndarray:
        """Each row's weight in the estimate of its own arm, the sample weight included."""
        assert self.chosen.weights is not None
        own = self.chosen.weights.gather(1, self.predictions.treatment[:, None])[:, 0].numpy()
        with np.errstate(all="ignore"):  # a broken baseline's weights are infinite
            return np.where(self.shares > 0, self.shares * own, 0)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Standardised mean differences before and after the estimator's weights."""
        with np.errstate(all="ignore"):
            return balance_table(self.design, self.rows, self.shares, self.own_weights)

    @cached_property
    def arms(self) -> list[Arm]:
        """Each arm's overlap, weights and fit."""
        treatment = self.predictions.treatment.numpy()
        with np.errstate(all="ignore"):
            units = _independent_units(self.design, self.rows, treatment, self.shares)
            return [self._arm(i, own) for i, own in enumerate(units)]

    def _arm(self, i: int, units: float) -> Arm:
        predicted, weights, label = self.predictions, self.shares, self.design.arms[i]
        member = (predicted.treatment.numpy() == i) & (weights > 0)
        if not member.any():
            return Arm(label, rows=0)
        g, pi = predicted.outcome_pred[:, i].numpy(), predicted.propensity[:, i].numpy()
        r2, spread = measure.skill(predicted.outcome.numpy()[member], g[member], weights[member])
        return Arm(
            label,
            rows=int(member.sum()),
            effective_rows=measure.effective_rows(self.own_weights[member]),
            largest_weight=measure.largest_share(self.own_weights[member]),
            outcome_r2=r2,
            outcome_r2_noise=spread / math.sqrt(units),
            **_assignment(pi, member, weights, units, len(self.design.arms), self.known_propensity),
        )


def _independent_units(
    design: Design, rows: np.ndarray, treatment: np.ndarray, weights: np.ndarray
) -> list[float]:
    """Each arm's effective number of rows, or of clusters where whole clusters were assigned."""
    if design.sample.clusters is not None:
        clusters = design.sample.clusters[rows]
        assigned = np.zeros(clusters.max() + 1, dtype=np.int64)
        assigned[clusters] = treatment
        if (assigned[clusters] == treatment).all():
            treatment, weights = assigned, np.bincount(clusters, weights)
    return [measure.effective_rows(weights[treatment == i]) for i in range(len(design.arms))]


def _assignment(
    propensity: np.ndarray,
    member: np.ndarray,
    weights: np.ndarray,
    units: float,
    n_arms: int,
    known: bool,
) -> dict[str, Any]:
    """The fields of `Arm` that come from its propensities."""
    r2, _ = measure.skill(member, propensity, weights)
    ranking = measure.rank(propensity, member, weights)
    share = float(ranking.observed[-1])
    size, predicted, observed = calibration = measure.calibrate(ranking)
    variance = np.clip(predicted * (1 - predicted), 0, None) / (size * units / share)
    fields: dict[str, Any] = {
        "calibration": calibration,
        "share": share,
        "min_propensity": float(ranking.propensity[np.argmax(ranking.rows > 0)]),
        "propensity_r2": r2,
        "calibration_error": float(size @ np.abs(observed - predicted)),
        "calibration_noise": float(size @ np.sqrt(2 / math.pi * variance)),
    }
    if known:
        fields["weak_overlap"] = measure.share_at_most(ranking, measure.RARE * share)
        fields["no_overlap"] = measure.share_at_most(ranking, 0.0)
    else:
        rates = {"weak_overlap": measure.RARE, "no_overlap": measure.absent_rate(units)}
        for name, rate in rates.items():
            fields[name] = measure.observed_gap(ranking, rate, units, FALSE_GAP / n_arms)
    return fields
