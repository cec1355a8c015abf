"""Arm means with their covariance, and the inference that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from statistics import NormalDist

import torch
from torch import Tensor

from rcl_torch.errors import InputError, unknown
from rcl_torch.estimators.spec import check_level

SCALES = ("difference", "risk_ratio", "odds_ratio")
_DRAWS = 20_000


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
    ordered, order = clusters.sort(-1)
    codes = (ordered.diff(dim=-1, prepend=ordered[..., :1]) != 0).cumsum(-1)
    count = (codes[..., -1] + 1).to(influence.dtype)[..., None, None]
    index = torch.empty_like(codes).scatter(-1, order, codes).unsqueeze(-1).expand_as(influence)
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

    Methods compare arm i with arm j on a `scale`: "difference", or, for a binary outcome,
    "risk_ratio" or "odds_ratio". A ratio is NaN unless both means lie inside (0, 1).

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

    def ate(self, i: int = 1, j: int = 0, *, scale: str = "difference") -> Tensor:
        """θ^i − θ^j, or their ratio."""
        return _from_link(self._contrast(i, j, scale)[0], scale)

    def std_error(self, i: int = 1, j: int = 0, *, scale: str = "difference") -> Tensor:
        """The standard error of the difference, or of the ratio's logarithm."""
        return self._contrast(i, j, scale)[1]

    def p_value(self, i: int = 1, j: int = 0, *, scale: str = "difference") -> Tensor:
        """Two-sided, against no effect."""
        value, error = self._contrast(i, j, scale)
        return torch.special.erfc((value / error).abs() / 2**0.5)

    def interval(
        self, i: int = 1, j: int = 0, level: float = 0.95, *, scale: str = "difference"
    ) -> tuple[Tensor, Tensor]:
        """The lower and upper end of a confidence interval."""
        value, error = self._contrast(i, j, scale)
        z = critical_value(level)
        return _from_link(value - z * error, scale), _from_link(value + z * error, scale)

    def joint_intervals(
        self, pairs: Sequence[tuple[int, int]], level: float = 0.95, *, scale: str = "difference"
    ) -> tuple[Tensor, Tensor]:
        """Simultaneous intervals, (..., pairs): all hold together with probability `level`."""
        if not pairs:
            raise InputError("pairs is empty. Name the arms to compare, as in [(1, 0), (2, 0)].")
        contrasts = zip(*(self._contrast(i, j, scale) for i, j in pairs), strict=True)
        value, error = (torch.stack(part, -1) for part in contrasts)
        z = self._joint_critical(pairs, error.detach(), level, scale).unsqueeze(-1)
        return _from_link(value - z * error, scale), _from_link(value + z * error, scale)

    def _joint_critical(
        self, family: Sequence[tuple[int, int]], errors: Tensor, level: float, scale: str
    ) -> Tensor:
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
        return (
            largest.kthvalue(ceil(level * _DRAWS), -1).values.clamp(single, bonferroni).to(errors)
        )

    def _contrast(self, i: int, j: int, scale: str) -> tuple[Tensor, Tensor]:
        n = self.means.shape[-1]
        if not (0 <= i < n and 0 <= j < n):
            raise InputError(f"The arms are numbered 0 to {n - 1}; got {i} and {j}.")
        if self.among:
            return self.among[max(i, j, 1) - 1]._contrast(i, j, scale)
        value, slope = _link(self.means, scale)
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
    risk = torch.where((means > 0) & (means < 1), means, torch.nan)
    if scale == "risk_ratio":
        return risk.log(), 1 / risk
    return risk.logit(), 1 / (risk * (1 - risk))


def _from_link(value: Tensor, scale: str) -> Tensor:
    return value if scale == "difference" else value.exp()
