"""Stepwise search for the products that explain what an additive fit leaves, beyond chance.

Each round screens many products by their bins, ranks the best by their exact gain beside that fit,
and then adds and drops some of those. As in Friedman's (1991) MARS, a new product extends one that
has been found before. It runs on the host.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from math import factorial, log

import numpy as np
import torch
from torch import Tensor

from rcl_torch.models.process.products import Factor, Products, Term
from rcl_torch.models.process.regression import LEAST_NOISE, Observations, Posterior, columns_of
from rcl_torch.models.process.screen import Bins, Screening
from rcl_torch.models.process.stepwise import Stepwise
from rcl_torch.tensors import as_tensor

_CELLS = 2**19  # of the candidates' values at a time, which then stay in the cache


@dataclass(frozen=True)
class SearchSettings:
    """The bounds of a search, and what a term must earn.

    Attributes:
        depth: The most factors in a product.
        rounds, terms_per_round: N rows get √N / 7 rounds, within these bounds, and at most so many
            terms for each.
        parents: So many products are extended in a round.
        pairs: Each round also tries the best products of two lines, among all columns: neither
            needs a main effect.
        finalists: So many of a round's proposals enter the stepwise regression.
        choice_cost: A term must earn a χ² of twice the logarithm of the number of ways to choose
            its columns (Foster and George 1994), plus this for its slope and for each of its cuts.
    """

    depth: int = 3
    rounds: tuple[int, int] = (5, 16)
    terms_per_round: int = 7
    parents: int = 70
    pairs: int = 6
    finalists: int = 64
    choice_cost: float = 4.0
    screening: Screening = field(default_factory=Screening)


class Smoother:
    """The hat matrix H of an additive `fit`, for other outcomes of the same rows.

    `features` are sorted by arm. Outcomes are rows of a (K, N) tensor, each times √weight.
    """

    def __init__(self, fit: Posterior, features: Observations) -> None:
        self.fit, self.used = fit, torch.cat([fit.kept, fit.own_kept]).unique()
        self.sizes = torch.bincount(features.arm, minlength=features.n).tolist()
        phi = columns_of(features.z, self.used).mul_(features.weights.sqrt()[:, None])
        self.by_arm = phi.split(self.sizes)

    def _sides(self, values: Tensor) -> Tensor:
        pairs = zip(self.by_arm, values.split(self.sizes, 1), strict=True)
        sides = torch.zeros(*self.fit.sums.sides.shape, len(values), dtype=torch.float64)
        sides[:, self.used] = torch.stack([phi.T @ own.T for phi, own in pairs]).double()
        return sides

    def explained(self, values: Tensor) -> Tensor:
        """vᵀ H v, (K,), at half the cost of the `residuals`."""
        shared, own = self.fit.whiten(self._sides(values))
        return shared.square().sum(0) + own.square().sum((0, 1))

    def residuals(self, values: Tensor) -> Tensor:
        """v − H v, (K, N)."""
        weights = self.fit.weights_for(self._sides(values))[:, self.used].float()
        return values - torch.cat(
            [w.T @ phi.T for phi, w in zip(self.by_arm, weights, strict=True)], 1
        )


class Search:
    """The terms found so far, their slopes, and the residuals that they leave.

    Values and residuals are multiplied by the square root of their row's weight.

    Args:
        rows: Tamed columns, sorted by arm.
        importance: Of each column in the additive fit, (d,).
    """

    def __init__(
        self, rows: Observations, smoother: Smoother, importance: Tensor, settings: SearchSettings
    ) -> None:
        self.rows, self.settings = rows, settings
        self.columns = columns = rows.z.T.contiguous()
        self.squares = columns.square()
        arms = torch.arange(rows.n)[:, None] == rows.arm
        self.acting = torch.cat([arms, torch.ones_like(arms[:1])]).float()  # the last is ALL_ARMS
        self.rounds = int(np.clip(len(rows.z) ** 0.5 / 7, *settings.rounds))
        self.order = cache(lambda column: columns[column].argsort(stable=True).numpy())
        self.shares: dict[Term, float] = {}
        self.restart(rows.weights, smoother)
        ranked = importance.argsort(descending=True, stable=True).tolist()
        paired = [factor.column for term in self._pairs() for factor in term.product]
        cut = list(dict.fromkeys(paired + ranked))
        self.bins = Bins(columns.numpy(), cut, rows.arm.numpy(), settings.screening)

    def restart(self, weights: Tensor, smoother: Smoother) -> None:
        """Forget the terms, and from now on see only the rows that have `weights`."""
        self.smoother, self.root, self.count = smoother, weights.sqrt(), int((weights > 0).sum())
        self.y = (self.root * self.rows.y)[None]
        self.left_y = smoother.residuals(self.y)
        self.terms: list[Term] = []
        self.left, self.residual = self.y[:0], self.left_y[0]
        self.slopes, self.inverse = self.y.new_zeros(0), np.zeros((0, 0))

    def run(self) -> list[Term]:
        """Until a round finds nothing new."""
        for _ in range(self.rounds):
            before = set(map(_outline, self.terms))
            self._round(self._proposals())
            if set(map(_outline, self.terms)) <= before:
                break
        self._round([])
        return self.terms

    def retry(self, terms: list[Term]) -> list[Term]:
        """In place of `run`, start from `terms` that were found on other rows too.

        Each must earn its cost again, has its steps placed anew, and meets a round of rivals.
        """
        self._select(terms, [])
        self._round(self._proposals())
        return self.terms

    def explained(self) -> Tensor:
        """The terms times their slopes, in every row, (N,)."""
        return self.slopes @ self._values(self.terms, weighted=False)

    def _values(self, terms: Sequence[Term], weighted: bool = True) -> Tensor:
        """(K, N), with 0 outside a term's arm."""
        acting = self.acting * self.root if weighted else self.acting
        arms = torch.tensor([term.arm % len(self.acting) for term in terms], dtype=torch.long)
        products = Products.of([term.product for term in terms])
        return products(self.columns).mul_(acting.index_select(0, arms))

    def _round(self, proposals: list[Term]) -> None:
        start = list(dict.fromkeys(self._sharpened()))
        known = {*start, *self.terms}
        offered = [t for t in dict.fromkeys([*_variants(start), *proposals]) if t not in known]
        self._select(start, self._finalists(offered))

    def _proposals(self) -> list[Term]:
        shorter = [term.without(i) for term in self.terms for i in range(len(term.product))]
        shorter = [term for term in shorter if term.product]
        present = [term.product for term in [*reversed(self.terms), *shorter]]
        every = dict.fromkeys([(), *present])
        parents = [p for p in every if len(p) < self.settings.depth][: self.settings.parents]
        children = self.bins.propose(parents, (self.residual * self.root).numpy(), self.terms)
        return children + shorter + self._pairs()

    def _pairs(self) -> list[Term]:
        """The products of two lines with the largest robust score statistics."""
        z, scores = self.columns, self.columns * (self.residual * self.root)
        strength = ((scores @ z.T).square() / (scores.square_() @ self.squares.T + 1e-20)).triu(1)
        values, places = strength.flatten().topk(min(self.settings.pairs, strength.numel()))
        pairs = (divmod(place, len(z)) for place in places[values > 0].tolist())
        return [Term((Factor(first), Factor(second))) for first, second in pairs]

    def _sharpened(self) -> list[Term]:
        """The terms, with each step moved to the best gap between two of the rows that it parts."""
        steps = [
            (place, i)
            for place, term in enumerate(self.terms)
            for i, factor in enumerate(term.product)
            if factor.sign and factor.column in self.bins.varied
        ]
        jumps = self._values([self.terms[place].without(i) for place, i in steps])
        jumps *= self.slopes[[place for place, _ in steps], None]
        factors = [list(term.product) for term in self.terms]
        residual, least = self.residual.numpy().copy(), self.settings.screening.least_rows
        for (place, i), jump in zip(steps, jumps.numpy(), strict=True):
            column, sign, cut = factors[place][i]
            rows = self.order(column)[jump[self.order(column)] != 0]
            values, jump = self.columns[column].numpy()[rows], jump[rows]
            bare = residual[rows] + jump * (sign * (values - cut) > 0)
            gains = -sign * (jump * (2 * bare - jump)).cumsum(dtype=float)[:-1]
            gains[np.diff(values) < 1e-6] = -np.inf
            gains[slice(-least + 1, None) if sign > 0 else slice(least - 1)] = -np.inf
            if gains.max(initial=-np.inf) > -np.inf:
                cut = float(values[gains.argmax() :][:2].mean())
                factors[place][i] = Factor(column, sign, cut)
                residual[rows] = bare - jump * (sign * (values - cut) > 0)
        return [Term(tuple(sorted(f)), t.arm) for f, t in zip(factors, self.terms, strict=True)]

    def _costs(self, terms: Sequence[Term]) -> np.ndarray:
        """The χ² that each must earn, as `SearchSettings` says."""
        costs = []
        for factors, _ in terms:
            columns = len({factor.column for factor in factors})
            ways = (
                columns * log(len(self.columns)) - log(factorial(columns)) + len(factors) - columns
            )
            cuts = sum(bool(f.sign) and f.column in self.bins.varied for f in factors)
            costs.append(2 * ways + self.settings.choice_cost * (1 + cuts))
        return np.array(costs)

    def _finalists(self, offered: list[Term]) -> list[Term]:
        """Those whose χ², beside the additive fit and the present terms, is furthest above cost."""
        if len(offered) <= self.settings.finalists:
            return offered
        gains, step = [], max(_CELLS // len(self.root), 32)
        for at in range(0, len(offered), step):
            values = self._values(offered[at : at + step])
            sizes, overlap = values.norm(dim=1).double() ** 2, (self.left @ values.T).double()
            free = sizes * (1 - self._additive_shares(offered[at : at + step], values, sizes))
            free -= (overlap * (as_tensor(self.inverse) @ overlap)).sum(0)
            gains.append((values @ self.residual) ** 2 / free.maximum(1e-4 * sizes + 1e-12))
        noise = max(float(self.residual @ self.left_y[0]) / self.count, LEAST_NOISE)
        merit = torch.cat(gains).numpy() / noise / self._costs(offered)
        return [offered[i] for i in np.argsort(-merit, kind="stable")[: self.settings.finalists]]

    def _additive_shares(self, terms: list[Term], values: Tensor, sizes: Tensor) -> Tensor:
        """vᵀ H v / vᵀ v of each term. It hardly differs between folds, so it is computed once."""
        if new := [i for i, term in enumerate(terms) if term not in self.shares]:
            shares = self.smoother.explained(values[new]) / sizes[new].clamp(min=1e-12)
            self.shares.update(zip((terms[i] for i in new), shares.tolist(), strict=True))
        return sizes.new_tensor([self.shares[term] for term in terms])

    def _select(self, start: list[Term], rivals: list[Term]) -> None:
        """From `start`, add and drop terms while that gains more than it costs."""
        if not (terms := start + rivals):
            return
        values = torch.cat([self._values(terms), self.y])
        left = self.smoother.residuals(values)
        products = (values @ left.T).double().numpy()
        gram, base = (products + products.T) / 2, self._costs(terms)
        # A term must add something to the others, and must not rest on a few rows.
        squares = values[:-1].square_()
        sizes = squares.sum(1)
        broad = sizes.square() > self.settings.screening.least_rows * squares.square_().sum(1)
        floor = torch.where(broad, 1e-4 * sizes + 1e-12, torch.inf).numpy()
        del values, squares
        # The root, as a large term that is still missing makes its own rows look noisy.
        costs = base * self._noisiness(left[:-1]) ** 0.5

        # A fresh start finds the one term that several earlier ones stood in for.
        starts = [range(len(start)), range(0)][: 1 + bool(start and rivals)]
        tries = [Stepwise(gram, self.count, costs, floor, one) for one in starts]
        for one in tries:
            one.add(self.rounds * self.settings.terms_per_round)
            one.drop()
        best = min(tries, key=Stepwise.loss)
        self._keep(best, terms, left)
        # Two calm terms may differ just in the noisy rows, so each is judged beside the others.
        best.costs = base.copy()
        best.costs[best.chosen] *= self._noisiness(as_tensor(best.inverse).float() @ self.left)
        best.drop()
        self._keep(best, terms, left)

    def _noisiness(self, values: Tensor) -> np.ndarray:
        """How much noisier than all rows are those in which each of (K, N) is large; 1 at least."""
        squares, errors = values.square(), self.residual.square()
        expected = squares.sum(1) * errors.sum() / self.count
        return (squares @ errors / (expected + 1e-30)).clamp(min=1).numpy()

    def _keep(self, best: Stepwise, terms: list[Term], left: Tensor) -> None:
        self.terms, self.slopes = [terms[i] for i in best.chosen], as_tensor(best.slopes).float()
        self.left, self.inverse = left[best.chosen], best.inverse
        self.residual = self.left_y[0] - self.slopes @ self.left


def _variants(terms: Sequence[Term]) -> Iterator[Term]:
    """Each term with its steps facing every way, or with a factor cut where another term's is."""
    cuts = sorted({(f.column, f.cut) for term in terms for f in term.product if f.sign})
    for product, arm in terms:
        ways = (sorted({f, f._replace(sign=-f.sign)}) for f in product)
        shapes = list(itertools.product(*ways)) if len(product) > 1 else []
        for i, (column, sign, own) in enumerate(product):
            others = [(abs(cut - own), cut) for j, cut in cuts if j == column and cut != own]
            if others:
                nearest = Factor(column, sign or 1, min(others)[1])
                shapes.append((*product[:i], nearest, *product[i + 1 :]))
        yield from (Term(tuple(sorted(factors)), arm) for factors in shapes)


def _outline(term: Term) -> tuple[object, ...]:
    """A term, wherever its cuts are."""
    return term.arm, *((factor.column, bool(factor.sign)) for factor in term.product)
