"""The smallest change to an estimator's weights that nearly balances some terms z.

Arm a's imbalance is i_a = mean(h z) − mean(W_a z). Under the priors of `terms`, it leaves the
effect of a against b an error of variance σ² (s² |i_a − i_b|² + t² |i_a|² + t² |i_b|²). The change
minimises that, over all pairs of arms, plus the noise that it adds. This is a ridge problem, with
no 1/π in it. The error that remains goes into the covariance, as an allowance for bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import torch
from torch import Tensor

from rcl_torch.errors import InputError
from rcl_torch.estimators.counts import cluster_codes
from rcl_torch.estimators.equations import Equations, fitted, solve
from rcl_torch.estimators.estimands import Population
from rcl_torch.estimators.estimate import Estimate, covariance_of
from rcl_torch.estimators.kernel import Kernel, learn_kernel, named_views
from rcl_torch.estimators.rows import Rows, check_labels, check_per_row
from rcl_torch.estimators.spectrum import Spectrum, learn_spectrum
from rcl_torch.estimators.terms import Columns, KernelTerms, Levels, Terms
from rcl_torch.linalg.precision import full_precision
from rcl_torch.linalg.solve import Ridge

_MOST_LEVERAGE = 0.9
_MOST_CELLS = 2**22


@dataclass(frozen=True)
class Balance:
    """What one call of an estimator balances. Each problem of a batch is solved on its own.

    Attributes:
        trends: Whether the propensity's trend is among it.
        covariates: (..., N, p).
        groups: (..., N, K).
        spectra: Of the features, by the problem's place in the batch.
    """

    trends: bool
    covariates: Tensor | None
    groups: Tensor | None
    spectra: dict[tuple[int, ...], Spectrum]

    @classmethod
    def of(
        cls,
        rows: Rows,
        clusters: Tensor | None,
        trends: bool,
        covariates: Tensor | None,
        features: Any,
        groups: Tensor | None,
    ) -> "Balance":
        """Check the shapes, and learn the features' kernel unless that is what was given."""
        like, spectra = rows.member.mT, {}
        for name, columns in (("covariates", covariates), ("groups", groups)):
            if columns is not None:
                check = check_labels if name == "groups" else check_per_row
                whole = isinstance(columns, Tensor) and columns.ndim > 1
                check(f"a column of {name}", columns[..., :0].sum(-1) if whole else columns, like)
        for place in _places(rows) if features is not None else []:
            own, kernel = None if clusters is None else clusters[place], features
            treatment, outcome = _seen_in(rows.member[place]), rows.outcome[place][0]
            if len(treatment[treatment >= 0].unique()) < 2:
                continue
            if not isinstance(features, Kernel):
                views = {k: _of_problem(v, place, like) for k, v in named_views(features).items()}
                kernel = learn_kernel(views, treatment, outcome, own)
            with full_precision():
                spectra[place] = learn_spectrum(kernel, treatment, outcome, own)
        return cls(trends, covariates, groups, spectra)

    def applied(
        self, start: Estimate, rows: Rows, among: Population, clusters: Tensor | None
    ) -> Estimate:
        """The estimate once the weights of `start` are balanced. One that is undefined stays so."""

        def one(place: tuple[int, ...]) -> Estimate:
            def own(values: Any) -> Any:
                return values[place] if isinstance(values, Tensor) else values

            if not start.means[place].isfinite().all():
                weights = own(start.weights)
                return Estimate(own(start.means), own(start.covariance), weights, 0 * weights)
            return balanced(
                own(start.weights),
                rows.prediction[place].T,
                _seen_in(rows.member[place]),
                rows.outcome[place][0],
                Population(*map(own, among)),
                covariates=own(self.covariates),
                propensity=rows.propensity[place].T if self.trends else None,
                groups=own(self.groups),
                spectrum=self.spectra.get(place),
                weights=None if rows.weight is None else rows.weight[place][0],
                clusters=own(clusters),
            )

        with full_precision():
            found = [one(place) for place in _places(rows)]
        if not (batch := rows.member.shape[:-2]):
            return found[0]
        each = {name: [vars(own)[name] for own in found] for name in vars(found[0])}
        whole = {k: v for k, v in each.items() if all(isinstance(part, Tensor) for part in v)}
        stacked: Any = {k: torch.stack(v).unflatten(0, batch) for k, v in whole.items()}
        return Estimate(**stacked)


def _places(rows: Rows) -> list[tuple[int, ...]]:
    return list(product(*map(range, rows.member.shape[:-2])))


def _seen_in(member: Tensor) -> Tensor:
    """Each row's arm from I, (n, N); −1 for a row without an outcome."""
    arms = torch.arange(1, len(member) + 1, dtype=member.dtype, device=member.device)
    return (arms @ member).round().long() - 1


