"""Whether every kind of row occurs in every arm."""

from collections.abc import Iterator

import numpy as np

from rcl_torch.checks.arms import Arm, worst_arm
from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.checks.residuals import standardised
from rcl_torch.estimators.estimands import ESTIMANDS, Estimand
from rcl_torch.tables.columns.groups import some_rows
from rcl_torch.text import listed, percent

NO_OVERLAP = 0.30


WEAK_OVERLAP = 0.075


EXPECTED_ROWS = 12


LEAST_SHIFT = 0.01
"""In standard deviations. A covariate that trimming moves by less is not named."""

_NOT_IDENTIFIED = declare(
    "not_identified",
    "alarm",
    meaning="`no_overlap` is over 30%; with known propensities, over 0.",
    remedy="Leave out covariates that result from the treatment. Choose the estimand that the "
    "message names, or keep only the kinds of rows that occur in every arm.",
)
_WEAK_OVERLAP = declare(
    "weak_overlap",
    "warning",
    meaning="`weak_overlap` is over 7.5%, and random assignment would put 12 or more of the arm's"
    " rows in that stretch.",
    remedy="See whether the effect holds with `estimand=overlap`.",
)
_TRIMMED = declare(
    "trimmed",
    "warning",
    meaning="`trim` set some rows aside.",
    remedy="Report whom the estimate is for.",
)


def identified(evidence: Evidence) -> bool:
    """Whether the arms overlap enough for the effect."""
    return not _lacking(evidence)


def _most(evidence: Evidence) -> float:
    return 0 if evidence.known_propensity else NO_OVERLAP


def _lacking(evidence: Evidence) -> list[Arm]:
    return [arm for arm in evidence.arms if arm.no_overlap > _most(evidence)]


def overlaps(evidence: Evidence, estimand: Estimand) -> bool:
    """Whether every arm overlaps enough with that estimand's population."""
    arms = range(len(evidence.arms))
    return all(evidence.gaps(i, estimand)[1] <= _most(evidence) for i in arms)


def _alternative(evidence: Evidence) -> str:
    """A sentence on the first other estimand that every arm overlaps with, if there is one."""
    for other in map(Estimand, ESTIMANDS):
        if other != evidence.predictions.estimand and overlaps(evidence, other):
            return f" The {other.effect} is identified: set estimand={other.name}."
    return ""


def no_overlap(evidence: Evidence) -> Iterator[Finding]:
    """The alarm. Known propensities identify the effect however small they are, unless zero."""
    failed, known = _lacking(evidence), evidence.known_propensity
    if not failed:
        return
    arm, others = worst_arm(failed, lambda arm: arm.no_overlap)
    lack = "have a propensity of 0 for" if known else "have next to no counterpart in"
    yield _NOT_IDENTIFIED(
        f"The {evidence.predictions.estimand.effect} is not identified: "
        f"{percent(arm.no_overlap)} of the rows {lack} arm "
        f"{arm.arm!r}. Their outcome in that arm is the model's guess, so the estimate can be far "
        f"off however narrow its interval is.{_alternative(evidence)} "
        "To restore overlap, keep only the kinds of rows that "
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
    yield _WEAK_OVERLAP(
        f"Weak overlap: {percent(arm.weak_overlap)} of the rows have few counterparts in arm "
        f"{arm.arm!r}. For them the estimate leans on the outcome model, whose error the interval "
        "may understate. See whether the effect holds among the kinds of rows that are common in "
        f"every arm, with estimand=overlap.{others}",
    )


def trimmed(evidence: Evidence) -> Iterator[Finding]:
    """Who is left once rows with extreme propensities are set aside."""
    predicted, design = evidence.predictions, evidence.design
    kept = predicted.populations[0].kept
    if kept is None or kept.all():
        return
    left = kept[0].numpy() > 0
    rows = np.bincount(predicted.treatment.numpy()[left], minlength=len(design.arms))
    arms = listed(
        (f"{count:,} in arm {arm!r}" for arm, count in zip(design.arms, rows, strict=True)), 6
    )
    some, differ = some_rows(len(left)), ""
    if design.encoder.features and left[some].any():
        shift = standardised(design.sample.x[evidence.rows[some]])[left[some]].mean(0)
        most = [j for j in np.argsort(-np.abs(shift))[:3] if abs(shift[j]) >= LEAST_SHIFT]
        names = listed(f"{design.encoder.features[j]!r} ({shift[j]:+.2f} SD)" for j in most)
        differ = f" They differ most from the whole table in {names}." if most else ""
    yield _TRIMMED(
        f"trim={predicted.estimand.trim:g} leaves {left.sum():,} of {len(left):,} rows: {arms}."
        f"{differ} The estimate is for those rows alone; say so when you report it.",
    )
