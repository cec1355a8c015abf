"""How far an effect moves when extra weights on the residuals balance the arms further."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rcl_torch.estimators.estimands import Population
from rcl_torch.estimators.predictions import Predictions

_SWEEPS = 5


class Shift(NamedTuple):
    """The move in the effect of `arm` against arm 0, and its |z| under a true g."""

    z: float
    arm: int
    size: float


class Rebalanced(NamedTuple):
    """Extra weights, and the adjusted R² of the residuals on what those balance."""

    extra: np.ndarray
    explained: float


def standardised(x: np.ndarray) -> np.ndarray:
    """Columns with mean 0 and SD 1. Missing values and constant columns become 0."""
    present = ~np.isnan(x)
    z = np.where(present, x, 0).astype(float)
    mean = z.sum(0) / np.maximum(present.sum(0), 1)
    z = (z - mean) * present
    spread = z.std(0)
    return z / np.where(spread > 1e-12 * np.abs(mean), spread, np.inf)


class Residuals:
    """Each row's residual in its own arm, and the estimator's weight on it."""

    def __init__(self, predictions: Predictions, weights: np.ndarray, among: Population) -> None:
        self.arm, self.n = predictions.treatment.numpy(), weights.shape[1]
        own = np.arange(len(self.arm)), self.arm
        seen = (predictions.seen_in >= 0).numpy()
        self.value = (predictions.outcome.numpy() - predictions.outcome_pred.numpy()[own]) * seen
        count = len(self.arm)
        self.target = predictions.shares_in(among).numpy() * count
        self.weight = weights[own] * predictions.shares.numpy() * count
        kept = seen if among.kept is None else seen * among.kept[0].numpy()
        self.mass = predictions.shares.numpy() * count * kept
        groups = [] if predictions.groups is None else list(predictions.groups.numpy().T)
        for labels in [*groups, self.arm] * (_SWEEPS if len(groups) else 0):
            # The estimator compares the arms within these, so their levels move no effect.
            sums, sizes = (np.bincount(labels, v) for v in (self.mass * self.value, self.mass))
            self.value -= (sums / np.maximum(sizes, 1e-300))[labels] * seen
        self.clusters = None if predictions.clusters is None else predictions.clusters.numpy()

    def for_groups(self, group: np.ndarray) -> Rebalanced:
        """The extra weights that balance the groups."""
        mass, cell = self.mass, group * self.n + self.arm
        # What an arm's weights lack in a group is shared among the arm's rows there.
        lacking = np.bincount(group, self.target)[group] - np.bincount(cell, self.weight)[cell]
        sizes = np.bincount(cell, mass)
        size = np.maximum(sizes[cell], 1e-300)
        fitted = np.bincount(cell, mass * self.value)[cell] / size
        return Rebalanced(lacking * mass / size, self._explained(fitted, int((sizes > 0).sum())))

    def for_means(self, z: np.ndarray) -> Rebalanced:
        """The smallest extra weights that balance the means of all standardised columns."""
        z = np.column_stack([np.ones(len(z)), z])
        ridge = self.mass.mean() * np.eye(z.shape[1])  # for collinear columns
        target, (extra, fitted) = self.target @ z, np.zeros((2, len(z)))
        for arm in range(self.n):
            own = self.arm == arm
            rows = z[own]
            weighted = rows * self.mass[own, None]
            lacking = target - self.weight[own] @ rows
            sides = np.column_stack([lacking, self.value[own] @ weighted])
            solved = np.linalg.solve(rows.T @ weighted + ridge, sides)
            extra[own], fitted[own] = weighted @ solved[:, 0], rows @ solved[:, 1]
        return Rebalanced(extra, self._explained(fitted, self.n * z.shape[1]))

    def _explained(self, fitted: np.ndarray, parameters: int) -> float:
        total, free = self.mass @ self.value**2, 1 - parameters / len(fitted)
        if total == 0 or free <= 0:
            return 1.0
        return max(0.0, 1 - self.mass @ (self.value - fitted) ** 2 / free / total)

    def shifts(self, extra: np.ndarray, least: np.ndarray) -> Iterator[Shift]:
        """One for each effect that the extra weights move by over `least`."""
        arm, extra = self.arm, extra / len(extra)
        sums = np.bincount(arm, extra * self.value, self.n)
        for i in np.flatnonzero(np.abs(sums[1:] - sums[0]) > least) + 1:
            signed = extra * ((arm == i).astype(float) - (arm == 0))
            terms = signed * self.value
            terms = terms if self.clusters is None else np.bincount(self.clusters, terms)
            # A rare outcome may be absent from the heavy rows, whose own spread then misleads.
            typical = np.bincount(arm, self.value**2)[arm] / np.bincount(arm)[arm]
            variance = max(terms @ terms, signed**2 @ typical)
            yield Shift(abs(terms.sum()) / variance**0.5, int(i), terms.sum())

    def interactions(self, z: np.ndarray, owner: np.ndarray, count: int) -> list[tuple[int, int]]:
        """The pairs of columns, of different owners, whose product follows the residuals most."""
        terms = z * (self.value * self.mass)[:, None]
        strength = (terms.T @ z) ** 2 / np.maximum((terms**2).T @ z**2, 1e-300)
        first, second = np.nonzero(owner[:, None] < owner)
        best = np.argsort(-strength[first, second])[:count]
        return list(zip(first[best], second[best], strict=True))
