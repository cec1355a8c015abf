"""Covariates that all but copy the treatment or the outcome."""

import numpy as np
import pandas as pd

from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.columns.groups import groups_of, some_rows
from rcl_torch.tables.sample import Sample

_TREATMENT_SHARE = 0.88  # a 0/1 column that agrees with an even treatment in 97% of rows
_OUTCOME_SHARE = 0.97  # an earlier measurement of the outcome may well explain 90%


def copy_warnings(sample: Sample, encoder: Encoder, treatment: str, outcome: str) -> list[str]:
    """A warning for each covariate that alone explains nearly all of an arm or of the outcome."""
    rows = some_rows(len(sample.outcome))
    y = sample.outcome[rows]
    ranks = pd.Series(y).rank().to_numpy()
    arms = [sample.treatment[rows] == arm for arm in range(sample.n_arms == 2, sample.n_arms)]
    found = []
    for coding, place in zip(encoder.codings, encoder.slices, strict=True):
        block = sample.x[rows, place]
        groups = groups_of(coding, block)
        linear = 0.0 if coding.kind == "category" else _squared_correlation(block[:, 0], y)
        share = max(_explained(groups, arm) for arm in arms)
        if share >= _TREATMENT_SHARE:
            found.append(
                f"Covariate {coding.name!r} all but copies the treatment {treatment!r}: alone it "
                f"explains {share:.0%} of who is in an arm. Adjusting for it leaves no comparable "
                "rows. If it records or follows from the treatment, leave it out of the covariates."
            )
        share = max(_explained(groups, ranks), linear)
        if share >= (_TREATMENT_SHARE if sample.binary else _OUTCOME_SHARE):
            found.append(
                f"Covariate {coding.name!r} all but copies the outcome {outcome!r}: alone it "
                f"explains {share:.0%} of its variation. If it was measured after the treatment, "
                "adjusting for it hides the effect: leave it out of the covariates."
            )
    return found


def _explained(groups: np.ndarray, target: np.ndarray) -> float:
    """The adjusted R² of predicting `target` by its mean in each group."""
    sizes = np.bincount(groups)
    freedom = len(target) - np.count_nonzero(sizes)
    if freedom < 5 or target.min() == target.max():
        return 0.0
    means = np.bincount(groups, target) / np.maximum(sizes, 1)
    return float(1 - np.square(target - means[groups]).sum() / freedom / target.var(ddof=1))


def _squared_correlation(values: np.ndarray, target: np.ndarray) -> float:
    present = ~np.isnan(values)
    if present.sum() < max(10, len(values) / 2):
        return 0.0
    a, b = (part - part.mean() for part in (values[present].astype(np.float64), target[present]))
    scale = (a @ a) * (b @ b)
    return float((a @ b) ** 2 / scale) if scale > 0 else 0.0
