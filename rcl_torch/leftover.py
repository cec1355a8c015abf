"""Confounding that the models left in the covariates, or in the clusters. See docs/method.md."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from rcl_torch.data.cells import setting
from rcl_torch.data.design import Design
from rcl_torch.data.encoding import Coding
from rcl_torch.data.groups import groups_of, some_rows
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.evidence import Evidence

LEVEL = 0.001
"""The chance of an alarm under a true g, over all covariates and arms; again for all at once."""

SIZE = 2.0
"""A shift of fewer of the effect's standard errors stays about within its interval."""

JOINT_SIZE = 0.5
"""The same for all covariates at once, where the shift is only about half of the bias."""

MOST_COLUMNS = 1000
"""Wider tables are tested one covariate at a time only: the joint test's cost is quadratic."""


class Residuals:
    """Each row's residual in its own arm, and the estimator's weight on it."""

    def __init__(self, evidence: Evidence, weights: np.ndarray) -> None:
        self.arm, self.n = evidence.treatment.numpy(), weights.shape[1]
        own = np.arange(len(self.arm)), self.arm
        self.value = evidence.outcome.numpy() - evidence.outcome_pred.numpy()[own]
        self.mass = np.ones(len(self.arm)) if evidence.weights is None else evidence.weights.numpy()
        self.weight = weights[own] * self.mass
        self.clusters = None if evidence.clusters is None else evidence.clusters.numpy()

    def for_groups(self, group: np.ndarray) -> np.ndarray:
        """The extra weights that balance the groups."""
        mass, cell = self.mass, group * self.n + self.arm
        # What an arm's weights lack in a group is shared among the arm's rows there.
        lacking = np.bincount(group, mass)[group] - np.bincount(cell, self.weight)[cell]
        return lacking * mass / np.maximum(np.bincount(cell, mass)[cell], 1e-300)

    def for_means(self, x: np.ndarray) -> np.ndarray:
        """The smallest extra weights that balance the means of all columns at once."""
        present = ~np.isnan(x)
        z = np.where(present, x, 0).astype(float)
        z = (z - z.sum(0) / np.maximum(present.sum(0), 1)) * present
        z = np.column_stack([np.ones(len(z)), z / np.maximum(z.std(0), 1e-300)])
        ridge = self.mass.mean() * np.eye(z.shape[1])  # for collinear columns
        target, extra = self.mass @ z, np.zeros(len(z))
        for arm in range(self.n):
            own = self.arm == arm
            rows, weighted = z[own], z[own] * self.mass[own, None]
            lacking = target - self.weight[own] @ rows
            extra[own] = weighted @ np.linalg.solve(rows.T @ weighted + ridge, lacking)
        return extra

    def shifts(self, extra: np.ndarray, least: np.ndarray) -> Iterator[tuple[float, int, float]]:
        """|z|, arm and shift, for each effect that the extra weights move by over `least`."""
        arm, extra = self.arm, extra / self.mass.sum()
        sums = np.bincount(arm, extra * self.value, self.n)
        for i in np.flatnonzero(np.abs(sums[1:] - sums[0]) > least) + 1:
            signed = extra * ((arm == i).astype(float) - (arm == 0))
            terms = signed * self.value
            terms = terms if self.clusters is None else np.bincount(self.clusters, terms)
            # A rare outcome may be absent from the heavy rows, whose own spread then misleads.
            typical = np.bincount(arm, self.value**2)[arm] / np.bincount(arm)[arm]
            variance = max(terms @ terms, signed**2 @ typical)
            yield abs(terms.sum()) / variance**0.5, int(i), terms.sum()


def leftover_confounding(
    design: Design, rows: np.ndarray, evidence: Evidence, chosen: Estimate
) -> list[str]:
    """An alarm if balancing one covariate, the clusters, or all means would move an effect."""
    assert chosen.weights is not None
    picked, encoder, arms = some_rows(len(rows)), design.encoder, design.arms
    residuals = Residuals(evidence.subset(picked), chosen.weights.numpy()[picked])
    x, rows = design.sample.x, rows[picked]
    errors = np.array([float(chosen.std_error(i, 0)) for i in range(1, len(arms))])

    def significant(z: float, tests: int) -> bool:
        return z > -ndtri(LEVEL / (2 * tests * len(errors)))

    def moved(arm: int, shift: float) -> str:
        return f"moves the effect of {arms[arm]!r} against {arms[0]!r} by about {shift:+,.3g}"

    least = SIZE * errors
    found: list[tuple[float, int, float, Coding | None]] = []
    for coding, place in zip(encoder.codings, encoder.slices, strict=True):
        group = groups_of(coding, x[rows, place], most_levels=len(picked) // 4)
        found += [(*s, coding) for s in residuals.shifts(residuals.for_groups(group), least)]
    if (clusters := residuals.clusters) is not None:
        found += [(*s, None) for s in residuals.shifts(residuals.for_groups(clusters), least)]
    z, arm, shift, worst = max(found, key=lambda item: item[0], default=(0, 0, 0, None))
    if significant(z, len(encoder.codings) + 1):
        return [_one_cause(worst, f"{moved(arm, shift)}, which is more than the interval allows.")]

    if len(encoder.codings) < 2 or x.shape[1] > MOST_COLUMNS:
        return []
    joint = residuals.shifts(residuals.for_means(x[rows]), JOINT_SIZE * errors)
    z, arm, shift = max(joint, default=(0, 0, 0))
    if not significant(z, 1):
        return []
    return [
        "The covariates together are not fully adjusted for: balancing all their means at once "
        f"{moved(arm, shift)}, and the interval does not show such a bias. The model may have "
        "passed over many weak confounders. Try least squares, which keeps them all: in Python, "
        "model=(LinearRegression(), LogisticRegression()) from scikit-learn."
    ]


def _one_cause(coding: Coding | None, moved: str) -> str:
    """The alarm about a covariate; None stands for the clusters."""
    if coding is None:
        return (
            f"The clusters are not adjusted for: comparing only rows of one cluster {moved} Add "
            "covariates that describe the clusters, or give their column as a categorical "
            "covariate and not as the cluster."
        )
    labels = f"If its numbers are labels, set {setting('categorical', [coding.name])}. "
    return (
        f"Covariate {coding.name!r} is not fully adjusted for: comparing only rows that are alike "
        f"in it {moved} "
        + labels * (coding.kind == "number")
        + "Check its values, or try another model, such as rf_rf."
    )
