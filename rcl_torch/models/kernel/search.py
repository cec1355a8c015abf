"""Stepwise search for the products that explain what a smooth fit leaves, beyond chance.

Each round screens many products cheaply, and then adds and drops the best by their exact gain
beside that fit. As in Friedman's MARS, a new product extends one that has been found before.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from math import factorial, log

import numpy as np
import torch
from torch import Tensor

from rcl_torch.models.kernel.products import DEPTH, Factor, Products
from rcl_torch.models.kernel.proposals import ALL_ARMS, LEAST_ROWS, Bins, Term
from rcl_torch.models.kernel.regression import Rows
from rcl_torch.models.kernel.stepwise import Stepwise
from rcl_torch.tensors import as_tensor

ROUNDS, TERMS_PER_ROUND = (5, 16), 7
"""N rows get √N / 7 rounds, within these bounds, and at most so many terms for each."""

MOST_PARENTS = 70
MOST_COLUMNS, SEEDS = 60, 16
"""So many of the most important columns are cut, and the lines of so many are always parents."""

PAIRS = 6
"""Each round also tries the best products of two lines, among all columns."""

BASE_COST, CUT_COST, ARM_COST = 4.0, 4.0, 2.0
"""Parts of the χ² that a term must earn; see `Search._cost`."""

_TRIES = 25


def values_of(terms: Sequence[Term], rows: Rows) -> Tensor:
    """(N, K), with 0 outside a term's arm."""
    arms = torch.tensor([term.arm for term in terms], dtype=torch.long)[:, None]
    acts = (arms == ALL_ARMS) | (arms == rows.arm)
    return Products.of([term.product for term in terms])(rows.z).mul_(acts.T)