def _of_problem(view: Any, place: tuple[int, ...], like: Tensor) -> Any:
    if not place or not isinstance(view, Tensor):
        return view
    if view.shape[:-1] != like.shape[:-1]:
        raise InputError(
            f"features have shape {tuple(view.shape)}, but the batch needs "
            f"{(*like.shape[:-1], 'width')}. Use .expand() to share them between its problems."
        )
    return view[place]


def _restored(noise: Tensor, ridge: Equations, clusters: Tensor) -> Tensor:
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
    ridges: Sequence[Equations], change: Sequence[Tensor], fit: Sequence[Tensor], variance: Tensor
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
        known = Ridge(terms.gram.sum(1), 1 / terms.shared)
        total = total + torch.einsum("baf,f,bcf->ac", apart, terms.shared, apart)
        total = total + (left.square() * terms.own).sum((0, 2)).diag()
        total = total + known.whiten(common[..., None]).square().sum()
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
    spectrum: Spectrum | None = None,
    weights: Tensor | None = None,
    clusters: Tensor | None = None,
) -> Estimate:
    """The estimate from the weights W = `start`, (N, n), once they are balanced.

    Args:
        treatment: (N,); −1 for a row whose outcome is missing.
        covariates: (N, p), columns to balance.
        propensity: (N, n), whose trends are balanced.
        groups: (N, K), integer labels; the arms are compared within each column's levels.
        spectrum: Of a kernel to balance.
    """
    count, n = start.shape
    g, seen, arm = outcome_pred.to(start.dtype), treatment >= 0, treatment.clamp(min=0).long()
    share = start.new_ones(count) if weights is None else weights.to(start.dtype)
    share = share / share.sum()
    h = torch.ones_like(share) if population.h is None else population.h[0]
    h = h / (share @ h)
    residual = (outcome - g.gather(1, arm[:, None])[:, 0]) * seen
    usable = seen if population.kept is None else seen * population.kept[0]
    rate = usable / share.square().sum()  # mass over share
    if propensity is not None and n == 2 and bool(seen.all()):
        propensity = propensity[:, 1:]

    mass, labels = rate * share, [] if groups is None else groups.unbind(1)
    kernel = None if spectrum is None else KernelTerms(spectrum)
    # E[π | d] takes the place of the trends, which were learnt from the other rows' treatments.
    columns = Columns(arm, mass, n, covariates, None if kernel else propensity, kernel)
    terms = [columns, *(Levels(arm, mass, n, level, residual) for level in labels)]
    nested = [clusters is not None and torch.equal(level, clusters) for level in labels]
    ridges = [Equations.for_residuals(part) for part in terms]
    if spectrum is not None:
        g = _beyond_kernel(spectrum.unexplained(g), outcome, ridges)
        residual = (outcome - g.gather(1, arm[:, None])[:, 0]) * seen
    fit = _ResidualFit.of(ridges, residual, clusters, [False, *nested])
    del ridges
    problem = _Problem(
        *(terms, g, outcome, residual, share, h),
        weight=start.gather(1, arm[:, None])[:, 0] * seen,
        flat=rate / mass.new_zeros(n).index_add(0, arm, mass)[arm],
        free=rate if population.own is None else rate * (arm != population.own),
        own=population.own,
        clusters=clusters,
        fit=fit,
    )
    found = problem.estimate()
    return found if spectrum is None else replace(found, outcome_pred=g, path=problem.estimate)


def _slopes(ridges: Sequence[Equations], values: Tensor) -> list[Tensor]:
    return solve(ridges, [ridge.terms.totals(ridge.mass * values) for ridge in ridges])


def _beyond_kernel(g: Tensor, outcome: Tensor, ridges: Sequence[Equations]) -> Tensor:
    """The outcome model to use beside a kernel: a level for each arm, and a share of this `g`.

    Balancing E[π | d] overcorrects along the eigenvectors to make up for the directions that they
    lack. A model that had learnt the same eigenvectors would undo that, so `g` is what the kernel
    leaves of the model. Its share is the outcome's slope on it, given the terms, less one standard
    error and within 0 and 1. A model that knows no more than the kernel gets none.
    """
    mass, arm = ridges[0].mass, ridges[0].terms.arm

    def levels(values: Tensor) -> Tensor:
        sums = g.new_zeros(g.shape[1], 2).index_add(0, arm, torch.stack([mass * values, mass], 1))
        return sums[:, 0] / sums[:, 1]

    own = g.gather(1, arm[:, None])[:, 0]
    both = torch.stack([values - levels(values)[arm] for values in (own, outcome)])
    left = torch.stack([values - fitted(ridges, _slopes(ridges, values)) for values in both])
    (gg, gy), (_, yy) = (both * mass) @ left.T
    gg = gg + 1e-9 * yy + 1e-30
    error = ((yy - gy * gy / gg).clamp(min=1e-30) / mass.sum() / gg).sqrt()
    share = (gy / gg - error).clamp(0, 1)
    return share * g + levels(outcome - share * own)


