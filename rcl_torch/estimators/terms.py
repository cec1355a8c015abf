"""What balanced weights balance: covariates, the propensity's trend, a kernel, and categories.

The outcome model's error in arm a is taken to be z·(β + γ_a), for terms z. Each term has a prior
variance for β, which all arms share, and one for γ_a, both in units of the residuals' variance.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from rcl_torch.estimators.spectrum import Spectrum
from rcl_torch.linalg.scaling import standardise, standardiser
from rcl_torch.linalg.solve import cholesky

COVARIATES = 1.0, 0.005
"""(shared, arm's own), for all standardised covariates together."""

TREND = 0.02, 0.0005
"""For logit π, and for each of `RAMPS` ramps along its ranks."""

KERNEL = 1.0, 0.1
"""For an eigenvector of a kernel, as multiples of the outcome's signal along it."""

KERNEL_SUSPICION = 3.0
"""A prior that is right for prediction shrinks too much for an effect, whose noise averages out."""

SINGLED = 1.0, 0.05
"""For each column that was singled out."""

RAMPS = 8
FLAT = 1000.0
MOST_COLUMNS = 1000
"""Of a wider table, the columns that differ most between the arms are balanced."""

_EDGE = 1e-4
_CELLS = 2**17
_KEPT_CELLS = 2**23
_SCALING_ROWS = 20_000


class Terms:
    """B independent blocks of F terms. Coefficients and totals are (B, n, F).

    Attributes:
        arm: Each row's arm, (N,). A row without one may have any, if its mass is 0.
        mass: Each row's say in the correction, (N,); 1 for an ordinary row.
        shared, own: The prior variances, (F,).
        caution: The weights balance as if those were this many times larger.
        suspicion: And as if `shared` were larger again by this factor.
    """

    arm: Tensor
    mass: Tensor
    n: int
    shared: Tensor
    own: Tensor
    caution = 1.0
    suspicion: Tensor | float = 1.0

    @property
    def gram(self) -> Tensor:
        """Σ mass·z zᵀ over each arm's rows, (B, n, F, F)."""
        raise NotImplementedError

    def totals(self, values: Tensor) -> Tensor:
        """Σ values·z over each arm's rows."""
        raise NotImplementedError

    def spread(self, coefficients: Tensor) -> Tensor:
        """z·coefficients of each row's own arm, (N,)."""
        raise NotImplementedError

    def quadratic(self, matrices: Tensor) -> Tensor:
        """zᵀ M z, with the matrix of each row's own arm, (N,)."""
        raise NotImplementedError


class KernelTerms:
    """A kernel's terms, which `Columns` puts first. They keep their scale, and their gradient.

    They are E[π | d], which is balanced exactly, the singled columns and the eigenvectors.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        smoothed = spectrum.smoothed()
        centre, self.gain = standardiser(smoothed)
        self.spectrum = spectrum
        self.first = torch.cat([(smoothed - centre) * self.gain, spectrum.singled], 1)
        k, c, f = smoothed.shape[1], spectrum.singled.shape[1], spectrum.basis.shape[1]
        self.smoothed, self.basis = slice(k), slice(k + c, k + c + f)
        self.singled = slice(k, k + c - spectrum.known)  # those that come from the views
        self.priors = [(FLAT, 1 / max(k, 1) ** 2)] * k + [SINGLED] * c + [KERNEL] * f

    def values(self, rows: slice) -> Tensor:
        """z of these rows."""
        basis = self.spectrum.basis[rows] * (self.spectrum.signal + 1e-30).sqrt()
        return torch.cat([self.first[rows], basis], 1)

    def allowance(self, lacking: Tensor, before: Tensor, slopes: Tensor, further: Tensor) -> Tensor:
        """`Spectrum.allowance`, from all columns' imbalances `before` and their slopes, (n, F)."""
        each = before * slopes
        removed = torch.cat([each[:, : self.singled.stop], each[:, self.basis]], 1).sum(1)
        on_smoothed = slopes[:, self.smoothed] * self.gain
        return self.spectrum.allowance(lacking, on_smoothed, further, removed)


class Columns(Terms):
    """A kernel's terms, the standardised covariates and the trends, as far as given; a constant.

    Args:
        covariates: (N, p), in any units, NaN where missing.
        propensity: (N, k), the chances whose trends to balance.
    """

    def __init__(
        self,
        arm: Tensor,
        mass: Tensor,
        n: int,
        covariates: Tensor | None,
        propensity: Tensor | None,
        kernel: KernelTerms | None = None,
    ) -> None:
        self.arm, self.mass, self.n, self.kernel = arm, mass, n, kernel
        none = mass.new_zeros(len(mass), 0)
        self.x = none if covariates is None else covariates.detach()
        self.logit = none if propensity is None else propensity.detach().logit(_EDGE)
        self.rank = _ranks(self.logit)
        self.columns: Tensor | slice = slice(None)
        some = slice(None, None, -(-len(mass) // _SCALING_ROWS))
        if self.x.shape[1] > MOST_COLUMNS:
            self.columns = _most_unequal(self.x[some], arm[some], n)
        raw, p, k = self._raw(some), min(self.x.shape[1], MOST_COLUMNS), self.logit.shape[1]
        self.centre, self.gain = standardiser(raw)
        self.gain[p + k :] = 1  # the ramps stay on their scale of 0 to 1
        self.wide = p * (p > len(mass))
        priors: list[Any] = [*kernel.priors] if kernel else []
        priors += [[v / p for v in COVARIATES] for _ in range(min(p, len(mass)))]
        priors += [[v / k for v in TREND] for _ in range(k * (1 + RAMPS))]
        self.shared, self.own = mass.new_tensor([*priors, [FLAT, FLAT]]).unbind(1)
        self.suspicion = self.prior_factor(basis=KERNEL_SUSPICION)
        self._kept = list(self._compute()) if len(mass) * len(self.own) < _KEPT_CELLS else None

    def prior_factor(self, basis: float, singled: float = 1.0, smoothed: float = 1.0) -> Tensor:
        """(F,): these values at those of the kernel's terms, and 1 elsewhere."""
        factor = torch.ones_like(self.own)
        if self.kernel is not None:
            factor[self.kernel.basis], factor[self.kernel.smoothed] = basis, smoothed
            factor[self.kernel.singled] = singled
        return factor

    def _raw(self, rows: slice) -> Tensor:
        steps = torch.arange(RAMPS, device=self.mass.device)
        ramps = (RAMPS * self.rank[rows, :, None] - steps).clamp_(0, 1).flatten(1)
        parts = self.x[rows][:, self.columns], self.logit[rows], ramps, self.mass[rows, None]
        raw = self.mass.new_empty(len(ramps), sum(part.shape[1] for part in parts))
        for place, part in zip(raw.split([p.shape[1] for p in parts], 1), parts, strict=True):
            place.copy_(part)
        return raw

    def _compute(self) -> Iterator[tuple[slice, Tensor]]:
        step = self.wide or max(_CELLS // len(self.own), 256)
        for start in range(0, len(self.mass), step):
            rows = slice(start, start + step)
            z = self._raw(rows).sub_(self.centre).mul_(self.gain).nan_to_num_(0).clamp_(-5, 5)
            z[:, -1] = 1  # the constant
            if self.wide:  # their prior is the same in all directions, so N of those will do
                x = z[:, : self.wide]
                z = torch.cat([cholesky(x @ x.T), z[:, self.wide :]], 1)
            yield rows, z if self.kernel is None else torch.cat([self.kernel.values(rows), z], 1)

    def _chunks(self) -> Iterator[tuple[slice, Tensor]]:
        return self._compute() if self._kept is None else iter(self._kept)

    @cached_property
    def gram(self) -> Tensor:
        total = self.mass.new_zeros(self.n, len(self.own), len(self.own))
        for rows, z in self._chunks():
            for arm in range(self.n):
                own = (self.arm[rows] == arm).nonzero()[:, 0]
                part = z.index_select(0, own)
                total[arm] += part.T @ (part * self.mass[rows][own, None])
        return total[None]

    def totals(self, values: Tensor) -> Tensor:
        total = values.new_zeros(self.n, len(self.own))
        for rows, z in self._chunks():
            by_arm = z.new_zeros(self.n, len(z)).scatter(
                0, self.arm[None, rows], values[None, rows]
            )
            total = total + by_arm @ z
        return total[None]

    def totals_in(self, cell: Tensor, count: int) -> Tensor:
        """Σ mass·z over the rows of each of `count` cells, (count, F)."""
        total = self.mass.new_zeros(count, len(self.own))
        for rows, z in self._chunks():
            total = total.index_add(0, cell[rows], z * self.mass[rows, None])
        return total

    def spread(self, coefficients: Tensor) -> Tensor:
        parts = [
            (z @ coefficients[0].T).gather(1, self.arm[rows, None]) for rows, z in self._chunks()
        ]
        return torch.cat(parts)[:, 0]

    def quadratic(self, matrices: Tensor) -> Tensor:
        found = torch.zeros_like(self.mass)
        for rows, z in self._chunks():
            for arm in range(self.n):
                own = (self.arm[rows] == arm).nonzero()[:, 0]
                part = z.index_select(0, own)
                found[rows][own] = ((part @ matrices[0, arm]) * part).sum(1)
        return found


class Levels(Terms):
    """One indicator for each level of a category, as sums over groups: fixed effects.

    The priors are the variance that the residuals show between levels, and between the arms of
    one level. Shrinking by just those would leave a part of the levels' confounding behind.
    Levels that lack an arm differ from the others in one direction, so their errors add up where
    the prior expects them to cancel. Hence the suspicion.
    """

    caution = 20.0
    suspicion = 20.0
    _LEAST = 0.01, 0.0005

    def __init__(self, arm: Tensor, mass: Tensor, n: int, level: Tensor, residual: Tensor) -> None:
        self.arm, self.mass, self.n = arm, mass, n
        level = level.unique(return_inverse=True)[1]
        self.size, self.cell = int(level.max()) + 1, level * n + arm
        residual = residual.detach()
        residual = residual - _group_means(residual, mass, arm)[arm]
        between = _excess_variance(residual, mass, level)
        inside = residual - _group_means(residual, mass, level)[level]
        cells = self.gram[..., 0, 0]  # the arms' shifts within levels, by least squares
        gram = cells.sum(0).diag() - cells.T @ (cells / cells.sum(1, keepdim=True).clamp(min=1e-30))
        gram = gram + (1e-6 * cells.sum(0) + 1e-12).diag()
        shift = torch.linalg.solve(gram, self.totals(mass * inside).sum(0))[arm, 0]
        inside = inside - shift + _group_means(shift, mass, level)[level]
        own = _excess_variance(inside, mass, self.cell, level)
        self.shared, self.own = (
            v[None] + least for v, least in zip((between, own), self._LEAST, strict=True)
        )

    @cached_property
    def gram(self) -> Tensor:
        return self.totals(self.mass)[..., None]

    def totals(self, values: Tensor) -> Tensor:
        return (
            values.new_zeros(self.size * self.n).index_add(0, self.cell, values).view(-1, self.n, 1)
        )

    def spread(self, coefficients: Tensor) -> Tensor:
        return coefficients.flatten()[self.cell]

    def quadratic(self, matrices: Tensor) -> Tensor:
        return self.spread(matrices)


def _sums(values: Tensor, group: Tensor) -> Tensor:
    return values.new_zeros(int(group.max()) + 1).index_add(0, group, values)


def _group_means(values: Tensor, mass: Tensor, group: Tensor) -> Tensor:
    return _sums(values * mass, group) / _sums(mass, group).clamp(min=1e-30)


def _excess_variance(
    values: Tensor, mass: Tensor, group: Tensor, within: Tensor | None = None
) -> Tensor:
    """The variance between groups over that inside them, by the analysis of variance.

    The values have mean 0 `within` larger groups, or else over all rows. Groups of one row show no
    variance inside them, so that estimate leans on the total by 20 degrees of freedom.
    """
    within = torch.zeros_like(group) if within is None else within
    means, sizes = _group_means(values, mass, group), _sums(mass, group)
    count, outer = (sizes > 0).sum(), _sums(mass, within)
    total = mass @ values.square() / (mass.sum() - (outer > 0).sum()).clamp(min=1)
    freedom = (mass.sum() - count).clamp(min=0)
    noise = (mass @ (values - means[group]).square() + 20 * total) / (freedom + 20) + 1e-30
    excess = sizes @ means.square() / noise - (count - (outer > 0).sum())
    room = mass @ (1 - sizes[group] / outer[within].clamp(min=1e-30))
    return (excess / room.clamp(min=1)).clamp(min=0)


def _ranks(values: Tensor) -> Tensor:
    """Each column's ranks, from 0 to 1. Ties share theirs."""
    columns = values.T.float().contiguous()
    return (torch.searchsorted(columns.sort().values, columns).float() / len(values)).T


def _most_unequal(x: Tensor, arm: Tensor, n: int) -> Tensor:
    totals = x.new_zeros(n, x.shape[1]).index_add(0, arm, standardise(x))
    return totals.abs().amax(0).topk(MOST_COLUMNS).indices
