"""Bayesian linear regression on the features, from sums over rows.

Arm a's outcome is φ·(w + c_a): w is shared, and c_a is the arm's own. The prior variances of both
maximise the marginal likelihood, by MacKay's (1992) fixed-point iteration.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rcl_torch.linalg.solve import cholesky
from rcl_torch.models.kernel.features import Layout

KINSHIP = 0.5
"""2 / τ², where the logarithms of one family's variances have the prior SD τ."""

LEAST_SIGNAL = 0.05
"""A weight is left out if its prior variance is below this share of its sampling variance."""

BREADTH, OWN_SHARE = 8, 0.3
"""N rows get at most BREADTH·√N shared weights, and each arm this share of as many own ones."""

SLACK, OWN_SLACK = 1.2, 0.5
"""Added to the logarithms of the shared and of the arms' own variances. Shrinking what the arms
share leaves confounding behind, whereas the noise that replaces it averages out."""

_HASTE = 1.5  # the plain iteration nears a variance of 0 slowly
_OWN_START = -3.0
_JITTER = 2e-6  # of the diagonal: the rounding of sums in float32
_LEAST_NOISE = 1e-6


class Rows(NamedTuple):
    """Columns or features, (N, d); each row's arm, standardised outcome and weight; and n arms."""

    z: Tensor
    arm: Tensor
    y: Tensor
    weights: Tensor
    n: int

    def take(self, places: Tensor | np.ndarray) -> "Rows":
        z, arm, y, weights = (part[places] for part in self[:-1])
        return Rows(z, arm, y, weights, self.n)

    def to(self, device: torch.device | str) -> "Rows":
        z, arm, y, weights = (part.to(device) for part in self[:-1])
        return Rows(z, arm, y, weights, self.n)


@dataclass(frozen=True)
class Moments:
    """Weighted sums over rows. With φₛ the features that may differ between arms:

    Attributes:
        gram: Σ φ φᵀ, (F, F).
        strips: Σ φₛ φᵀ over each arm, (n, S, F).
        sides: Σ y φ over each arm, (n, F).
        totals: Σ y², and the sum of the weights.
    """

    gram: Tensor
    strips: Tensor
    sides: Tensor
    totals: Tensor

    @classmethod
    def of(cls, features: Rows, layout: Layout, solver: torch.device | str = "cpu") -> "Moments":
        """Summed where the features are, and kept in float64 on `solver`, as the `layout` is."""
        phi, arm, y, weights, n = features
        size, root = phi.shape[1], weights.sqrt()
        shapes = (size, size), (n, len(layout.own), size), (n, size), (2,)
        found = cls(*(layout.start.new_zeros(shape) for shape in shapes))
        for a in arm.unique().tolist():
            rows = (arm == a).nonzero()[:, 0]
            part = phi.index_select(0, rows).mul_(root[rows, None])
            gram = (part.T @ part).to(solver)
            found.gram.add_(gram)
            found.strips[a] += gram[layout.own]
            found.sides[a] += ((y * root)[rows] @ part).to(solver)
        found.totals.add_(torch.stack([weights @ y.square(), weights.sum()]).to(solver))
        return found

    def only(self, usable: Tensor, layout: Layout) -> "Moments":
        """As if the features that are not `usable`, (F,), were 0 in every row."""
        if usable.all():
            return self
        both = usable[:, None] & usable
        return Moments(
            self.gram * both, self.strips * both[layout.own], self.sides * usable, self.totals
        )

    def plus(self, other: "Moments", sign: int = 1) -> "Moments":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Moments(*(torch.add(mine, theirs, alpha=sign) for mine, theirs in pairs))


class Prior(NamedTuple):
    """The logarithms of each group's variances, over that of the noise: (G,) and (n, G)."""

    shared: Tensor
    own: Tensor


