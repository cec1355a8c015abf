"""Warnings that come from the estimators themselves. docs/method.md gives the reasons."""

from collections.abc import Iterator

import numpy as np

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.tables.reading.cells import setting

GAP_LEVEL = 0.01
"""The chance that the pooled and stratified estimates are called different under a true g."""

GAP_SIZE = 0.5
"""A gap of less than this many of the effect's standard errors is too small to matter."""

FEW_CLUSTERS = 20
FEW_SUBGROUP_ROWS = 30

_UNDEFINED = declare(
    "undefined",
    "alarm",
    meaning="The chosen estimator divides by a propensity of 0.",
    remedy="Use `rcl_balanced`.",
)
_OUTCOME_MODEL = declare(
    "outcome_model",
    "alarm or warning",
    meaning="Pooled and stratified RCL differ. It is an alarm for pooled RCL and `dr`, is not "
    "raised under balanced weights, and is a warning otherwise.",
    remedy="Use `rcl_balanced`, or a better model.",
)
_FEW_CLUSTERS = declare(
    "few_clusters",
    "warning",
    meaning="There are under 20 clusters, or an arm is in under 10; twice those without "
    "`small_sample`.",
    remedy="Collect more clusters rather than more rows.",
)
_SMALL_SUBGROUPS = declare(
    "small_subgroups",
    "warning",
    meaning="An arm has under 30 rows in a subgroup.",
    remedy="Merge small subgroups.",
)
_UNDEFINED_RATIO = declare(
    "undefined_ratio",
    "warning",
    meaning="An arm's estimated risk is 0 or 1, or beyond them.",
    remedy="Report the risk difference.",
)


def undefined(evidence: Evidence) -> Iterator[Finding]:
    """The chosen estimator has no value."""
    if evidence.chosen.means.isnan().any():
        yield _UNDEFINED(
            f"The estimator {getattr(evidence.spec, 'name', evidence.spec)} is undefined: "
            f"{zero_propensity(evidence.predictions)}. Use estimator=rcl_balanced or rcl_2_1, "
            "which do not divide by it.",
        )


def outcome_model_gap(evidence: Evidence) -> Iterator[Finding]:
    """Pooled RCL needs a good outcome model and stratified RCL does not, so their gap tests it.

    Balanced weights remove the error along the propensity, which is all that the gap can show.
    """
    pooled, gap, arms = evidence.pooled, evidence.gap, evidence.design.arms
    if pooled is None or gap is None or getattr(evidence.spec, "balance", False):
        return
    apart = [
        arm
        for arm in range(1, len(arms))
        if gap.p_value(arm, 0) < GAP_LEVEL / (len(arms) - 1)
        and gap.ate(arm, 0).abs() > GAP_SIZE * pooled.std_error(arm, 0)
    ]
    if not apart:
        return
    arm = min(apart, key=lambda arm: float(gap.p_value(arm, 0)))
    leans_on_g = evidence.spec == "dr" or getattr(evidence.spec, "strata", None) == 1
    yield _OUTCOME_MODEL(
        f"The outcome model looks off: for {arms[arm]!r} against {arms[0]!r}, pooled RCL gives "
        f"{pooled.ate(arm, 0):,.5g} and stratified RCL "
        f"{pooled.ate(arm, 0) - gap.ate(arm, 0):,.5g}, a gap "
        f"that chance does not explain (p = {gap.p_value(arm, 0):.1g}). Pooled RCL "
        "and direct regression are then biased, and the interval does not show it. Use "
        "estimator=rcl_balanced or estimator=rcl_stratified, or a better outcome model.",
        alarm=leans_on_g,
    )


def zero_propensity(predictions: Predictions) -> str:
    """Why an estimator that divides by π has no value."""
    own = predictions.propensity.gather(1, predictions.treatment[:, None])
    return (
        "it divides by the propensity of the arm that a row got, which is 0, or too near it, in "
        f"{int((own < 1e-100).sum()):,} of {len(own):,} rows"
    )


def few_clusters(evidence: Evidence) -> Iterator[Finding]:
    """Student's t allows for few clusters, but only if their means are roughly normal."""
    predicted, arms = evidence.predictions, evidence.design.arms
    if (clusters := predicted.clusters) is None:
        return
    counts = [len(clusters[predicted.seen_in == i].unique()) for i in range(len(arms))]
    arm, total = int(np.argmin(counts)), len(clusters.unique())
    enough = FEW_CLUSTERS if predicted.small_sample else 2 * FEW_CLUSTERS
    if total >= enough and counts[arm] >= enough / 2:
        return
    if (sites := evidence.design.sites) is not None:
        yield _FEW_CLUSTERS(
            f"There are only {total} clusters of {sites!r}. The arms are adjusted for them, but "
            f"the folds are drawn by row. So few can show the effect at these {total}, and not how "
            "it would vary among others: the interval allows for that only roughly, from how much "
            f"these {total} disagree, so it is unsteady. For an interval that speaks of these "
            f"{total} alone, and takes their rows as independent, leave out cluster, keep "
            f"{sites!r} among the covariates and set {setting('categorical', [sites])}."
        )
        return
    if counts[arm] < 2:
        effect = "The arm's effect cannot be told from that cluster's, so it has no valid interval."
    elif predicted.small_sample:
        effect = "The intervals are widened for that, and assume that no cluster is an outlier."
    else:
        effect = "With so few, the intervals are too narrow unless you set small_sample=true."
    yield _FEW_CLUSTERS(
        f"There are {total} clusters, and arm {arms[arm]!r} is in {counts[arm]} of them. {effect} "
        "More clusters would help more than more rows.",
    )


def small_subgroups(evidence: Evidence) -> Iterator[Finding]:
    """Subgroups in which an arm has few rows."""
    small = [
        f"{name!r} ({rows})"
        for name, rows in evidence.smallest_arms.items()
        if rows < FEW_SUBGROUP_ROWS
    ]
    if not small:
        return
    more = f" and {len(small) - 8} more" if len(small) > 8 else ""
    yield _SMALL_SUBGROUPS(
        f"An arm has under {FEW_SUBGROUP_ROWS} rows in the subgroups {', '.join(small[:8])}{more}. "
        "Their estimates lean on the outcome model, and an arm without rows has no effect to "
        "show. Merge small subgroups.",
    )


def undefined_ratios(evidence: Evidence) -> Iterator[Finding]:
    """A ratio needs a risk above 0 in both arms, and an odds ratio also one below 1."""
    chosen = evidence.chosen
    remedy = "Report the risk difference."
    if chosen.counts is not None:
        remedy = "Report the risk difference, or the one end that the ratio's interval has."
    for arm, risk in zip(evidence.design.arms, chosen.risks().tolist(), strict=True):
        if evidence.ratios and (risk <= 0 or risk >= 1):
            cause, which = ("few or no events", "") if risk <= 0 else ("little but events", "odds ")
            yield _UNDEFINED_RATIO(
                f"Arm {arm!r} has {cause}, and an estimated risk of {risk:.3g}, so its "
                f"{which}ratios are undefined. {remedy}",
            )
