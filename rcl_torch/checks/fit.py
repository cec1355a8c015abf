"""Whether the fitted models and the weights can bear the estimate.

A check speaks once, of the worst arm, however many arms fail it. NaN fails no check.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from rcl_torch.checks.arms import worst_arm
from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.checks.overlap import identified
from rcl_torch.estimators.spec import RCLSpec, uses_outcome_model
from rcl_torch.text import counted, percent

FEW_EFFECTIVE_ROWS = 0.10
HEAVY_ROW = 0.10
HEAVY_ROW_TIMES = 10
POOR_OUTCOME_FIT = -0.10
MISCALIBRATED = 0.25
IMBALANCE = 0.5

_UNEVEN_WEIGHTS = declare(
    "uneven_weights",
    "warning",
    meaning="`effective_rows` is under 10% of `rows`; or `largest_weight` is over 10%, and over "
    "10 times an even share.",
    remedy="Look at the heaviest rows in the predictions. Compare estimators.",
)
_POOR_OUTCOME_FIT = declare(
    "poor_outcome_fit",
    "warning",
    meaning="`outcome_r2` is under −0.1, and 2.5 standard errors below 0.",
    remedy="Try a simpler model or fewer covariates. Look for extreme outcomes.",
)
_MISCALIBRATION = declare(
    "miscalibration",
    "warning",
    meaning="`calibration_error` is over a quarter of the lesser of `share` and 1 − `share`, and "
    "2.5 times what chance gives.",
    remedy="Try another model, with `rcl_balanced`. Check the order of known propensities.",
)
_IMBALANCE = declare(
    "imbalance",
    "warning",
    meaning="After weighting, a covariate differs between arms by over 0.5 standard deviations, "
    "which is significant at 0.1% over all of `balance`.",
    remedy="Use `rcl_balanced`. If you did, try `estimand=overlap`.",
)


def uneven_weights(evidence: Evidence) -> Iterator[Finding]:
    arms = evidence.arms
    failed = [
        arm
        for arm in arms
        if arm.effective_rows < FEW_EFFECTIVE_ROWS * arm.rows
        or arm.largest_weight > max(HEAVY_ROW, HEAVY_ROW_TIMES / max(arm.rows, 1))
    ]
    if not failed:
        return
    arm, others = worst_arm(failed, lambda arm: -arm.effective_rows / arm.rows)
    yield _UNEVEN_WEIGHTS(
        f"Uneven weights: the {arm.rows:,} rows of arm {arm.arm!r} count as "
        f"{arm.effective_rows:,.1f}, and one carries {percent(arm.largest_weight)} of the "
        f"weight.{others} A few outcomes can move the estimate, and the interval may be too "
        "narrow. Look at the rows with the largest weight in the predictions, and see whether the "
        "other estimators agree. If those rows have extreme propensities, set estimand=overlap.",
    )


def poor_outcome_fit(evidence: Evidence) -> Iterator[Finding]:
    arms = evidence.arms
    failed = [
        arm
        for arm in arms
        if arm.outcome_r2 < POOR_OUTCOME_FIT and arm.outcome_r2 < -2.5 * arm.outcome_r2_noise
    ]
    if not failed:
        return
    arm, others = worst_arm(failed, lambda arm: -arm.outcome_r2)
    yield _POOR_OUTCOME_FIT(
        f"The outcome model predicts worse than a constant in arm {arm.arm!r} (out-of-fold "
        f"R-squared {arm.outcome_r2:,.2f}).{others} That adds noise, and can add bias. Try a "
        "simpler model or fewer covariates, and look for extreme outcomes.",
    )


def miscalibration(evidence: Evidence) -> Iterator[Finding]:
    arms, known = evidence.arms, evidence.known_propensity
    failed = [
        arm
        for arm in arms
        if arm.calibration_error > MISCALIBRATED * min(arm.share, 1 - arm.share)
        and arm.calibration_error > 2.5 * arm.calibration_noise
    ]
    if not failed:
        return
    arm, others = worst_arm(failed, lambda arm: arm.calibration_error / arm.share)
    if known:
        remedy = "Check that the given propensities are in the order of the rows and the arms."
    elif _balanced(evidence):
        remedy = "Balancing makes up for part of that. See whether another model agrees."
    else:
        remedy = "Try another model, or estimator=rcl_balanced, which leans on them less."
    consequence = (
        "Weights made from them alone cannot correct the outcome model's errors."
        if uses_outcome_model(evidence.spec)
        else "Weights made from them cannot make the arms alike."
    )
    yield _MISCALIBRATION(
        f"The propensities of arm {arm.arm!r} are miscalibrated: they miss its observed share by "
        f"{arm.calibration_error:.3f} on average, where that share is {arm.share:.3f}.{others} "
        f"{consequence} {remedy}",
    )


def imbalance(evidence: Evidence) -> Iterator[Finding]:
    """Only a large difference: pooled RCL's weights are not meant to remove all of it."""
    arms, balance = evidence.arms, evidence.balance
    if balance.empty or not identified(evidence):
        return
    after = np.abs(balance["after"].to_numpy())
    inverse = 1 / np.array([arm.effective_rows for arm in arms])
    noise = np.repeat(np.sqrt(inverse[1:] + inverse[0]), len(after) // (len(arms) - 1))
    failed = (after > IMBALANCE) & (after > -ndtri(0.0005 / len(after)) * noise)
    if not failed.any():
        return
    worst = int(np.argmax(np.where(failed, after, 0)))
    arm = arms[1 + worst // (len(after) // (len(arms) - 1))]
    more = balance["covariate"][failed].nunique() - 1
    others = f" The same check fails for {counted(more, 'other covariate')}." if more else ""
    consequence = (
        "Only the outcome model adjusts for that, so its errors become bias."
        if uses_outcome_model(evidence.spec)
        else "This estimator does nothing else to adjust for that, so it can be biased."
    )
    remedy = (
        "Even balanced weights leave this gap: see whether the effect holds with estimand=overlap."
        if _balanced(evidence)
        else "Compare with estimator=rcl_balanced, which balances the covariates directly."
    )
    yield _IMBALANCE(
        f"After weighting, arms {arm.arm!r} and {arms[0].arm!r} still differ by "
        f"{after[worst]:.2f} standard deviations in {balance['covariate'].iloc[worst]!r}.{others} "
        f"{consequence} {remedy}",
    )


def _balanced(evidence: Evidence) -> bool:
    return isinstance(evidence.spec, RCLSpec) and evidence.spec.balance
