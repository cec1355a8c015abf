"""From diagnostics to sentences. Each gives the value, the consequence and the remedy.

A check speaks once, of the worst arm, however many arms fail it. NaN fails no check.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rcl_torch.report.arms import Arm
from rcl_torch.report.wording import counted, percent

NO_OVERLAP = 0.30
WEAK_OVERLAP = 0.075
EXPECTED_ROWS = 12
FEW_EFFECTIVE_ROWS = 0.10
HEAVY_ROW = 0.10
HEAVY_ROW_TIMES = 10
POOR_OUTCOME_FIT = -0.10
MISCALIBRATED = 0.25
IMBALANCE = 0.5


def _worst(failed: list[Arm], badness: Callable[[Arm], float]) -> tuple[Arm, str]:
    """The worst of the arms, and a sentence that counts the others."""
    others = f" The same check fails in {counted(len(failed) - 1, 'other arm')}."
    return max(failed, key=badness), others if len(failed) > 1 else ""


def no_overlap(arms: list[Arm], known: bool) -> str | None:
    """The alarm. Known propensities identify the effect however small they are, unless zero."""
    failed = [arm for arm in arms if arm.no_overlap > (0 if known else NO_OVERLAP)]
    if not failed:
        return None
    arm, others = _worst(failed, lambda arm: arm.no_overlap)
    lack = "have a propensity of 0 for" if known else "have next to no counterpart in"
    return (
        f"The average effect is not identified: {percent(arm.no_overlap)} of the rows {lack} arm "
        f"{arm.arm!r}. Their outcome in that arm is the model's guess, so the estimate can be far "
        "off however narrow its interval is. To restore overlap, keep only the kinds of rows that "
        f"occur in every arm, and leave out any covariate that results from the treatment.{others}"
    )


def weak_overlap(arms: list[Arm]) -> str | None:
    """In a small study, mild selection is enough to leave a short stretch without the arm."""
    failed = [
        arm
        for arm in arms
        if arm.weak_overlap > WEAK_OVERLAP and arm.weak_overlap * arm.rows >= EXPECTED_ROWS
    ]
    if not failed:
        return None
    arm, others = _worst(failed, lambda arm: arm.weak_overlap)
    return (
        f"Weak overlap: {percent(arm.weak_overlap)} of the rows have few counterparts in arm "
        f"{arm.arm!r}. For them the estimate leans on the outcome model, whose error the interval "
        "leaves out. See whether the effect holds among the kinds of rows that are common in "
        f"every arm.{others}"
    )


def uneven_weights(arms: list[Arm]) -> str | None:
    failed = [
        arm
        for arm in arms
        if arm.effective_rows < FEW_EFFECTIVE_ROWS * arm.rows
        or arm.largest_weight > max(HEAVY_ROW, HEAVY_ROW_TIMES / max(arm.rows, 1))
    ]
    if not failed:
        return None
    arm, others = _worst(failed, lambda arm: -arm.effective_rows / arm.rows)
    return (
        f"Uneven weights: the {arm.rows:,} rows of arm {arm.arm!r} count as "
        f"{arm.effective_rows:,.1f}, and one carries {percent(arm.largest_weight)} of the "
        f"weight.{others} A few outcomes can move the estimate, and the interval may be too "
        "narrow. Check the heaviest rows in the predictions, and compare with the other "
        "estimators: pooled RCL's weights are usually the flattest."
    )


def poor_outcome_fit(arms: list[Arm]) -> str | None:
    failed = [
        arm
        for arm in arms
        if arm.outcome_r2 < POOR_OUTCOME_FIT and arm.outcome_r2 < -2.5 * arm.outcome_r2_noise
    ]
    if not failed:
        return None
    arm, others = _worst(failed, lambda arm: -arm.outcome_r2)
    return (
        f"The outcome model predicts worse than a constant in arm {arm.arm!r} (out-of-fold "
        f"R-squared {arm.outcome_r2:,.2f}).{others} That adds noise, and can add bias. Try a "
        "simpler model or fewer covariates, and look for extreme outcomes."
    )


def miscalibration(arms: list[Arm], known: bool) -> str | None:
    failed = [
        arm
        for arm in arms
        if arm.calibration_error > MISCALIBRATED * min(arm.share, 1 - arm.share)
        and arm.calibration_error > 2.5 * arm.calibration_noise
    ]
    if not failed:
        return None
    arm, others = _worst(failed, lambda arm: arm.calibration_error / arm.share)
    remedy = (
        "Check that the given propensities are in the order of the rows and the arms."
        if known
        else "Try another model, and prefer rcl_stratified, which leans mostly on their order."
    )
    return (
        f"The propensities of arm {arm.arm!r} are miscalibrated: they miss its observed share by "
        f"{arm.calibration_error:.3f} on average, where that share is {arm.share:.3f}.{others} "
        f"Weights made from them cannot correct the outcome model's errors. {remedy}"
    )


def imbalance(arms: list[Arm], balance: pd.DataFrame) -> str | None:
    """Only a large difference: pooled RCL's weights are not meant to remove all of it."""
    if balance.empty:
        return None
    after = np.abs(balance["after"].to_numpy())
    inverse = 1 / np.array([arm.effective_rows for arm in arms])
    noise = np.repeat(np.sqrt(inverse[1:] + inverse[0]), len(after) // (len(arms) - 1))
    failed = (after > IMBALANCE) & (after > -ndtri(0.0005 / len(after)) * noise)
    if not failed.any():
        return None
    worst = int(np.argmax(np.where(failed, after, 0)))
    arm = arms[1 + worst // (len(after) // (len(arms) - 1))]
    more = balance["covariate"][failed].nunique() - 1
    others = f" The same check fails for {counted(more, 'other covariate')}." if more else ""
    return (
        f"After weighting, arms {arm.arm!r} and {arms[0].arm!r} still differ by "
        f"{after[worst]:.2f} standard deviations in {balance['covariate'].iloc[worst]!r}.{others} "
        "Only the outcome model adjusts for that, so its errors become bias. Trust the estimate "
        "more if rcl_stratified and dml, which balance more fully, agree with it."
    )
