"""Whether every kind of row occurs in every arm."""

from collections.abc import Iterator

from rcl_torch.checks.arms import Arm, worst_arm
from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding
from rcl_torch.text import percent

NO_OVERLAP = 0.30


WEAK_OVERLAP = 0.075


EXPECTED_ROWS = 12


def identified(evidence: Evidence) -> bool:
    """Whether the arms overlap enough for the effect."""
    return not _lacking(evidence)


def _lacking(evidence: Evidence) -> list[Arm]:
    most = 0 if evidence.known_propensity else NO_OVERLAP
    return [arm for arm in evidence.arms if arm.no_overlap > most]


def no_overlap(evidence: Evidence) -> Iterator[Finding]:
    """The alarm. Known propensities identify the effect however small they are, unless zero."""
    failed, known = _lacking(evidence), evidence.known_propensity
    if not failed:
        return
    arm, others = worst_arm(failed, lambda arm: arm.no_overlap)
    lack = "have a propensity of 0 for" if known else "have next to no counterpart in"
    yield Finding(
        "not_identified",
        "alarm",
        f"The average effect is not identified: {percent(arm.no_overlap)} of the rows {lack} arm "
        f"{arm.arm!r}. Their outcome in that arm is the model's guess, so the estimate can be far "
        "off however narrow its interval is. To restore overlap, keep only the kinds of rows that "
        f"occur in every arm, and leave out any covariate that results from the treatment.{others}",
    )


def weak_overlap(evidence: Evidence) -> Iterator[Finding]:
    """In a small study, mild selection is enough to leave a short stretch without the arm."""
    arms = evidence.arms if identified(evidence) else []
    failed = [
        arm
        for arm in arms
        if arm.weak_overlap > WEAK_OVERLAP and arm.weak_overlap * arm.rows >= EXPECTED_ROWS
    ]
    if not failed:
        return
    arm, others = worst_arm(failed, lambda arm: arm.weak_overlap)
    yield Finding(
        "weak_overlap",
        "warning",
        f"Weak overlap: {percent(arm.weak_overlap)} of the rows have few counterparts in arm "
        f"{arm.arm!r}. For them the estimate leans on the outcome model, whose error the interval "
        "leaves out. See whether the effect holds among the kinds of rows that are common in "
        f"every arm.{others}",
    )