@dataclass(frozen=True)
class _ResidualFit:
    """The residuals' ridge regression on the terms.

    Attributes:
        slopes: For each set of terms, (B, n, F).
        noise: What it leaves of each residual, corrected for leverage, (N,).
        common: The part of the fit that the arms share, (N,).
        variance: σ².
    """

    slopes: list[Tensor]
    noise: Tensor
    common: Tensor
    variance: Tensor

    @classmethod
    def of(
        cls,
        ridges: Sequence[Equations],
        residual: Tensor,
        clusters: Tensor | None,
        nested: list[bool],
    ) -> "_ResidualFit":
        """`nested` marks the clusters' own levels, whose fit takes nothing from a cluster's sum."""
        mass, slopes = ridges[0].mass, _slopes(ridges, residual)
        leverage = sum(r.leverage() for r, inside in zip(ridges, nested, strict=True) if not inside)
        kept = 1 - torch.as_tensor(leverage).clamp(max=_MOST_LEVERAGE)
        noise = (residual - fitted(ridges, slopes)) / kept.sqrt()
        common = fitted(ridges, [part.mean(1, keepdim=True).expand_as(part) for part in slopes])
        variance = mass @ noise.square() / mass.sum()
        if clusters is not None and not any(nested):
            noise = _restored(noise, ridges[0], clusters)
        return cls(slopes, noise, common, variance)


@dataclass(frozen=True)
class _Problem:
    """One population's balancing. The first terms are the `Columns`; vectors are (N,).

    Attributes:
        share: Of the sample weight.
        weight: W at the start, in the row's own arm.
        flat: The W that gives each arm's plain mean.
        free: How far a row's W moves for each unit of z·λ.
        own: The arm whose mean is the plain one, if any.
    """

    terms: Sequence[Terms]
    g: Tensor
    outcome: Tensor
    residual: Tensor
    share: Tensor
    h: Tensor
    weight: Tensor
    flat: Tensor
    free: Tensor
    own: int | None
    clusters: Tensor | None
    fit: _ResidualFit

    def estimate(self, ridge: float | None = None) -> Estimate:
        """With a `ridge`, that of plain kernel balancing at this multiple of the likeliest one."""
        columns, share, h, g = self.terms[0], self.share, self.h, self.g
        assert isinstance(columns, Columns)
        ridges, change, final = self._weights(ridge)
        means = (share * h) @ g + (share * self.residual) @ final

        level, noise = g + self.fit.common[:, None], self.fit.noise
        if self.own is not None:  # that arm's mean is the plain one, with its plain error
            level[:, self.own], noise = self.outcome, noise * (columns.arm != self.own)
        influence = (level - (share * h) @ level).mul_(h[:, None]).addcmul_(final, noise[:, None])
        influence = influence.mul_(share[:, None])
        covariance = covariance_of(influence, self.clusters)
        if ridge is None:
            covariance = covariance + _allowance(ridges, change, self.fit.slopes, self.fit.variance)
        if ridge is None and columns.kernel is not None:
            covariance = covariance + columns.kernel.allowance(
                lacking=share[:, None] * (h[:, None] - final),
                before=self._imbalance(columns, self.flat)[0],
                slopes=self.fit.slopes[0][0],
                further=(share * self.residual) @ (final - self._weights(1.0)[2]),
            )
        return Estimate(means, covariance, final, influence)

    def _weights(self, ridge: float | None) -> tuple[list[Equations], list[Tensor], Tensor]:
        """Equations, their solution, and W, (N, n). The plain kind starts from flat weights."""
        columns, start = self.terms[0], self.weight if ridge is None else self.flat
        assert isinstance(columns, Columns)
        factor = (
            1.0 if ridge is None else columns.prior_factor(1 / ridge, 1 / ridge, smoothed=1e-12)
        )
        ridges = [
            Equations.for_weights(part, self.own, factor if part is columns else 1.0)
            for part in self.terms
        ]
        change = solve(ridges, [self._imbalance(part, start) for part in self.terms])
        weight = (start + self.free * fitted(ridges, change))[:, None]
        return ridges, change, torch.zeros_like(self.g).scatter(1, columns.arm[:, None], weight)

    def _imbalance(self, terms: Terms, weight: Tensor) -> Tensor:
        everyone = terms.totals(self.share * self.h).sum(1, keepdim=True)
        return everyone - terms.totals(self.share * weight)
