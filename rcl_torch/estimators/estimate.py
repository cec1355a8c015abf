"""Arm means with their covariance, and the inference that follows from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import ceil
from statistics import NormalDist

import torch
from torch import Tensor

from rcl_torch.errors import InputError, unknown
from rcl_torch.estimators.contrasts import Contrast, Mean
from rcl_torch.estimators.counts import Counts, cluster_codes
from rcl_torch.estimators.spec import check_level
from rcl_torch.estimators.student import normal_quantile

SCALES = ("difference", "risk_ratio", "odds_ratio")
_DRAWS = 20_000

Pairs = Sequence[tuple[int, int]]


def critical_value(level: float) -> float:
    """The z for which a standard normal lies within ±z with probability `level`."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def covariance_of(influence: Tensor, clusters: Tensor | None = None) -> Tensor:
    """The covariance (..., n, n) of sums whose centred terms are `influence`, (..., N, n).

    The rows of one cluster form one term, and G clusters get the factor G / (G − 1).
    """
    if clusters is None:
        return influence.mT @ influence
    codes, count = cluster_codes(clusters)
    count, index = count.to(influence.dtype)[..., None, None], codes[..., None].expand_as(influence)
    totals = torch.zeros_like(influence).scatter_add(-2, index, influence)
    return torch.where(count > 1, totals.mT @ totals * count / (count - 1), torch.nan)


