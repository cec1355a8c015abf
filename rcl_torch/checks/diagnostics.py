"""Whether the data and the fitted models can bear the estimate. docs/report.md defines each."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding
from rcl_torch.checks.overlap import identified
from rcl_torch.text import plain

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

_CODES = {
    "not_identified",
    "weak_overlap",
    "uneven_weights",
    "poor_outcome_fit",
    "miscalibration",
    "imbalance",
}
"""The findings that are drawn from these tables."""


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


def diagnose(evidence: Evidence, findings: list[Finding]) -> Diagnostics:
    """The evidence as tables, beside the findings that come from them."""
    arms, own = evidence.arms, [finding for finding in findings if finding.code in _CODES]
    bins = [(arm.arm, *values) for arm in arms for values in arm.calibration.T]
    return Diagnostics(
        arms=pd.DataFrame({name: [getattr(arm, name) for arm in arms] for name in ARM_COLUMNS}),
        balance=evidence.balance,
        calibration=pd.DataFrame(bins, columns=["arm", "share", "predicted", "observed"]),
        identified=identified(evidence),
        alarms=[finding.message for finding in own if finding.severity == "alarm"],
        warnings=[finding.message for finding in own if finding.severity != "alarm"],
    )
