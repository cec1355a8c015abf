"""Products that may explain some residuals, screened by their sums over each column's bins.

A *child* is a *parent* product times one more factor: a column's line, or a step at a bin's edge.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse

from rcl_torch.models.process.products import ALL_ARMS, Factor, Product, Products, Term


@dataclass(frozen=True)
class Screening:
    """How many products are looked at, and how many of those are proposed.

    Attributes:
        columns, arms: Only the most important columns are cut, and only the largest arms are
            searched for products of their own.
        bins: Coarse, as the search moves each step to its best place afterwards.
        least_rows: No cut leaves fewer on one side: a term of a few rows would learn their noise.
        singles, children: How many of the best single factors, and of longer products.
    """

    columns: int = 60
    arms: int = 4
    bins: int = 24
    least_rows: int = 8
    singles: int = 20
    children: int = 40

    def cuts(self, values: np.ndarray) -> np.ndarray:
        """Halfway between neighbouring values: all of them, or those at evenly spaced ranks."""
        distinct, counts = np.unique(values, return_counts=True)
        below = counts.cumsum()[:-1]
        places = np.flatnonzero(np.minimum(below, len(values) - below) >= self.least_rows)
        if len(places) >= self.bins:
            ranks = np.arange(1, self.bins) * len(values) / self.bins
            nearest = np.searchsorted(below[places], ranks).clip(max=len(places) - 1)
            places = places[np.unique(nearest)]
        return (distinct[places] + distinct[places + 1]) / 2


class Bins:
    """The bins of some `columns` of z, (d, N), side by side. They know no outcome.

    Each bin stands for the step at its lower edge, and a column's first bin for its line.

    Attributes:
        edges: Where each column's bins start, and where the last end.
        block: Each bin's column, as a position in `columns`.
        varied: The columns that can be cut in more than one place.
        arms: What the second axis of the sums stands for.
    """

    def __init__(
        self, z: np.ndarray, columns: list[int], arm: np.ndarray, settings: Screening
    ) -> None:
        self.settings, columns = settings, columns[: settings.columns]
        cuts = [settings.cuts(z[j]) for j in columns]
        sizes = [len(own) + 1 for own in cuts]
        self.z, self.columns, self.edges = z, columns, np.r_[0, np.cumsum(sizes)]
        self.varied = {j for j, own in zip(columns, cuts, strict=True) if len(own) > 1}
        self.block = np.repeat(np.arange(len(columns)), sizes)
        self.cut, count = np.concatenate([np.r_[0, own] for own in cuts]), sum(sizes)
        codes = np.stack([np.searchsorted(c, z[j]) for c, j in zip(cuts, columns, strict=True)])
        codes = (codes.T + self.edges[:-1]).ravel()
        totals = np.bincount(codes, z[columns].T.ravel(), count)
        self.centre = totals / np.bincount(codes, None, count).clip(1)

        largest = np.argsort(-np.bincount(arm), kind="stable")[: settings.arms]
        self.arms, slot = [ALL_ARMS, *largest.tolist()], np.full(arm.max() + 1, settings.arms)
        slot[largest] = np.arange(len(largest))
        places = codes + np.repeat(slot[arm], len(columns)) * count
        marks = np.ones(len(places), np.float32), places, np.arange(len(arm) + 1) * len(columns)
        self.marks = sparse.csc_array(marks, ((slot.max() + 1) * count, len(arm)))
        self.known: dict[Product, tuple[np.ndarray, ...]] = {}

    def _binned(self, values: np.ndarray) -> np.ndarray:
        """(P, N) → the sums in each bin, (P, arms, bins)."""
        by_arm = (self.marks @ values.T).T.reshape(len(values), -1, len(self.cut))
        return np.concatenate([by_arm.sum(1, keepdims=True), by_arm], 1)[:, : len(self.arms)]

    def _times_factors(self, binned: np.ndarray, power: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """From those, the sums of the values times each factor to a power, and of the values."""
        starts, running = self.edges[:-1], binned.cumsum(2, dtype=float)
        above = running[..., self.edges[1:] - 1][..., self.block] - running + binned
        total = above[..., starts][..., self.block]
        above[..., starts] = np.add.reduceat(binned * self.centre**power, starts, 2)
        return above, total

    def _falls(self, parents: Sequence[Product], residual: np.ndarray) -> np.ndarray:
        """How far each child, beside its parent, lowers the squared error, (P, arms, bins)."""
        if len(self.known) > 2 * len(parents):  # each holds a value for every row
            self.known = {parent: self.known[parent] for parent in parents if parent in self.known}
        if new := [parent for parent in parents if parent not in self.known]:
            values = Products.of(new)(torch.from_numpy(self.z)).numpy()
            binned = self._binned(np.square(values))
            sums, mass = self._times_factors(binned)
            mean = sums / (mass + 1e-12)
            spread = self._times_factors(binned, 2)[0] - mean * sums
            gain = (spread > 1e-4 * mass + 1e-6) / np.maximum(spread, 1e-6)
            self.known.update(zip(new, zip(values, mean, gain, strict=True), strict=True))
        values, mean, gain = map(np.stack, zip(*(self.known[p] for p in parents), strict=True))
        sums, total = self._times_factors(self._binned(values * residual))
        return (sums - mean * total) ** 2 * gain

    def propose(
        self, parents: Sequence[Product], residual: np.ndarray, present: Sequence[Term]
    ) -> list[Term]:
        """The best children of the `parents`, of which the first is the empty product.

        Also each `present` term with one factor in another shape. Those have little to gain
        beside the term, so they would not come first, but they may take its place.
        """
        falls = self._falls(parents, residual)

        def children(parent: int, arm: int, block: int, share: float) -> list[Term]:
            """The line and the best step, each if it gains this share of the other's gain."""
            first, column = self.edges[block], self.columns[block]
            own = falls[parent, arm, first : self.edges[block + 1]]
            factors = [Factor(column)] if own[0] > share * own.max() else []
            if own[1:].max(initial=0) > share * own[0]:
                cut = float(self.cut[first + 1 + own[1:].argmax()])
                factors += [Factor(column, sign, cut) for sign in ((1, -1) if parent else (1,))]
            return [Term(tuple(sorted((*parents[parent], f))), self.arms[arm]) for f in factors]

        best, proposed = np.maximum.reduceat(falls, self.edges[:-1], 2), []
        quotas = (0, best[:1], self.settings.singles), (1, best[1:], self.settings.children)
        for skipped, part, count in quotas:
            places = np.unravel_index(np.argsort(-part, None)[:count], part.shape)
            for parent, arm, block in zip(*places, strict=True):
                proposed += children(parent + skipped, arm, block, 0.8)
        for term in present:
            for i, factor in enumerate(term.product):
                rest, arm = term.without(i)
                if rest in parents and factor.column in self.columns:
                    block = self.columns.index(factor.column)
                    proposed += children(parents.index(rest), self.arms.index(arm), block, 0.2)
        return proposed