@dataclass(frozen=True)
class Estimate:
    """What an estimator returns, in float64 where the device has it.

    Attributes:
        means: Each arm's mean potential outcome θ, (..., n).
        covariance: Of the means, (..., n, n). NaN for an estimator that has no valid one.
        weights: W in θ = mean(g + W·(Y − g)), (..., N, n). None from the streaming metric.
        influence: Each row's term in the error of θ, (..., N, n): the influence function times
            the row's share of the sample weight. None from the streaming metric.
        among: For the effect on the treated with three or more arms: the estimates among the rows
            of arm 1, of arm 2, …. Two arms are then compared among the rows of the later one.
            `means` has each arm's mean among its own rows, and the control's among all the others.
        counts: The effective rows, clusters and events behind the means. Intervals and p-values
            then allow for those being few. With None they are the normal distribution's.
        outcome_pred: With `features`, the g that goes with `weights`, (..., N, n): the part of the
            given one that adds to the kernel.
        path: With `features`, gives the estimate of plain kernel balancing, which extrapolates
            nothing, at any multiple of the likeliest ridge. A smaller one balances harder.

    Methods compare arm i with arm j on a `scale`: "difference", or, for a binary outcome,
    "risk_ratio" or "odds_ratio". A ratio is NaN where an arm has no events or a risk of 0, and an
    odds ratio also at a risk of 1. With `counts` it still has an interval, which is open-ended.

    >>> est = Estimate(torch.tensor([1.0, 3.0]), torch.eye(2) / 8)
    >>> est.ate(1, 0), est.std_error(1, 0)
    (tensor(2.), tensor(0.5000))
    >>> est.interval(1, 0)
    (tensor(1.0200), tensor(2.9800))
    """

    means: Tensor
    covariance: Tensor
    weights: Tensor | None = None
    influence: Tensor | None = None
    among: tuple["Estimate", ...] = ()
    counts: Counts | None = field(default=None, repr=False)
    outcome_pred: Tensor | None = field(default=None, repr=False)
    path: Callable[[float], "Estimate"] | None = field(default=None, repr=False)

    def ate(self, i: int = 1, j: int = 0, *, scale: str = "difference") -> Tensor:
        """θ^i − θ^j, or their ratio."""
        return _from_link(self._contrast(i, j, scale)[0], scale)

    def std_error(self, i: int = 1, j: int = 0, *, scale: str = "difference") -> Tensor:
        """The standard error of the difference, or of the ratio's logarithm."""
        return self._contrast(i, j, scale)[1]

    def p_value(self, i: int = 1, j: int = 0, *, scale: str = "difference") -> Tensor:
        """Two-sided, against no effect."""
        return self.p_values([(i, j)], scale=scale)[..., 0]

    def p_values(self, pairs: Pairs, *, scale: str = "difference") -> Tensor:
        """That of each pair of arms, (..., pairs)."""
        value, error = self._contrasts(pairs, scale)
        if self.counts is not None:
            return self.contrast(pairs).p_value(scale)
        return torch.special.erfc((value / error).abs() / 2**0.5)

    def interval(
        self, i: int = 1, j: int = 0, level: float = 0.95, *, scale: str = "difference"
    ) -> tuple[Tensor, Tensor]:
        """The lower and upper end of a confidence interval."""
        low, high = self.intervals([(i, j)], level, scale=scale)
        return low[..., 0], high[..., 0]

    def intervals(
        self, pairs: Pairs, level: float = 0.95, *, scale: str = "difference"
    ) -> tuple[Tensor, Tensor]:
        """That of each pair of arms, (..., pairs)."""
        check_level(level)
        return self._ends(pairs, torch.full_like(self.means[..., :1], 1 - level), scale)

    def mean_intervals(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of each arm's own interval, (..., n)."""
        margin = critical_value(level) * self.covariance.diagonal(0, -2, -1).sqrt()
        if self.counts is None:
            return self.means - margin, self.means + margin
        arms = list(range(self.means.shape[-1]))
        own = self._contrast_of(arms, arms)
        critical = own.critical(torch.full_like(self.means, 1 - level))
        low, high = (own.first.limit(critical, side) + 0 * margin for side in (-1, 1))
        return low.minimum(self.means), high.maximum(self.means)

    def joint_intervals(
        self, pairs: Pairs, level: float = 0.95, *, scale: str = "difference"
    ) -> tuple[Tensor, Tensor]:
        """Simultaneous intervals, (..., pairs): all hold together with probability `level`."""
        z = self._joint_critical(pairs, self._contrasts(pairs, scale)[1].detach(), level, scale)
        return self._ends(pairs, torch.special.erfc(z / 2**0.5).unsqueeze(-1), scale)

    def contrast(self, pairs: Pairs) -> Contrast:
        """All that the inference on these pairs takes from an estimate with `counts`."""
        if not self.among:
            return self._contrast_of(*map(list, zip(*pairs, strict=True)))
        return Contrast.joined([self.part_for(*pair).contrast([pair]) for pair in pairs])

    def part_for(self, i: int, j: int) -> "Estimate":
        """The estimate in the population among which arms i and j are compared."""
        return self.among[max(i, j, 1) - 1] if self.among else self

    def _contrast_of(self, i: list[int], j: list[int]) -> Contrast:
        counts, variance = self.counts, self.covariance.diagonal(0, -2, -1)
        assert counts is not None
        parts = self.means, variance, counts.row_weight, counts.no_events, counts.only_events
        each = [*parts, *(kind.expand_as(variance) for kind in counts.events[:2])]
        first, second = (Mean(*(part[..., arms] for part in each)) for arms in (i, j))
        df, inflation = counts.freedom(i, j)
        return Contrast(
            first, second, self.covariance[..., i, j], df, inflation, counts.events.possible
        )

    def _ends(self, pairs: Pairs, tail: Tensor, scale: str) -> tuple[Tensor, Tensor]:
        value, error = self._contrasts(pairs, scale)
        if self.counts is not None:
            return self.contrast(pairs).interval(tail, scale)
        margin = normal_quantile(tail) * error
        return _from_link(value - margin, scale), _from_link(value + margin, scale)

    def _joint_critical(self, family: Pairs, errors: Tensor, level: float, scale: str) -> Tensor:
        """The `level` quantile of the largest |z| in `family`, from fixed normal draws."""
        single, bonferroni = (critical_value(1 - (1 - level) / k) for k in (1, len(family)))
        if self.among:
            return torch.full_like(errors[..., 0], bonferroni)
        # The problem is tiny, and not every device has eigh.
        slope = _link(self.means.detach(), scale)[1].nan_to_num(0, 0, 0).cpu()
        covariance = self.covariance.detach().nan_to_num(0, 0, 0).cpu()
        values, vectors = torch.linalg.eigh(covariance)
        root = slope.unsqueeze(-1) * vectors * values.clamp(min=0).sqrt().unsqueeze(-2)
        first, second = map(list, zip(*family, strict=True))
        loadings = (root[..., first, :] - root[..., second, :]) / errors.cpu().unsqueeze(-1)
        normal = torch.randn(
            root.shape[-1], _DRAWS, generator=torch.Generator().manual_seed(0), device="cpu"
        )
        largest = (loadings.nan_to_num(0, 0, 0) @ normal.to(root)).abs().amax(-2)
        z = largest.kthvalue(ceil(level * _DRAWS), -1).values.clamp(single, bonferroni).to(errors)
        if self.counts is None:
            return z
        # The standard errors say nothing of how an arm without events varies.
        return z.masked_fill((self.counts.no_events | self.counts.only_events).any(-1), bonferroni)

    def _contrasts(self, pairs: Pairs, scale: str) -> tuple[Tensor, Tensor]:
        if not pairs:
            raise InputError("pairs is empty. Name the arms to compare, as in [(1, 0), (2, 0)].")
        values, errors = zip(*(self._contrast(i, j, scale) for i, j in pairs), strict=True)
        return torch.stack(values, -1), torch.stack(errors, -1)

    def risks(self) -> Tensor:
        """The means of a yes/no outcome within 0 and 1, and at those where all outcomes are."""
        if (counts := self.counts) is None:
            return self.means
        risks = self.means.clamp(0, 1).masked_fill(counts.no_events, 0)
        return torch.where(
            counts.events.binary, risks.masked_fill(counts.only_events, 1), self.means
        )

    def _contrast(self, i: int, j: int, scale: str) -> tuple[Tensor, Tensor]:
        n = self.means.shape[-1]
        if not (0 <= i < n and 0 <= j < n):
            raise InputError(f"The arms are numbered 0 to {n - 1}; got {i} and {j}.")
        if self.among:
            return self.part_for(i, j)._contrast(i, j, scale)
        value, slope = _link(self.means if scale == "difference" else self.risks(), scale)
        a, b, c = slope[..., i], slope[..., j], self.covariance
        variance = a * a * c[..., i, i] - 2 * a * b * c[..., i, j] + b * b * c[..., j, j]
        return value[..., i] - value[..., j], variance.clamp(min=0).sqrt()


def of_populations(parts: Sequence[Estimate], sizes: Tensor, clusters: Tensor | None) -> Estimate:
    """One estimate from those among each treated arm's rows, whose `sizes` are (..., n − 1)."""
    if len(parts) == 1:
        return parts[0]
    shares = sizes / sizes.sum(-1, keepdim=True)

    def merged(values: Sequence[Tensor | None], shares: Tensor) -> Tensor:
        stacked = torch.stack([value for value in values if value is not None], -1)
        control = (stacked[..., 0, :] * shares).sum(-1, keepdim=True)
        return torch.cat([control, stacked[..., 1:, :].diagonal(0, -2, -1)], -1)

    means = merged([part.means for part in parts], shares)
    weights = merged([part.weights for part in parts], shares.unsqueeze(-2))
    influence = merged([part.influence for part in parts], shares.unsqueeze(-2))
    beyond = [
        (p.covariance - covariance_of(p.influence, clusters)).diagonal(0, -2, -1)
        for p in parts
        if p.influence is not None
    ]
    covariance = covariance_of(influence, clusters) + merged(beyond, shares).diag_embed()
    return Estimate(means, covariance, weights, influence, tuple(parts))


def _link(means: Tensor, scale: str) -> tuple[Tensor, Tensor]:
    """The means on the scale where contrasts are differences, and the derivative of that map."""
    if scale not in SCALES:
        raise unknown("scale", scale, SCALES)
    if scale == "difference":
        return means, torch.ones_like(means)
    risk = torch.where((means > 0) & (means <= 1), means, torch.nan)
    if scale == "risk_ratio":
        return risk.log(), 1 / risk
    risk = risk.masked_fill(means == 1, torch.nan)
    return risk.logit(), 1 / (risk * (1 - risk))


def _from_link(value: Tensor, scale: str) -> Tensor:
    return value if scale == "difference" else value.exp()
