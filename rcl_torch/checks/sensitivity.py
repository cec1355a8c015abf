"""How far a confounder that is not among the covariates could move an effect.

Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis bound the bias by

    √(cf_y · cf_d / (1 − cf_d)) · √(σ² ν²)

σ² is the mean squared residual, and ν² the mean square of the effect's Riesz representer
α = tilt · (I_a / π_a − I_b / π_b). That belongs to the estimand, whichever estimator is used.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq

from rcl_torch.checks.levels import cluster_totals, within_levels
from rcl_torch.estimators.estimands import Estimand
from rcl_torch.estimators.estimate import Estimate, critical_value
from rcl_torch.estimators.predictions import Predictions

LEAST_CHANCE = 0.01
"""Learnt propensities are clipped here, or at a tenth of the arm's share if that is less."""

STRONGEST = 0.9999


def strength(cf_y: Any, cf_d: Any) -> Any:
    """The bound on the bias, in units of √(σ² ν²)."""
    return np.sqrt(cf_y * cf_d / (1 - cf_d))


def e_value(ratio: float) -> float:
    """The least risk ratio, with both arm and outcome, that explains away this risk ratio.

    >>> round(e_value(2), 3), round(e_value(0.5), 3), e_value(1)
    (3.414, 3.414, 1.0)
    """
    ratio = max(ratio, 1 / ratio) if ratio else math.inf
    return ratio + math.sqrt(ratio * (ratio - 1))


@dataclass(frozen=True)
class Exposure:
    """One effect's exposure to hidden confounding.

    Attributes:
        variance: Of `scale`, and `covariance` that of `scale` with the estimate.
    """

    sigma2: float
    nu2: float
    variance: float = 0.0
    covariance: float = 0.0

    @property
    def scale(self) -> float:
        """√(σ² ν²), in the outcome's units."""
        return math.sqrt(self.sigma2 * self.nu2)

    def bounds(self, estimate: float, cf_y: float, cf_d: float) -> tuple[float, float]:
        """The least and the most that the effect could be."""
        bias = float(strength(cf_y, cf_d)) * self.scale
        return estimate - bias, estimate + bias

    def interval(self, effect: Any, cf_y: float, cf_d: float, level: float) -> tuple[float, float]:
        """The bounds with their sampling error. Without confounding, the `effect`'s interval."""
        s, z = float(strength(cf_y, cf_d)), critical_value(level)

        def margin(end: float, sign: int) -> float:
            added = s * s * self.variance + 2 * sign * s * self.covariance
            return float(np.sqrt(np.maximum((end - effect.estimate) ** 2 + z * z * added, 0)))

        low, high = self.bounds(effect.estimate, cf_y, cf_d)
        return low - margin(effect.ci_low, -1), high + margin(effect.ci_high, 1)

    def robustness(self, effect: Any, level: float) -> tuple[float, float]:
        """The cf_y = cf_d at which the bounds reach zero, and at which their interval does."""
        side = int(effect.estimate < 0)

        def root(ends: Any) -> float:
            def clearance(share: float) -> float:
                return float(ends(share)[side] * (1 - 2 * side))

            if not clearance(0) > 0:
                return math.nan if math.isnan(clearance(0)) else 0.0
            return 1.0 if clearance(STRONGEST) > 0 else brentq(clearance, 0, STRONGEST)

        return (
            root(lambda share: self.bounds(effect.estimate, share, share)),
            root(lambda share: self.interval(effect, share, share, level)),
        )


