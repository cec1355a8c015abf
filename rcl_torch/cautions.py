"""Warnings that come from the estimators themselves. docs/method.md gives the reasons."""

from typing import Any

import numpy as np

from rcl_torch.estimators.estimate import Estimate, covariance_of
from rcl_torch.evidence import Evidence

GAP_LEVEL = 0.01
"""The chance that the pooled and stratified estimates are called different under a true g."""

GAP_SIZE = 0.5
"""A gap of less than this many of the effect's standard errors is too small to matter."""

FEW_CLUSTERS = 40
FEW_SUBGROUP_ROWS = 30


def outcome_model_gap(
    pooled: Estimate, stratified: Estimate, evidence: Evidence, arms: list[Any]
) -> list[str]:
    """Pooled RCL needs a good outcome model and stratified RCL does not, so their gap tests it."""
    assert pooled.influence is not None and stratified.influence is not None
    covariance = covariance_of(pooled.influence - stratified.influence, evidence.clusters)
    gap = Estimate(pooled.means - stratified.means, covariance)
    apart = [
        arm
        for arm in range(1, len(arms))
        if gap.p_value(arm, 0) < GAP_LEVEL / (len(arms) - 1)
        and gap.ate(arm, 0).abs() > GAP_SIZE * pooled.std_error(arm, 0)
    ]
    if not apart:
        return []
    arm = min(apart, key=lambda arm: float(gap.p_value(arm, 0)))
    return [
        f"The outcome model looks off: for {arms[arm]!r} against {arms[0]!r}, pooled RCL gives "
        f"{pooled.ate(arm, 0):,.5g} and stratified RCL {stratified.ate(arm, 0):,.5g}, a gap "
        f"that chance does not explain (p = {gap.p_value(arm, 0):.1g}). Pooled RCL "
        "and direct regression are then biased, and the interval does not show it. Use "
        "estimator=rcl_stratified, or a better outcome model."
    ]


def zero_propensity(evidence: Evidence) -> str:
    """Why an estimator that divides by π has no value."""
    own = evidence.propensity.gather(1, evidence.treatment[:, None])
    return (
        "it divides by the propensity of the arm that a row got, which is 0, or too near it, in "
        f"{int((own < 1e-100).sum()):,} of {len(own):,} rows"
    )


def few_clusters(evidence: Evidence, arms: list[Any]) -> list[str]:
    """Cluster-robust errors are too small when the clusters are few."""
    if evidence.clusters is None:
        return []
    counts = [len(evidence.clusters[evidence.treatment == i].unique()) for i in range(len(arms))]
    arm, total = int(np.argmin(counts)), len(evidence.clusters.unique())
    if total >= FEW_CLUSTERS and counts[arm] >= FEW_CLUSTERS / 2:
        return []
    return [
        f"There are {total} clusters, and arm {arms[arm]!r} is in {counts[arm]} of them. With so "
        "few, cluster-robust intervals are too narrow. Read them as a lower bound on the "
        "uncertainty, or bring more clusters."
    ]


def small_subgroups(smallest_arm: dict[Any, int]) -> list[str]:
    """From each subgroup's rows in its smallest arm."""
    small = [
        f"{name!r} ({rows})" for name, rows in smallest_arm.items() if rows < FEW_SUBGROUP_ROWS
    ]
    if not small:
        return []
    more = f" and {len(small) - 8} more" if len(small) > 8 else ""
    return [
        f"An arm has under {FEW_SUBGROUP_ROWS} rows in the subgroups {', '.join(small[:8])}{more}. "
        "Their intervals are too narrow, and an arm without rows has no effect to show. Merge "
        "small subgroups."
    ]