class Posterior:
    """The posterior of the weights that the prior leaves room for. The others are 0.

    Each arm's own weights are eliminated first, so the cost is linear in the number of arms.

    Attributes:
        kept, own_kept: The features that have a shared weight, and those that have the arms' own.
    """

    def __init__(self, moments: Moments, layout: Layout, prior: Prior, whole: Moments) -> None:
        """`moments` may be the `whole` less some part, and so have its rounding errors."""
        self.size, norms = len(layout.group), whole.gram.diagonal()
        variance, own_variance = prior.shared.exp()[layout.group], prior.own.exp()[:, layout.group]
        most = max(
            int(BREADTH * whole.totals[1] ** 0.5), 150 + int((layout.family == 1).sum()), 300
        )
        seen = norms * (moments.gram.diagonal() != 0)
        self.kept = kept = _strongest(variance * seen, most)
        places = _strongest(
            (own_variance.mean(0) * seen)[layout.own], max(int(most * OWN_SHARE), 150)
        )
        self.own_kept = own = layout.own[places]
        floor = _JITTER * norms + 1e-12
        self.precision = (1 / variance + floor)[kept]
        self.own_precision = (1 / own_variance + floor)[:, own]

        strips = moments.strips.index_select(1, places)
        own_gram = _columns(strips, own) + self.own_precision.diag_embed()
        self.own_root = cholesky(own_gram)
        self.reduced = torch.linalg.solve_triangular(
            self.own_root, _columns(strips, kept), upper=False
        )
        flat = self.reduced.flatten(0, 1)
        gram = _columns(moments.gram.index_select(0, kept), kept).addmm_(flat.T, flat, alpha=-1)
        gram.diagonal().add_(self.precision)
        self.root = cholesky(gram.T)
        self.shared, self.own = (part[..., 0] for part in self._solve(moments.sides[..., None]))

    def _solve(self, sides: Tensor) -> tuple[Tensor, Tensor]:
        """w and c for K outcomes, from their Σ y φ over each arm, (n, F, K)."""
        own = torch.linalg.solve_triangular(self.own_root, sides[:, self.own_kept], upper=False)
        side = sides.sum(0)[self.kept] - self.reduced.flatten(0, 1).T @ own.flatten(0, 1)
        half = torch.linalg.solve_triangular(self.root, side, upper=False)
        shared = torch.linalg.solve_triangular(self.root.T, half, upper=True)
        left = own - self.reduced @ shared
        return shared, torch.linalg.solve_triangular(self.own_root.mT, left, upper=True)

    def _added(self, shared: Tensor, own: Tensor) -> Tensor:
        weights = own.new_zeros(len(own), self.size, *own.shape[2:])
        weights[:, self.kept] = shared
        return weights.index_add_(1, self.own_kept, own)

    @property
    def weights(self) -> Tensor:
        """w + c_a, (F, n)."""
        return self._added(self.shared, self.own).T

    def weights_for(self, sides: Tensor) -> Tensor:
        """The weights, (n, F, K), had the outcome been each of K others, with these `sides`."""
        return self._added(*self._solve(sides))

    def determined(self) -> tuple[Tensor, Tensor]:
        """How far the data determine each shared and own weight, from 0 to 1."""

        def inverse(root: Tensor) -> Tensor:
            eye = torch.eye(root.shape[-1], dtype=torch.float32, device=root.device)
            return torch.linalg.solve_triangular(root.float(), eye, upper=False)

        whitening, own_whitening = inverse(self.root), inverse(self.own_root)
        through_shared = own_whitening.mT @ self.reduced.float() @ whitening.T
        own_variance = own_whitening.square().sum(-2) + through_shared.square().sum(-1)
        shared = 1 - self.precision * whitening.square().sum(0)
        return shared.clamp(min=1e-9), (1 - self.own_precision * own_variance).clamp(min=1e-9)


def _columns(matrices: Tensor, places: Tensor) -> Tensor:
    return matrices.gather(-1, places.expand(*matrices.shape[:-1], -1))


def _strongest(signal: Tensor, most: int) -> Tensor:
    values, places = signal.topk(min(most, len(signal)))
    return places[values > LEAST_SIGNAL].sort().values


def learn_prior(
    moments: Moments, layout: Layout, iterations: int, tied: bool = True, start: Prior | None = None
) -> Prior:
    """With `tied`, all arms' own weights have the same variances."""
    first = (layout.start / 0.3).log()
    prior = start or _with_free_levels(first, (first + _OWN_START).repeat(len(moments.sides), 1))
    for _ in range(iterations):
        found = Posterior(moments, layout, prior, moments)
        shared, own = found.determined()
        sizes = found.shared.square() * found.precision
        own_sizes = found.own.square() * found.own_precision
        explained = (moments.sides * found.weights.T).sum() + sizes.sum() + own_sizes.sum()
        freedom = (moments.totals[1] - shared.sum() - own.sum()).clamp(min=1)
        noise = ((moments.totals[0] - explained) / freedom).clamp(min=_LEAST_NOISE)
        if tied:
            own_sizes, own = own_sizes.sum(0, keepdim=True), own.sum(0, keepdim=True)
        prior = _with_free_levels(
            _step(prior.shared, sizes / noise, shared, layout.group[found.kept], layout.family),
            _step(prior.own, own_sizes / noise, own, layout.group[found.own_kept], layout.family),
        )
    return prior


def _with_free_levels(shared: Tensor, own: Tensor) -> Prior:
    shared[0], own[:, 0] = 0, 10
    return Prior(shared, own)


def _step(logs: Tensor, sizes: Tensor, determined: Tensor, group: Tensor, family: Tensor) -> Tensor:
    """Towards the variances at which the weights' squared `sizes` add up to what is `determined`.

    A family's level moves first, and then each group's departure from it, which is shrunk.
    """

    def sums(values: Tensor, index: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], len(family)).index_add(-1, index, values)

    def over_family(values: Tensor) -> Tensor:
        return sums(values, family)[..., family]

    sizes, determined = sums(sizes, group), sums(determined, group)
    level = ((over_family(sizes) + 1e-3) / (over_family(determined) + 1e-3)).log()
    apart = logs - over_family(logs) / over_family(torch.ones_like(logs))
    weight = determined + KINSHIP
    change = ((sizes / level.exp() + KINSHIP) / weight).log() - apart * KINSHIP / weight
    return (logs + _HASTE * level + change).clamp(-30, 20)
