"""Stepwise regression with a cost for each term, by the sweep operator (Goodnight 1979)."""

from collections.abc import Sequence
from math import log

import numpy as np

from rcl_torch.models.process.regression import LEAST_NOISE


class Stepwise:
    """A regression of the last column of `gram` on some of the others, at first on `start`.

    Attributes:
        costs: The χ² that each term must earn.
        floor: A term is not added if the others leave less of its sum of squares.
    """

    def __init__(
        self,
        gram: np.ndarray,
        rows: int,
        costs: np.ndarray,
        floor: np.ndarray,
        start: Sequence[int],
    ) -> None:
        self.swept, self.rows, self.costs, self.floor = gram.copy(), rows, costs, floor
        self.inside = np.zeros(len(costs), bool)
        for term in start:
            if self.swept[term, term] > floor[term]:
                self._sweep(term)

    @property
    def chosen(self) -> list[int]:
        return np.flatnonzero(self.inside).tolist()

    @property
    def slopes(self) -> np.ndarray:
        return self.swept[-1, self.chosen]

    @property
    def inverse(self) -> np.ndarray:
        """Of the chosen terms' part of `gram`."""
        return -self.swept[np.ix_(self.chosen, self.chosen)]

    def loss(self) -> float:
        """The deviance, plus the chosen terms' costs."""
        squares = max(self.swept[-1, -1], LEAST_NOISE * self.rows)
        return self.rows * log(squares) + self.costs[self.inside].sum()

    def add(self, most: int) -> None:
        """Up to `most` terms in all. Half its cost gets a term in, as it may oust a dearer one."""
        while self.inside.sum() < most:
            gains = self._gains()
            margins = np.where(self.inside | (gains < self.costs / 2), -np.inf, gains - self.costs)
            if margins.max() == -np.inf:
                break
            self._sweep(int(margins.argmax()))

    def drop(self) -> None:
        """Until every term earns its cost."""
        while (margins := np.where(self.inside, self._gains() - self.costs, np.inf)).min() < 0:
            self._sweep(int(margins.argmin()))

    def _gains(self) -> np.ndarray:
        """The χ² of adding each term that is outside, and of dropping each that is inside."""
        pivots = self.swept.diagonal()[:-1]
        noise = max(self.swept[-1, -1] / max(self.rows - self.inside.sum(), 1), LEAST_NOISE)
        pivots = np.where(self.inside | (pivots > self.floor), np.abs(pivots), np.inf)
        return self.swept[-1, :-1] ** 2 / pivots / noise

    def _sweep(self, term: int) -> None:
        """Put a term in, or take it out."""
        swept = self.swept
        pivot, column = swept[term, term], swept[term].copy()
        swept -= np.outer(column, column / pivot)
        swept[term] = swept[:, term] = column / abs(pivot)
        swept[term, term], self.inside[term] = -1 / pivot, not self.inside[term]
