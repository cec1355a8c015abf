"""Confounding that the models left in one covariate, or in the clusters. See docs/method.md."""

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
"""The chance of an alarm under a true g, over all covariates and arms."""

SIZE = 2.0
"""A shift of fewer of the effect's standard errors stays about within its interval."""


class Residuals:
    """Each row's residual in its own arm, and the estimator's weight on it."""

    def __init__(self, evidence: Evidence, weights: np.ndarray) -> None:
        self.arm, self.n = evidence.treatment.numpy(), weights.shape[1]
        own = np.arange(len(self.arm)), self.arm
        self.value = evidence.outcome.numpy() - evidence.outcome_pred.numpy()[own]
        self.mass = np.ones(len(self.arm)) if evidence.weights is None else evidence.weights.numpy()
        self.weight = weights[own] * self.mass
        self.clusters = None if evidence.clusters is None else evidence.clusters.numpy()

    def shifts(self, group: np.ndarray, least: np.ndarray) -> Iterator[tuple[float, int, float]]:
        """|z|, arm and shift, for each effect that balancing the groups moves by over `least`."""
        arm, mass, cell = self.arm, self.mass, group * self.n + self.arm
        # What an arm's weights lack in a group is shared among the arm's rows there.
        lacking = np.bincount(group, mass)[group] - np.bincount(cell, self.weight)[cell]
        extra = lacking * mass / np.maximum(np.bincount(cell, mass)[cell], 1e-300) / mass.sum()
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
    """An alarm if comparing the arms only within a covariate's groups would move an effect."""
    assert chosen.weights is not None
    picked, encoder, arms = some_rows(len(rows)), design.encoder, design.arms
    residuals = Residuals(evidence.subset(picked), chosen.weights.numpy()[picked])
    x, rows = design.sample.x, rows[picked]
    least = SIZE * np.array([float(chosen.std_error(i, 0)) for i in range(1, len(arms))])
    found: list[tuple[float, int, float, Coding | None]] = []
    for coding, place in zip(encoder.codings, encoder.slices, strict=True):
        group = groups_of(coding, x[rows, place], most_levels=len(picked) // 4)
        found += [(*shift, coding) for shift in residuals.shifts(group, least)]
    if residuals.clusters is not None:
        found += [(*shift, None) for shift in residuals.shifts(residuals.clusters, least)]
    z, arm, shift, worst = max(found, key=lambda item: item[0], default=(0, 0, 0, None))
    if z <= -ndtri(LEVEL / (2 * (len(encoder.codings) + 1) * len(least))):
        return []
    moved = f"moves the effect of {arms[arm]!r} against {arms[0]!r} by about {shift:+,.3g}"
    if worst is None:
        return [
            f"The clusters are not adjusted for: comparing only rows of one cluster {moved}, which "
            "is more than the interval allows. Add covariates that describe the clusters, or give "
            "their column as a categorical covariate and not as the cluster."
        ]
    labels = f"If its numbers are labels, set {setting('categorical', [worst.name])}. "
    return [
        f"Covariate {worst.name!r} is not fully adjusted for: comparing only rows that are alike "
        f"in it {moved}, which is more than the interval allows. "
        + labels * (worst.kind == "number")
        + "Check its values, or try another model, such as rf_rf."
    ]
