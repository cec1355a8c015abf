"""All that a check may look at."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rcl_torch.checks import arms as measure
from rcl_torch.checks.arms import Arm
from rcl_torch.checks.balance import balance_table
from rcl_torch.checks.hints import Hints
from rcl_torch.estimators.estimands import Estimand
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
        placebo: The effects on the outcomes that the treatment cannot affect.
        from_balanced: The chosen estimate less balanced RCL's, unless it is balanced itself.
        path: The effects as the inputs are balanced harder.
    """

    design: Design
    rows: np.ndarray
    predictions: Predictions
    chosen: Estimate
    spec: RCLSpec | str
    _: KW_ONLY
    known_propensity: bool = False
    pooled: Estimate | None = None
    gap: Estimate | None = None
    notes: list[str] = field(default_factory=list)
    smallest_arms: dict[object, int] = field(default_factory=dict)
    ratios: bool = False
    placebo: pd.DataFrame | None = None
    from_balanced: Estimate | None = None
    path: pd.DataFrame | None = None

    @property
    def shares(self) -> np.ndarray:
        """Each row's share of the sample weight."""
        return self.predictions.shares.numpy()

    @property
    def parts(self) -> tuple[Estimate, ...]:
        """The chosen estimate in each of the estimand's populations."""
        return self.chosen.among or (self.chosen,)

    def own_weights(self, estimate: Estimate) -> np.ndarray:
        """Each row's weight in the estimate of its own arm, the sample weight included."""
        assert estimate.weights is not None
        own = estimate.weights.gather(1, self.predictions.treatment[:, None])[:, 0].numpy()
        with np.errstate(all="ignore"):  # a broken baseline's weights are infinite
            return np.where(self.shares > 0, self.shares * own, 0)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Standardised mean differences before and after the estimator's weights."""
        with np.errstate(all="ignore"):
            weights = map(self.own_weights, self.parts)
            tables = [balance_table(self.design, self.rows, self.shares, w) for w in weights]
        if len(tables) == 1:
            return tables[0]
        pairs = zip(self.design.arms[1:], tables, strict=True)
        return pd.concat([table[table["arm"] == arm] for arm, table in pairs], ignore_index=True)

    @cached_property
    def hints(self) -> Hints:
        """Which covariates may have been measured after the treatment."""
        return Hints.of(self.design)

    @cached_property
    def units(self) -> list[float]:
        """Each arm's effective number of independent units."""
        treatment = self.predictions.treatment.numpy()
        with np.errstate(all="ignore"):
            return _independent_units(self.design, self.rows, treatment, self.shares)

    @cached_property
    def arms(self) -> list[Arm]:
        """Each arm's overlap, weights and fit."""
        own = self.own_weights(self.chosen)
        with np.errstate(all="ignore"):
            return [self._arm(i, own) for i in range(len(self.design.arms))]

    def gaps(self, i: int, estimand: Estimand) -> tuple[float, float]:
        """The shares of the estimand's population in which arm i is rare, and all but absent."""
        predicted = replace(self.predictions, estimand=estimand, observed=None, learnt=False)
        pi, member = predicted.propensity[:, i].numpy(), predicted.treatment.numpy() == i
        populations, found = predicted.populations, [(0.0, 0.0)]
        for among in populations if len(populations) == 1 or i == 0 else []:
            if among.own == i:
                continue
            kept = member if among.kept is None else member & (among.kept[0].numpy() > 0)
            if not self.shares @ kept > 0:
                return 1.0, 1.0
            ratio = pi
            if among.tilt is not None:  # how common the arm is beside the population
                tilt = among.tilt[0].numpy()
                ratio = np.where(
                    tilt > 0, pi * (self.shares @ tilt) / np.maximum(tilt, 1e-300), 1e300
                )
            ranking = measure.rank(ratio, kept, self.shares, predicted.shares_in(among).numpy())
            found.append(self._gaps(ranking, self.units[i]))
        weak, absent = np.max(found, 0)
        return float(weak), float(absent)

    def _gaps(self, ranking: measure.Ranking, units: float) -> tuple[float, float]:
        if self.known_propensity:
            rare = measure.RARE * ranking.observed[-1]
            return measure.share_at_most(ranking, rare), measure.share_at_most(ranking, 0.0)
        chance = FALSE_GAP / len(self.design.arms)
        rates = measure.RARE, measure.absent_rate(units)
        weak, absent = (measure.observed_gap(ranking, rate, units, chance) for rate in rates)
        return weak, absent

    def _arm(self, i: int, own: np.ndarray) -> Arm:
        predicted, weights, units = self.predictions, self.shares, self.units[i]
        member = (predicted.treatment.numpy() == i) & (weights > 0)
        if not member.any():
            return Arm(self.design.arms[i], rows=0)
        seen = member & (predicted.seen_in.numpy() == i)
        g, pi = predicted.outcome_pred[:, i].numpy(), predicted.propensity[:, i].numpy()
        r2, spread = measure.skill(predicted.outcome.numpy()[seen], g[seen], weights[seen])
        ranking, estimand = measure.rank(pi, member, weights), predicted.estimand
        share = float(ranking.observed[-1])
        size, expected, found = calibration = measure.calibrate(ranking)
        variance = np.clip(expected * (1 - expected), 0, None) / (size * units / share)
        gaps = self._gaps(ranking, units) if estimand == Estimand() else self.gaps(i, estimand)
        return Arm(
            self.design.arms[i],
            rows=int(seen.sum()),
            share=share,
            weak_overlap=gaps[0],
            no_overlap=gaps[1],
            min_propensity=float(ranking.propensity[np.argmax(ranking.rows > 0)]),
            effective_rows=measure.effective_rows(own[seen]),
            largest_weight=measure.largest_share(own[seen]),
            outcome_r2=r2,
            outcome_r2_noise=spread / math.sqrt(units),
            propensity_r2=measure.skill(member, pi, weights)[0],
            calibration=calibration,
            calibration_error=float(size @ np.abs(found - expected)),
            calibration_noise=float(size @ np.sqrt(2 / math.pi * variance)),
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
