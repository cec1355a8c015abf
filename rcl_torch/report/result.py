"""Everything that a finished study found, as plain data for the reports to show."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcl_torch.checks.findings import Finding
from rcl_torch.estimators.estimands import Estimand

if TYPE_CHECKING:
    from rcl_torch.checks.diagnostics import Diagnostics
    from rcl_torch.tables.design import Design

STUDY_FILE = "study.rcl"
LIFTS = ["treatment", "control", "estimate", "ci_low", "ci_high"]
PARTS = ["predicts", "part", "share", "r2"]


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The findings of one estimator on one table.

    Attributes:
        design: The encoded table, its arms, and what was left out.
        rows: Positions in the design of the M rows that the estimate uses: all of them under
            cross-fitting, the test rows under a single split.
        fold: The fold that held each of those rows out, (M,); -1 for predictions made elsewhere.
        outcome_pred: Out-of-fold predictions of the outcome under each arm, (M, n).
        propensity: Out-of-fold propensities, (M, n).
        residual_weights: The estimator's W in θ = mean(g + W·(Y − g)), (M, n); zero outside a
            row's own arm, and not yet multiplied by the sample weights.
        estimator: The chosen estimator's name.
        level: The confidence level of all intervals.
        means: One row per arm: arm, rows, estimate, std_error, ci_low, ci_high.
        effects: One row per arm against the control: treatment, control, estimate, std_error,
            ci_low, ci_high, p_value, and true_effect where it is known. A value that does not
            exist, such as the interval of `dr`, is NaN.
        comparison: Such a table for each estimator, the chosen one and "unadjusted" included.
        undefined: Why an estimator of `comparison` has no value.
        extras: Further tables like `effects` that the run asked for: "pairs", "subgroups" (with
            subgroup and rows in front), "risk_ratios" and "odds_ratios" (std_error is the log's),
            and the others that `report.sections.catalog` lists.
        alarms: Reasons not to act on the estimate.
        warnings: The alarms, then every lesser warning.
        findings: Those same warnings, each with a stable code and its severity.
        history: Training curves: member, step, train_loss, and the validation rows'
            outcome_loss and propensity_loss. Empty for models that have none.
        settings: How the study was run, as JSON values; "model" holds a "name".
        versions: The packages that it was run with.
        lifts: Each effect as a share of the control's mean: treatment, control, estimate, ci_low,
            ci_high. Empty where that has no meaning.
        date: The day on which the study was run, such as "2026-03-01". None in old saved studies.
        response: Where outcomes are missing, each row's out-of-fold chance of having one under
            each arm, (M, n).
        within_clusters: Whether the arms were compared within clusters.
        parts: Of a blended model, one row for each part: predicts ("outcome" or "propensity"),
            part, its share of the blend, and its own out-of-fold r2. Empty for other models.
        robustness: One row per effect: treatment, control, robustness_value, and
            robustness_value_ci for its interval. Empty in a study saved before it existed.
        score: The models' out-of-fold loss; lower is better. None in older saved studies.
        by_repeat: Under `repeats`, each repeat's own (outcome_pred, propensity). Otherwise empty.
        companions: The out-of-fold predictions of the denominator and the placebos, by column.
        examples: Raw content of text and image columns that the report shows: "words" and "images".
            A saved study holds none of it unless asked to.
    """

    design: Design
    rows: np.ndarray
    fold: np.ndarray
    outcome_pred: np.ndarray
    propensity: np.ndarray
    residual_weights: np.ndarray
    estimator: str
    level: float
    means: pd.DataFrame
    effects: pd.DataFrame
    comparison: dict[str, pd.DataFrame]
    undefined: dict[str, str]
    extras: dict[str, pd.DataFrame]
    diagnostics: Diagnostics
    alarms: list[str]
    warnings: list[str]
    history: pd.DataFrame
    settings: dict[str, Any]
    versions: dict[str, str]
    findings: list[Finding] = field(default_factory=list, kw_only=True)
    lifts: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=LIFTS), kw_only=True)
    date: str | None = field(default=None, kw_only=True)
    response: np.ndarray | None = field(default=None, kw_only=True)
    within_clusters: bool = field(default=False, kw_only=True)
    parts: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=PARTS), kw_only=True)
    robustness: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    score: float | None = field(default=None, kw_only=True)
    by_repeat: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list, kw_only=True)
    companions: dict[str, dict[str, np.ndarray]] = field(default_factory=dict, kw_only=True)
    examples: dict[str, pd.DataFrame] = field(default_factory=dict, kw_only=True)

    @property
    def choices(self) -> pd.DataFrame:
        """The effect under other choices, which only a `Study` can work out."""
        return pd.DataFrame()

    @property
    def estimand(self) -> Estimand:
        """Whom the effects are averaged over."""
        return Estimand(self.settings.get("estimand", "ate"), self.settings.get("trim"))
