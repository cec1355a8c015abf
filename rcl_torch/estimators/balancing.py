"""The smallest change to an estimator's weights that nearly balances some terms z.

Arm a's imbalance is i_a = mean(h z) − mean(W_a z). Under the priors of `terms`, it leaves the
effect of a against b an error of variance σ² (s² |i_a − i_b|² + t² |i_a|² + t² |i_b|²). The change
minimises that, over all pairs of arms, plus the noise that it adds. This is a ridge problem, with
no 1/π in it. The error that remains goes into the covariance, as an allowance for bias.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from rcl_torch.estimators.counts import cluster_codes
from rcl_torch.estimators.estimands import Population
from rcl_torch.estimators.estimate import Estimate, covariance_of
from rcl_torch.estimators.terms import Columns, Levels, Terms

_ITERATIONS = 200
_MOST_LEVERAGE = 0.9
_MOST_CELLS = 2**22


class _Ridge:
    """The normal equations of one set of terms, (gram + penalty) λ = r, factorised.

    The penalty is `apart` on the arms' departures from their mean λ, and `together` on that mean.
    The weights of the arm `fixed` do not change.
    """

    def __init__(
        self, terms: Terms, apart: Tensor, together: Tensor, fixed: int | None = None
    ) -> None:
        self.terms, self.apart, self.extra, self.fixed = terms, apart, together - apart, fixed
        moves = torch.tensor([arm != fixed for arm in range(terms.n)], device=apart.device)
        self.mass = terms.mass * moves[terms.arm]
        self.each = torch.linalg.inv(terms.gram * moves[:, None, None] + apart.diag())
        eye = torch.eye(len(apart), dtype=apart.dtype, device=apart.device)
        coupling = torch.linalg.inv(eye + self.each.mean(1, keepdim=True) * self.extra)
        self.through_mean = (self.each * self.extra) @ coupling

    @classmethod
    def for_weights(cls, terms: Terms, fixed: int | None) -> "_Ridge":
        shared, own = terms.shared * terms.caution * terms.suspicion, terms.own * terms.caution
        return cls(terms, 1 / (own + shared * terms.n / (terms.n - 1)), 1 / own, fixed)

    @classmethod
    def for_residuals(cls, terms: Terms) -> "_Ridge":
        # The arms' differences between levels stay in the residuals, where clustering finds them.
        own = terms.own * (1e-3 if isinstance(terms, Levels) else 1)
        return cls(terms, 1 / own, 1 / (own + terms.shared * terms.caution * terms.n))

    def penalty(self, coefficients: Tensor) -> Tensor:
        return self.apart * coefficients + self.extra * coefficients.mean(1, keepdim=True)

    def solve(self, sides: Tensor) -> Tensor:
        alone = self.each @ sides[..., None]
        return (alone - self.through_mean @ alone.mean(1, keepdim=True))[..., 0]

    @property
    def own_block(self) -> Tensor:
        """Each arm's block of the inverse, (B, n, F, F)."""
        return self.each - self.through_mean @ self.each / self.terms.n

    def leverage(self) -> Tensor:
        return self.terms.quadratic(self.own_block) * self.terms.mass


def _fitted(ridges: Sequence[_Ridge], coefficients: Sequence[Tensor]) -> Tensor:
    parts = [ridge.terms.spread(c) for ridge, c in zip(ridges, coefficients, strict=True)]
    return sum(parts[1:], parts[0])


