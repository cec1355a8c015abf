"""A learner as two halves: an outcome model and a propensity model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rcl_torch.errors import InputError
from rcl_torch.models.learner import Fitted, Learner, Progress, Runtime, part
from rcl_torch.tables.sample import Sample, Split


class FittedNuisance(Protocol):
    """Like `Fitted`, for g alone or π alone."""

    @property
    def history(self) -> list[dict[str, float]]: ...

    def predict(self, x: np.ndarray, member: int) -> np.ndarray: ...


class Nuisance(Protocol):
    """Like `Learner`, for g alone or π alone."""

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> FittedNuisance: ...


@dataclass(frozen=True)
class FittedPair(Fitted):
    outcome: FittedNuisance
    propensity: FittedNuisance

    @property
    def history(self) -> list[dict[str, float]]:
        """The outcome half's curves, else the propensity half's: their steps differ."""
        return self.outcome.history or self.propensity.history

    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        return self.outcome.predict(x, member), self.propensity.predict(x, member)


@dataclass(frozen=True)
class Pair(Learner):
    """A `Learner` whose halves know nothing of each other."""

    outcome: Nuisance
    propensity: Nuisance

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> FittedPair:
        return FittedPair(
            self.outcome.fit(sample, splits, seed, runtime, part(progress, 0, 2)),
            self.propensity.fit(sample, splits, seed, runtime, part(progress, 1, 2)),
        )


def require_every_arm(sample: Sample, rows: np.ndarray) -> None:
    """Raise unless `rows` give a member something to learn of each arm."""
    weights = None if sample.weights is None else sample.weights[rows]
    if not np.bincount(sample.treatment[rows], weights, sample.n_arms).all():
        raise InputError(
            "An arm has no rows to learn from in one of the folds. "
            "Use fewer folds, or merge or leave out the smallest arm."
        )
