"""Rows that are not independent, though nothing was declared: visits, or imputations."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.tables.assignment import INDEX
from rcl_torch.tables.reading.cells import setting

DESIGN_EFFECT = 1.44
"""The variance ratio at which a 95% interval covers 90% of the time."""

LEVEL = 0.001

_STACKED = declare(
    "stacked_imputations",
    "alarm",
    meaning="A column divides the table into equal parts that repeat one another's outcomes.",
    remedy="Paste the `imputation` that the message gives.",
)
_REPEATED = declare(
    "repeated_units",
    "alarm",
    meaning="Rows that share a value of some column, such as a subject's number, are so alike that "
    "clustering on it would widen the interval by a fifth or more.",
    remedy="Paste the `cluster` that the message gives.",
)


def stacked_imputations(evidence: Evidence) -> Iterator[Finding]:
    """Copies of one table count as so many times its rows."""
    if (name := evidence.design.stacked) is not None:
        yield _STACKED(
            f"Column {name!r} divides the table into equal parts that repeat one another's "
            "outcomes, as stacked imputations do. Each copy was counted as new rows, so the "
            f"interval is far too narrow. Set {setting('imputation', name)}, which pools them by "
            "Rubin's rules. If they are plain copies, keep one."
        )


def repeated_units(evidence: Evidence) -> Iterator[Finding]:
    """The design effect of each column that may mark units: clustered over plain variance."""
    design = evidence.design
    for name, codes in design.recurring.items():
        codes = codes[evidence.rows]
        count = len(np.unique(codes))
        ratio = max(_design_effect(terms, codes) for terms in _terms(evidence))
        if not ratio > max(DESIGN_EFFECT, chdtri(count, LEVEL) / count):
            continue
        remedy = f"set {setting('cluster', name)}"
        if name.startswith(INDEX):
            level = name.removeprefix(INDEX).rpartition(" ")[2] or 0
            remedy = f"set cluster=frame.index.get_level_values({level})"
        yield _REPEATED(
            f"The {len(codes):,} rows have only {count:,} values of "
            f"{name if name.startswith(INDEX) else repr(name)}, and rows that share one are "
            "alike. They were counted as independent, so the interval should be about "
            f"{ratio**0.5:.1f} times as wide. If they are rows of one person or unit, {remedy}."
        )
        return


def _terms(evidence: Evidence) -> Iterator[np.ndarray]:
    """Each row's term in the error of each effect, and in that of each plain difference.

    Models that have seen a unit's other rows hide its own part in the first. The second serves
    where they can tell the units apart, and the arms too, by a covariate.
    """
    rows, influence = evidence.predictions, evidence.chosen.influence
    arm, y = rows.seen_in.numpy(), rows.outcome.numpy()
    own = np.stack([evidence.shares * (arm == i) for i in range(len(evidence.design.arms))], 1)
    own /= own.sum(0).clip(1e-300)
    plain = own * (y[:, None] - y @ own)
    kinds = [] if influence is None else [np.nan_to_num(influence.numpy())]
    if not kinds or set(evidence.design.recurring) & set(evidence.design.encoder.covariates):
        kinds.append(plain)
    for terms in kinds:
        yield from (terms[:, 1:] - terms[:, :1]).T


def _design_effect(terms: np.ndarray, codes: np.ndarray) -> float:
    return float(np.square(np.bincount(codes, terms)).sum() / max(terms @ terms, 1e-300))