def exposures(rows: Predictions, chosen: Estimate) -> list[Exposure]:
    """The exposure of each arm's effect against the control. `chosen` holds its weights."""
    n, share = rows.propensity.shape[1], rows.shares
    least = (share @ rows.chance / 10).clamp(1e-12, LEAST_CHANCE if rows.learnt else 1e-6)
    propensity = rows.propensity.maximum(least)
    propensity = propensity.minimum(1 - least.sum() + least)
    chance = propensity if rows.response is None else (propensity * rows.response).maximum(least)
    kept = rows.populations[0].kept
    inside = np.ones(len(share)) if kept is None else kept[0].numpy()
    targets = [(inside, inside)]
    if rows.estimand.name != "ate":
        member = (rows.treatment == torch.arange(n, device=share.device)[:, None]).double()
        found = Estimand(rows.estimand.name).populations(propensity.T, member, learnt=False)
        targets = [
            (h[0].numpy() * inside, tilt[0].numpy() * inside)
            for h, tilt, *_ in found
            if h is not None and tilt is not None
        ]
    parts = chosen.among or (chosen,)
    with np.errstate(all="ignore"):  # an arm without rows has no exposure
        return [
            _exposure(
                rows, parts[i % len(parts)], i + 1, chance, *targets[i % len(targets)], inside
            )
            for i in range(n - 1)
        ]


def _exposure(
    rows: Predictions,
    estimate: Estimate,
    arm: int,
    chance: torch.Tensor,
    h: np.ndarray,
    tilt: np.ndarray,
    inside: np.ndarray,
) -> Exposure:
    assert estimate.weights is not None and estimate.influence is not None
    share, g, seen = rows.shares.numpy(), rows.outcome_pred.numpy(), rows.seen_in.numpy()
    treated, control = (seen == arm) * inside, (seen == 0) * inside
    used = treated + control
    residual = (rows.outcome.numpy() - np.where(treated, g[:, arm], g[:, 0])) * used
    squares = _unexplained(residual, share * used, rows) * used

    h, tilt = h / (share @ h), tilt / (share @ h)
    up, down = tilt / chance[:, arm].numpy(), tilt / chance[:, 0].numpy()
    plug_in = h * (up + down)
    # The debiased ν² errs downwards, by the square of α's error, so it is kept above a floor:
    # half the plug-in value, and what a trial with arms of these sizes would have.
    trial = np.full_like(share, 1 / (share @ treated) + 1 / (share @ control))
    scores = [2 * plug_in - treated * up**2 - control * down**2, plug_in / 2, trial]
    if rows.groups is not None:  # the propensities know nothing of the levels; the weights do
        scores.append(estimate.weights[:, [0, arm]].square().sum(1).nan_to_num(0, 0, 0).numpy())
    nu = max(scores, key=lambda score: share @ score)

    sigma2, nu2 = float(share @ squares), float(share @ nu)
    if not 0 < sigma2 * nu2 < math.inf:
        return Exposure(sigma2, nu2 if nu2 < math.inf else math.nan)
    own = share * ((squares / sigma2 + nu / nu2) / 2 - 1) * math.sqrt(sigma2 * nu2)
    effect = (estimate.influence[:, arm] - estimate.influence[:, 0]).numpy()
    clusters = None if rows.clusters is None else rows.clusters.numpy()
    totals = cluster_totals(np.column_stack([own, effect]), clusters)
    return Exposure(sigma2, nu2, *map(float, totals[:, 0] @ totals))


def _unexplained(residual: np.ndarray, mass: np.ndarray, rows: Predictions) -> np.ndarray:
    """The squared residuals, less what the levels explain that the arms are compared within."""
    if rows.groups is None:
        return residual**2
    labels, count = np.column_stack([rows.groups, rows.treatment]), np.count_nonzero(mass)
    free = count - sum(np.count_nonzero(np.bincount(level, mass)) for level in labels.T)
    if free < count / 10:
        return residual**2
    return within_levels(residual, mass, labels) ** 2 * (count / free)


def robustness_table(effects: pd.DataFrame, found: list[Exposure], level: float) -> pd.DataFrame:
    """Each effect's robustness value, and that of its interval."""
    pairs = zip(found, effects.itertuples(), strict=True)
    value, of_interval = np.array([own.robustness(effect, level) for own, effect in pairs]).T
    names = effects[["treatment", "control"]]
    return names.assign(robustness_value=value, robustness_value_ci=of_interval)