def _solve(ridges: Sequence[_Ridge], sides: Sequence[Tensor]) -> list[Tensor]:
    """The coefficients of several sets of terms together, by preconditioned conjugate gradients."""

    def dot(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
        return torch.stack([(a * b).sum() for a, b in zip(first, second, strict=True)]).sum()

    def add(first: Sequence[Tensor], factor: Tensor, second: Sequence[Tensor]) -> list[Tensor]:
        return [a + factor * b for a, b in zip(first, second, strict=True)]

    def solve_each(left: Sequence[Tensor]) -> list[Tensor]:
        return [ridge.solve(part) for ridge, part in zip(ridges, left, strict=True)]

    direction = solve_each(sides)
    if len(ridges) == 1:
        return direction
    found, size = [torch.zeros_like(part) for part in sides], dot(sides, direction)
    enough = 1e-12 * size
    for _ in range(_ITERATIONS):
        if not size > enough:
            break
        rows = _fitted(ridges, direction) * ridges[0].mass
        image = [
            r.terms.totals(rows) + r.penalty(d) for r, d in zip(ridges, direction, strict=True)
        ]
        step = size / dot(direction, image)
        found, sides = add(found, step, direction), add(sides, -step, image)
        solved, before = solve_each(sides), size
        size = dot(sides, solved)
        direction = add(solved, size / before, direction)
    return found


def _restored(noise: Tensor, ridge: _Ridge, clusters: Tensor) -> Tensor:
    """The residuals, with what the columns' fit took from each cluster's mean put back.

    The constant's part is left to `Counts`. Among very many clusters there is next to none.
    """
    terms, cell = ridge.terms, cluster_codes(clusters)[0] * ridge.terms.n + ridge.terms.arm
    count = (int(cell.max()) // terms.n + 1) * terms.n
    if not isinstance(terms, Columns) or count * len(terms.own) > _MOST_CELLS:
        return noise
    totals = terms.totals_in(cell, count).view(-1, terms.n, len(terms.own))
    mass = totals[..., -1].clamp(min=1e-30)
    leverage = torch.einsum("gaf,afk,gak->ga", totals, ridge.own_block[0], totals) / mass
    kept = (1 - leverage) / (1 - mass / mass.sum(0)).clamp(min=1e-9)
    gain = kept.clamp(1 - _MOST_LEVERAGE, 1).rsqrt() - 1
    sums = noise.new_zeros(count).index_add(0, cell, noise * terms.mass)
    return noise + (sums * (gain / mass).flatten())[cell]


def _allowance(
    ridges: Sequence[_Ridge], change: Sequence[Tensor], fit: Sequence[Tensor], variance: Tensor
) -> Tensor:
    """The covariance, (n, n), that the remaining imbalance adds, given the residuals' `fit`.

    An imbalance that all arms share cancels in every effect, so it can be large. It is charged to
    the arms' means at the slopes that the residuals show, and not at those that the prior fears.
    """
    total = shift = variance.new_zeros(())
    for ridge, part, slopes in zip(ridges, change, fit, strict=True):
        terms, left = ridge.terms, ridge.penalty(part)  # (B, n, F)
        common = left.mean(1) * (ridge.fixed is None)
        apart = left - common[:, None]
        known = terms.gram.sum(1) + (1 / terms.shared).diag()
        total = total + torch.einsum("baf,f,bcf->ac", apart, terms.shared, apart)
        total = total + (left.square() * terms.own).sum((0, 2)).diag()
        total = total + (common * torch.linalg.solve(known, common[..., None])[..., 0]).sum()
        shift = shift + (common * slopes.mean(1)).sum()
    return variance * total + shift.square()


def balanced(
    start: Tensor,
    outcome_pred: Tensor,
    treatment: Tensor,
    outcome: Tensor,
    population: Population,
    *,
    covariates: Tensor | None = None,
    propensity: Tensor | None = None,
    groups: Tensor | None = None,
    weights: Tensor | None = None,
    clusters: Tensor | None = None,
) -> Estimate:
    """The estimate from the weights W = `start`, (N, n), once they are balanced.

    Args:
        treatment: (N,); −1 for a row whose outcome is missing.
        covariates: (N, p), columns to balance.
        propensity: (N, n), whose trends are balanced.
        groups: (N, K), integer labels; the arms are compared within each column's levels.
    """
    count, n = start.shape
    g, seen, arm = outcome_pred.to(start.dtype), treatment >= 0, treatment.clamp(min=0).long()
    share = start.new_ones(count) if weights is None else weights.to(start.dtype)
    share = share / share.sum()
    h = (
        torch.ones_like(share)
        if population.h is None
        else population.h[0] / (share @ population.h[0])
    )
    residual = (outcome - g.gather(1, arm[:, None])[:, 0]) * seen
    weight = start.gather(1, arm[:, None])[:, 0] * seen

    usable = seen if population.kept is None else seen * population.kept[0]
    rate = usable / share.square().sum()  # mass over share
    free = rate if population.own is None else rate * (arm != population.own)
    if propensity is not None and n == 2 and bool(seen.all()):
        propensity = propensity[:, 1:]

    mass, labels = rate * share, [] if groups is None else groups.unbind(1)
    terms: list[Terms] = [Columns(arm, mass, n, covariates, propensity)]
    terms += [Levels(arm, mass, n, level, residual) for level in labels]
    ridges = [_Ridge.for_residuals(part) for part in terms]
    fit = _solve(ridges, [part.totals(part.mass * residual) for part in terms])
    # The fit within a cluster takes nothing from the sum of its rows' errors.
    nested = [clusters is not None and torch.equal(level, clusters) for level in labels]
    leverage = sum(
        r.leverage() for r, inside in zip(ridges, [False, *nested], strict=True) if not inside
    )
    noise = (residual - _fitted(ridges, fit)) / (
        1 - torch.as_tensor(leverage).clamp(max=_MOST_LEVERAGE)
    ).sqrt()
    common = _fitted(ridges, [part.mean(1, keepdim=True).expand_as(part) for part in fit])
    variance = mass @ noise.square() / mass.sum()
    if clusters is not None and not any(nested):
        noise = _restored(noise, ridges[0], clusters)

    ridges = [_Ridge.for_weights(part, population.own) for part in terms]
    lacking = [t.totals(share * h).sum(1, keepdim=True) - t.totals(share * weight) for t in terms]
    change = _solve(ridges, lacking)
    weight = weight + free * _fitted(ridges, change)

    final = torch.zeros_like(start).scatter(1, arm[:, None], weight[:, None])
    means = (share * h) @ g + (share * residual) @ final
    level = g + common[:, None]
    if population.own is not None:  # that arm's mean is the plain one, with its plain error
        own = arm == population.own
        level[:, population.own], noise = outcome, noise * ~own
    influence = (
        (level - (share * h) @ level)
        .mul_(h[:, None])
        .addcmul_(final, noise[:, None])
        .mul_(share[:, None])
    )
    covariance = covariance_of(influence, clusters) + _allowance(ridges, change, fit, variance)
    return Estimate(means, covariance, final, influence)
