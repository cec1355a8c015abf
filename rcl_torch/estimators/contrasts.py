"""Intervals and p-values that hold with few events, few rows or few clusters.

Each arm's mean gets limits of its own, and two arms' limits are combined as Newcombe, and Donner
and Zou, do. For a continuous outcome that is Student's interval. As the counts grow, every one of
them becomes the estimate ± z standard errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rcl_torch.estimators.student import crossing, student_quantile, student_tail


def _root(x: Tensor) -> Tensor:
    """A square root whose gradient is finite at 0."""
    return torch.where(x <= 0, 0, torch.where(x <= 0, 1, x).sqrt())


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    """a / b, and 0 where b is."""
    return torch.where(b == 0, 0, a / torch.where(b == 0, 1, b))


@dataclass(frozen=True)
class Mean:
    """Arm means, with their variance and their part of `Counts`. All have one shape."""

    value: Tensor
    variance: Tensor
    row_weight: Tensor
    no_events: Tensor
    only_events: Tensor
    event: Tensor
    binary: Tensor

    def possible(self, value: Tensor) -> Tensor:
        """The nearest value that the outcome's mean can take."""
        value = torch.where(self.event > 0, value.clamp(min=0), value)
        return torch.where(self.binary, value.clamp(max=1), value)

    def limit(self, critical: Tensor, side: Tensor | int) -> Tensor:
        """The score limit, below the mean for `side` −1 and above it for 1.

        A mean that is d higher would have the variance V + k (s d − d²), where 1 / k is the
        effective number of rows and s = 1 − 2θ. For events of size e, that is V + k e d. The limit
        is the d that lies `critical` such standard errors away, after a correction for skewness.
        """
        centre, binary, z2 = self.possible(self.value), self.binary, critical.square()
        per_row = centre * torch.where(binary, 1 - centre, self.event)
        k = _ratio(self.variance, per_row + self.row_weight * self.event.square())
        k = k.maximum(self.row_weight)
        slope = side * k * torch.where(binary, 1 - 2 * centre, self.event)
        curve = 1 + z2 * k * binary
        skew = slope * (z2 - 1).clamp(min=0) / (6 * (1 + z2 * k * (binary | (self.event > 0))))
        half = z2 * slope / 2 - skew
        distance = (
            half + _root(half.square() + curve * (z2 * self.variance - skew.square()))
        ) / curve
        limit = self.possible(centre + side * distance.maximum(-skew))
        limit = limit.masked_fill(self.no_events & (self.event > 0) & (side < 0), 0)
        return limit.masked_fill(self.only_events & binary & (side > 0), 1)


@dataclass(frozen=True)
class Contrast:
    """The means `first` against the means `second`. A `tail` is 1 less the confidence level."""

    first: Mean
    second: Mean
    covariance: Tensor
    df: Tensor
    inflation: Tensor
    has_events: bool

    @classmethod
    def joined(cls, parts: Sequence["Contrast"]) -> "Contrast":
        """Several contrasts, side by side along the last axis."""

        def join(items: Sequence[Any]) -> Any:
            if isinstance(items[0], bool):
                return any(items)
            if isinstance(items[0], Tensor):
                return torch.cat(list(items), -1)
            fields = zip(*(vars(item).values() for item in items), strict=True)
            return type(items[0])(*map(join, fields))

        return join(parts)

    def critical(self, tail: Tensor) -> Tensor:
        """What takes the place of the normal distribution's z."""
        return student_quantile(tail, self.df) * self.inflation.sqrt()

    def interval(self, tail: Tensor, scale: str) -> tuple[Tensor, Tensor]:
        """The two ends. A ratio's may be 0 or infinite."""
        critical = self.critical(tail)
        if scale == "difference" and not self.has_events:
            return self._value - critical * self._error, self._value + critical * self._error
        low, high = (self._end(critical, side, scale) for side in (-1, 1))
        if scale != "difference":
            risks = torch.stack([self.first.value, self.second.value])
            invalid = ~(self.first.binary | ((risks > 0) & (risks < 1)).all(0))
            return low.masked_fill(invalid, torch.nan), high.masked_fill(invalid, torch.nan)
        return low.minimum(self._value), high.maximum(self._value)  # it may be an impossible one

    def statistic(self, null: float = 0.0, odds: bool = False) -> Tensor:
        """The signed t at which the interval of the means' or odds' difference ends at `null`."""
        if not (self.has_events or odds):
            return (self._value - null) / self._error / self.inflation.sqrt()
        gap = self.first.possible(self.first.value) - self.second.possible(self.second.value) - null
        side = torch.ones_like(gap).masked_fill(gap > 0, -1)

        def clearance(critical: Tensor) -> Tensor:
            a, b, *distances = self._distances(critical, side, odds)
            return _combined(*distances) + side * (a - b - null)

        found = gap.sign() * crossing(clearance, gap) / self.inflation.sqrt()
        return found + 0 * self._error  # what was not valid stays NaN

    def p_value(self, scale: str) -> Tensor:
        """The tail at which the interval just reaches no effect."""
        return student_tail(self.statistic(odds=scale == "odds_ratio"), self.df)

    @property
    def _value(self) -> Tensor:
        return self.first.value - self.second.value

    @property
    def _error(self) -> Tensor:
        return _root(self.first.variance + self.second.variance - 2 * self.covariance)

    def _distances(self, critical: Tensor, side: Tensor | int, odds: bool) -> tuple[Tensor, ...]:
        """Both means, how far their limits lie towards that `side`, and the correlation of those.

        The part of a distance that is beyond the standard error is not correlated with anything.
        """
        centres, distances, spreads = [], [], []
        for mean, towards in (self.first, side), (self.second, -side):
            centre, limit = mean.possible(mean.value), mean.limit(critical, towards)
            spreads.append(_root(mean.variance).maximum((limit - centre).abs() / critical))
            if odds:
                edge = 1e3 * torch.finfo(centre.dtype).eps
                centre, limit = (risk / (1 - risk).clamp(min=edge) for risk in (centre, limit))
            centres.append(centre)
            distances.append((limit - centre).abs())
        return *centres, *distances, _ratio(self.covariance, spreads[0] * spreads[1])

    def _end(self, critical: Tensor, side: int, scale: str) -> Tensor:
        a, b, da, db, correlation = self._distances(critical, side, scale == "odds_ratio")
        if scale == "difference":
            return a - b + side * _combined(da, db, correlation)
        # Fieller's equation, (a − r b)² = da² + r² db² − 2 r ρ da db; above, that of 1 / r.
        if side > 0:
            a, b, da, db = b, a, db, da
        middle, constant = a * b - correlation * da * db, (a - da) * (a + da)
        root = _ratio(constant, middle + _root(middle.square() - constant * (b - db) * (b + db)))
        root = root.clamp(min=0) + 0 * (da + correlation)  # what was not valid stays NaN
        return (
            root
            if side < 0
            else _ratio(torch.ones_like(root), root).masked_fill(root == 0, torch.inf)
        )


def _combined(a: Tensor, b: Tensor, correlation: Tensor) -> Tensor:
    return _root(a.square() + b.square() - 2 * correlation * a * b)
