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
WEAK_OVERLAP = 0.05
FEW_EFFECTIVE_ROWS = 0.10
HEAVY_ROW = 0.10
HEAVY_ROW_TIMES = 10
POOR_OUTCOME_FIT = -0.10
MISCALIBRATED = 0.25
IMBALANCE = 0.5

RESTRICT = (
    "Keep only the kinds of rows that occur in every arm, and leave out any covariate that "
    "is a result of the treatment."
)


def _worst(failed: list[Arm], badness: Callable[[Arm], float]) -> tuple[Arm, str]:
    """The worst of the arms, and a sentence that counts the others."""
    others = f" The same check fails in {counted(len(failed) - 1, 'other arm')}."
    return max(failed, key=badness), others if len(failed) > 1 else ""


def _gap(arm: Arm) -> str:
    return f"{percent(arm.no_overlap)} of the rows are of a kind almost never in arm {arm.arm!r}"


def no_overlap(arms: list[Arm], known: bool) -> str | None:
    """The alarm. Known propensities identify the effect however small they are, unless zero."""
    if known:
        failed = [arm for arm in arms if arm.impossible > 0]
    else:
        failed = [arm for arm in arms if arm.no_overlap >= NO_OVERLAP]
    if not failed:
        return None
    arm, others = _worst(failed, lambda arm: arm.impossible if known else arm.no_overlap)
    zero = f"{percent(arm.impossible)} of the rows have a propensity of 0 for arm {arm.arm!r}"
    return (
        f"The average effect is not identified: {zero if known else _gap(arm)}.{others} "
        "Their outcome in that arm is the model's guess, so the estimate can be far off however "
        f"narrow its interval is. {RESTRICT}"
    )


def weak_overlap(arms: list[Arm]) -> str | None:
    failed = [arm for arm in arms if arm.no_overlap >= WEAK_OVERLAP]
    if not failed:
        return None
    arm, others = _worst(failed, lambda arm: arm.no_overlap)
    return (
        f"Weak overlap: {_gap(arm)}.{others} For them the estimate leans on the outcome model, "
        "whose error the interval leaves out. See whether the effect holds among the kinds of "
        "rows that occur in every arm."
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
        "narrow. Check the heaviest rows in the predictions, and compare with an estimator whose "
        "weights are flatter (rcl_2_1 has the flattest)."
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
    failed = (after > IMBALANCE) & (after > -ndtri(0.005 / len(after)) * noise)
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
