"""Whether the data and the fitted models can bear the estimate. docs/report.md defines each."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.data.design import Design
from rcl_torch.report import arms as measure
from rcl_torch.report import checks
from rcl_torch.report.arms import Arm
from rcl_torch.report.balance import balance_table
from rcl_torch.report.plain import plain

ARM_COLUMNS = (
    "arm",
    "rows",
    "share",
    "weak_overlap",
    "no_overlap",
    "min_propensity",
    "effective_rows",
    "largest_weight",
    "outcome_r2",
    "propensity_r2",
    "calibration_error",
)

FALSE_GAP = 0.002
"""About how often a randomised trial may show a gap in overlap, in any arm, by chance."""


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Checks on one estimate. A value that does not exist is NaN.

    Attributes:
        arms: One row per arm: arm, rows, share, weak_overlap, no_overlap, min_propensity,
            effective_rows, largest_weight, outcome_r2, propensity_r2, calibration_error.
        balance: Standardised mean differences from the control: arm, covariate, before, after.
        calibration: Up to ten bins of propensity per arm: arm, share, predicted, observed.
        identified: False if the arms overlap too little for an average effect.
        alarms: Reasons not to act on the estimate.
        warnings: Lesser concerns.
    """

    arms: pd.DataFrame
    balance: pd.DataFrame
    calibration: pd.DataFrame
    identified: bool
    alarms: list[str]
    warnings: list[str]

    def to_json(self) -> dict[str, Any]:
        """Every attribute, in values that strict JSON can hold."""
        return plain(vars(self))

    def __repr__(self) -> str:
        table = self.arms.set_index("arm").T.round(4).to_string(float_format="{:,.10g}".format)
        return "\n".join([table, *self.alarms, *self.warnings])


def diagnose(
    design: Design,
    rows: np.ndarray,
    outcome_pred: np.ndarray,
    propensity: np.ndarray,
    residual_weights: np.ndarray,
    *,
    known_propensity: bool = False,
) -> Diagnostics:
    """Check out-of-fold predictions and an estimator's weights, shaped as in `Result`."""
    sample = design.sample
    treatment = sample.treatment[rows]
    weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
    arms, bins = [], []
    with np.errstate(all="ignore"):  # a broken baseline's weights are infinite
        weights = weights / weights.sum()
        own = np.where(weights > 0, weights * residual_weights[np.arange(len(rows)), treatment], 0)
        balance = balance_table(design, rows, weights, own)
        units = _independent_units(design, rows, treatment, weights)
        for i, label in enumerate(design.arms):
            member = (treatment == i) & (weights > 0)
            if not member.any():
                arms.append(Arm(label, rows=0))
                continue
            assignment, calibration = _assignment(
                propensity[:, i], member, weights, units[i], sample.n_arms, known_propensity
            )
            outcome = sample.outcome[rows[member]]
            r2, spread = measure.skill(outcome, outcome_pred[member, i], weights[member])
            arm = Arm(
                label,
                rows=int(member.sum()),
                effective_rows=measure.effective_rows(own[member]),
                largest_weight=measure.largest_share(own[member]),
                outcome_r2=r2,
                outcome_r2_noise=spread / math.sqrt(units[i]),
                **assignment,
            )
            arms.append(arm)
            bins += [(label, *values) for values in calibration.T]
        alarm = checks.no_overlap(arms, known_propensity)
        warnings = [
            None if alarm else checks.weak_overlap(arms),
            checks.uneven_weights(arms),
            checks.poor_outcome_fit(arms),
            checks.miscalibration(arms, known_propensity),
            None if alarm else checks.imbalance(arms, balance),
        ]
    return Diagnostics(
        arms=pd.DataFrame({name: [getattr(arm, name) for arm in arms] for name in ARM_COLUMNS}),
        balance=balance,
        calibration=pd.DataFrame(bins, columns=["arm", "share", "predicted", "observed"]),
        identified=alarm is None,
        alarms=[alarm] if alarm else [],
        warnings=[warning for warning in warnings if warning],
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
) -> tuple[dict[str, float], np.ndarray]:
    """The fields of `Arm` that come from its propensities, and its calibration bins."""
    r2, _ = measure.skill(member, propensity, weights)
    ranking = measure.rank(propensity, member, weights)
    share = float(ranking.observed[-1])
    size, predicted, observed = calibration = measure.calibrate(ranking)
    variance = np.clip(predicted * (1 - predicted), 0, None) / (size * units / share)
    fields = {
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
    return fields, calibration
