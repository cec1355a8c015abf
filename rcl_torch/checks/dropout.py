"""Rows whose outcome is missing."""

from collections.abc import Iterator

from rcl_torch.checks import arms as measure
from rcl_torch.checks.evidence import FALSE_GAP, Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.text import listed, percent

UNSEEN = 0.05
"""The share of an arm that may be of a kind that is hardly ever observed."""

_MISSING_OUTCOMES = declare(
    "missing_outcomes",
    "warning",
    meaning="Rows without an outcome stay in the average.",
    remedy="Add what drives dropout to the covariates.",
)
_RARELY_OBSERVED = declare(
    "rarely_observed",
    "alarm",
    meaning="Over 5% of an arm is of a kind whose outcome is nearly always missing.",
    remedy="Keep only the kinds of rows that were followed up.",
)


def missing_outcomes(evidence: Evidence) -> Iterator[Finding]:
    """The assumption behind the adjustment, and an alarm where it has nothing to go on."""
    predicted, labels = evidence.predictions, evidence.design.arms
    if predicted.observed is None or predicted.response is None:
        return
    missing, gaps = [], []
    for i in range(len(labels)):
        rows = (predicted.treatment.numpy() == i) & (evidence.shares > 0)
        seen, weights = predicted.observed.numpy()[rows], evidence.shares[rows]
        missing.append(f"{percent(1 - seen.mean())} of arm {labels[i]!r}")
        ranking = measure.rank(
            predicted.response[:, i].numpy()[rows], seen, weights / weights.sum()
        )
        units = measure.effective_rows(weights[seen])
        gaps.append(measure.observed_gap(ranking, measure.RARE, units, FALSE_GAP / len(labels)))
    yield _MISSING_OUTCOMES(
        f"The outcome is missing in {listed(missing, 8)}. Those rows stay in the average, which "
        "assumes that outcomes are missing at random, given the covariates and the arm. Add what "
        "drives dropout to the covariates; missing_outcomes=drop leaves the rows out instead.",
    )
    if (gap := max(gaps)) > UNSEEN:
        yield _RARELY_OBSERVED(
            f"{percent(gap)} of arm {labels[gaps.index(gap)]!r} is of a kind whose outcome is "
            "hardly ever observed. Their outcome is the model's guess, so the estimate can be far "
            "off. Keep only the kinds of rows that were followed up, and report on those.",
        )