class Search:
    """The terms found so far, their slopes, and the residuals that they leave.

    Values and residuals are multiplied by the square root of their row's weight.

    Args:
        leave: Gives what the smooth fit would leave of each column of (N, K), as an outcome.
        importance: Of each column in that fit.
    """

    def __init__(self, rows: Rows, leave: Callable[[Tensor], Tensor], importance: Tensor) -> None:
        self.rows, self.z, self.leave = rows, rows.z, leave
        self.root = rows.weights.sqrt()[:, None]
        self.y = self.root * rows.y[:, None]
        self.left_y = leave(self.y)
        self.terms: list[Term] = []
        self.values = self.left = self.y[:, :0]
        self.slopes, self.residual = self.y.new_zeros(0), self.left_y[:, 0]
        ranked = importance.argsort(descending=True, stable=True).tolist()
        paired = [factor.column for term in self._pairs() for factor in term.product]
        columns = list(dict.fromkeys(paired + ranked))[:MOST_COLUMNS]
        self.bins = Bins(rows.z.numpy(), columns, rows.arm.numpy())
        self.seeds = [(Factor(column),) for column in ranked[:SEEDS]]
        self.rounds = int(np.clip(len(rows.z) ** 0.5 / 7, *ROUNDS))
        self.order = cache(lambda column: rows.z[:, column].argsort(stable=True).numpy())

    def run(self) -> None:
        """Until a round finds nothing new."""
        for _ in range(self.rounds):
            before = set(map(_outline, self.terms))
            shorter = [t.without(i) for t in self.terms for i in range(len(t.product))]
            shorter = [term for term in shorter if term.product]
            found = [term.product for term in [*reversed(self.terms), *shorter]]
            parents = [p for p in dict.fromkeys([(), *self.seeds, *found]) if len(p) < DEPTH]
            residual = (self.residual * self.root[:, 0]).numpy()
            new = self.bins.propose(parents[:MOST_PARENTS], residual, self.terms)
            self._choose(new + shorter + self._pairs())
            if set(map(_outline, self.terms)) <= before:
                break
        self._choose([])

    def _pairs(self) -> list[Term]:
        z, terms = self.z, self.z * (self.residual[:, None] * self.root)
        strength = ((terms.T @ z).square() / (terms.square().T @ z.square() + 1e-20)).triu(1)
        values, places = strength.flatten().topk(min(PAIRS, strength.numel()))
        pairs = (divmod(place, z.shape[1]) for place in places[values > 0].tolist())
        return [Term((Factor(first), Factor(second))) for first, second in pairs]

    def _sharpened(self) -> list[Term]:
        """The terms, with each step moved from its bin's edge to the best gap between two rows."""
        cuts = [
            (place, i)
            for place, term in enumerate(self.terms)
            for i, factor in enumerate(term.product)
            if factor.sign and factor.column in self.bins.varied
        ]
        others = [self.terms[place].without(i) for place, i in cuts]
        jumps = values_of(others, self.rows) * self.root * self.slopes[[place for place, _ in cuts]]
        found, residual = [list(term.product) for term in self.terms], self.residual.numpy()
        for (place, i), jump in zip(cuts, jumps.T.numpy(), strict=True):
            column, sign, cut = found[place][i]
            values, order = self.z[:, column].numpy(), self.order(column)
            bare, ordered = residual + jump * (sign * (values - cut) > 0), values[order]
            gains = -sign * (jump * (2 * bare - jump))[order].cumsum(dtype=float)[:-1]
            gains[np.diff(ordered) < 1e-6] = -np.inf
            best, now = int(gains.argmax()), int(np.searchsorted(ordered, cut)) - 1
            if gains[best] > gains[now]:
                cut = float(ordered[best : best + 2].mean())
                found[place][i] = Factor(column, sign, cut)
                residual = bare - jump * (sign * (values - cut) > 0)
        return [Term(tuple(sorted(f)), t.arm) for f, t in zip(found, self.terms, strict=True)]

    def _cost(self, term: Term) -> float:
        """The χ² that a term must earn: about twice the logarithm of the number of its like."""
        factors, d = term.product, self.z.shape[1]
        columns = len({factor.column for factor in factors})
        cuts = sum(bool(f.sign) and f.column in self.bins.varied for f in factors)
        choices = columns * log(d) - log(factorial(columns)) + len(factors) - columns
        return BASE_COST + 2 * choices + CUT_COST * cuts + ARM_COST * (term.arm != ALL_ARMS)

    def _choose(self, new: list[Term]) -> None:
        """Sharpen the terms, and add and drop some while that gains more than it costs."""
        start = self._sharpened()
        offered = dict.fromkeys([*start, *_variants(start), *new])
        new = [term for term in offered if term not in self.terms]
        if not new:
            return
        terms, fresh = self.terms + new, values_of(new, self.rows).mul_(self.root)
        values = torch.cat([self.values, fresh, self.y], 1)
        left = torch.cat([self.left, self.leave(fresh), self.left_y], 1)
        products = (values.T @ left).double().numpy()
        gram, base = (products + products.T) / 2, np.array([*map(self._cost, terms)])
        # A term of a few rows would learn their noise.
        squares = values[:, :-1].square()
        sizes = squares.sum(0)
        broad = sizes.square() > LEAST_ROWS * squares.square_().sum(0)
        floor = torch.where(broad, 1e-4 * sizes + 1e-12, torch.inf).numpy()
        # The root, as a large term that is still missing makes its own rows look noisy.
        costs = base * self._noisiness(left[:, :-1]) ** 0.5

        # A fresh start finds the one term that several earlier ones stood in for.
        most, first = self.rounds * TERMS_PER_ROUND, [*map(terms.index, dict.fromkeys(start))]
        tries = [Stepwise(gram, len(values), costs, floor, one) for one in (first, [])]
        for one in tries:
            one.add(min(len(first) + _TRIES, most))
            one.drop()
        best = min(tries, key=Stepwise.loss)
        self._keep(best, terms, values, left)
        # Two calm terms may differ just in the noisy rows, so each is judged beside the others.
        best.costs = base.copy()
        best.costs[best.chosen] *= self._noisiness(self.left @ as_tensor(best.inverse).float())
        best.drop()
        self._keep(best, terms, values, left)

    def _noisiness(self, values: Tensor) -> np.ndarray:
        """How much noisier than all rows are those in which each column is large; 1 at least."""
        squares, errors = values.square(), self.residual.square()
        return (errors @ squares / (squares.sum(0) * errors.mean() + 1e-30)).clamp(min=1).numpy()

    def _keep(self, found: Stepwise, terms: list[Term], values: Tensor, left: Tensor) -> None:
        self.terms, self.slopes = [terms[i] for i in found.chosen], as_tensor(found.slopes).float()
        self.values, self.left = values[:, found.chosen], left[:, found.chosen]
        self.residual = self.left_y[:, 0] - self.left @ self.slopes


def _variants(terms: Sequence[Term]) -> Iterator[Term]:
    """Each term with its steps facing every way, or with a factor cut where another term's is."""
    cuts = sorted({(f.column, f.cut) for term in terms for f in term.product if f.sign})
    for product, arm in terms:
        ways = (sorted({f, f._replace(sign=-f.sign)}) for f in product)
        found = list(itertools.product(*ways)) if len(product) > 1 else []
        for i, (column, sign, own) in enumerate(product):
            others = [(abs(cut - own), cut) for j, cut in cuts if j == column and cut != own]
            if others:
                nearest = Factor(column, sign or 1, min(others)[1])
                found.append((*product[:i], nearest, *product[i + 1 :]))
        yield from (Term(tuple(sorted(factors)), arm) for factors in found)


def _outline(term: Term) -> tuple[object, ...]:
    """A term, wherever its cuts are."""
    return term.arm, *((factor.column, bool(factor.sign)) for factor in term.product)
