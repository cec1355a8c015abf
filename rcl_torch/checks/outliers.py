"""A few outcomes so far from all the others that they decide the estimate."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.tables.reading.cells import locate

TIMES = 10
"""How many times further from the median than any other a wild outcome lies."""

_MOST_WILD = 0.005  # of the rows, but three in any case
_FEWEST_OTHERS = 10  # that differ from the median, to tell what is ordinary

_WILD_OUTCOME = declare(
    "wild_outcome",
    "alarm",
    meaning="Up to three outcomes, or 0.5% of them, lie ten times further from the median than any "
    "other does, and the covariates do not predict that.",
    remedy="Correct the cell, or empty it. If it is true, cap the outcome or take its logarithm.",
)


def wild_outcome(evidence: Evidence) -> Iterator[Finding]:
    """A slip of the decimal point, or a code such as 999999."""
    design, sample = evidence.design, evidence.design.sample
    live = np.diff(design.kept, prepend=-1) > 0  # a counted row, once
    live &= True if design.copy is None else design.copy == 0
    live &= True if sample.observed is None else sample.observed
    live &= True if sample.weights is None else sample.weights > 0
    rows = np.flatnonzero(live)
    if sample.binary or len(rows) <= 2 * _FEWEST_OTHERS:
        return
    distance = np.abs(sample.outcome[rows] - np.median(sample.outcome[rows]))
    most = max(3, int(_MOST_WILD * len(rows)))
    order = np.argpartition(-distance, most + _FEWEST_OTHERS)[: most + _FEWEST_OTHERS]
    order = order[np.argsort(-distance[order])]
    far = distance[order]
    jumps = np.flatnonzero((far[:most] > TIMES * far[1 : most + 1]) & (far[_FEWEST_OTHERS:] > 0))
    if not len(jumps):
        return
    wild, predicted = rows[order[: jumps[-1] + 1]], evidence.predictions
    others = np.setdiff1d(rows, wild, assume_unique=True)
    if (own := np.isin(evidence.rows, wild)).any():  # a covariate or denominator may be as large
        y = predicted.outcome.numpy()
        g = predicted.outcome_pred.numpy()[np.arange(len(y)), predicted.treatment.numpy()]
        if np.abs(y - g)[own].max() < TIMES / 2 * np.abs(y[~own] - np.median(y)).max():
            return
    cells = pd.Series(sample.outcome[wild], design.index[wild], name=design.outcome)
    yield _WILD_OUTCOME(
        f"{locate(cells, np.ones(len(wild), bool))}, while all other outcomes lie from "
        f"{sample.outcome[others].min():,.6g} to {sample.outcome[others].max():,.6g}. That alone "
        "decides the estimate. Correct it, or empty the cell if it stands for a missing value. If "
        "it is true, cap the outcome or take its logarithm, and say so when you report it."
    )
