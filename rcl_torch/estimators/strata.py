"""The groups of rows inside which RCL takes its moments."""

import torch
from torch import Tensor

from rcl_torch.estimators.rows import Factor, Rows

MIN_ARM_ROWS = 10
"""A stratum with fewer of the arm's rows is merged into its neighbour."""


class Pooled:
    """One stratum that holds every row, as in the paper."""

    size = 1

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @property
    def index(self) -> Tensor:
        """Each row's stratum, (..., n, N)."""
        return torch.zeros_like(self.rows.member, dtype=torch.long)

    def sum(self, values: Tensor) -> Tensor:
        """Sums inside each stratum: (..., n, N) → (..., n, B)."""
        return values.sum(-1, keepdim=True)

    def mean(self, *factors: Factor) -> Tensor:
        """Weighted means of the factors' product in each stratum, (..., n, B); 0 if it is empty."""
        return self.rows.mean(*factors)

    def spread(self, values: Tensor) -> Tensor:
        """Each row's value, from its stratum's: (..., n, B) → a shape that broadcasts to N."""
        return values


class Stratified(Pooled):
    """For each arm, B bins of equal weight along its propensity. Tied rows share a bin."""

    def __init__(self, rows: Rows, size: int) -> None:
        self.rows, self.size = rows, size
        self._index = _equal_bins(rows, size)
        counts = self.sum((rows.weighted(rows.member) > 0).long())
        self._index = _merged(counts).gather(-1, self._index)
        mass = self.sum(rows.weighted(torch.ones_like(rows.member)))
        self._mass = torch.where(mass > 0, mass, 1)

    @property
    def index(self) -> Tensor:
        return self._index

    def sum(self, values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], self.size).scatter_add(-1, self._index, values)

    def mean(self, *factors: Factor) -> Tensor:
        return self.sum(self.rows.weighted(self.rows.product(*factors))) / self._mass

    def spread(self, values: Tensor) -> Tensor:
        return values.gather(-1, self._index)


def make_strata(rows: Rows, strata: int | str) -> Pooled:
    """`strata` bins for each arm; "auto" takes about N^⅓."""
    count = rows.member.shape[-1]
    size = round(count ** (1 / 3)) if isinstance(strata, str) else min(int(strata), count)
    return Pooled(rows) if size == 1 else Stratified(rows, size)


def _equal_bins(rows: Rows, size: int) -> Tensor:
    """A row's bin is ⌊B × the share of the weight that has a smaller π⌋, so order is irrelevant."""
    ordered, order = rows.propensity.detach().sort(-1)
    weight = rows.weighted(torch.ones_like(ordered)).detach().gather(-1, order)
    below = weight.cumsum(-1) - weight
    tied = ordered == ordered.roll(1, -1)
    below = below.masked_fill(tied, 0).cummax(-1).values
    bins = (below * size / rows.total + 1e-9).long().clamp(0, size - 1)  # 1e-9 absorbs rounding
    return torch.empty_like(bins).scatter(-1, order, bins)


def _merged(counts: Tensor) -> Tensor:
    """Each bin's stratum, given the arm's rows in each bin, (..., B).

    From the lowest π up, a stratum takes bins until it has enough of the arm's rows, and a
    remainder joins the last full stratum. The chain of first bins is followed by doubling.
    """
    size = counts.shape[-1]
    before = torch.nn.functional.pad(counts.cumsum(-1), (1, 0))
    jump = torch.searchsorted(before, before + MIN_ARM_ROWS).clamp(max=size)
    first = torch.zeros_like(before)
    first[..., 0] = 1
    for _ in range(size.bit_length()):
        first = first.scatter_reduce(-1, jump, first, "amax")
        jump = jump.gather(-1, jump)
    full = before[..., -1:] - before >= MIN_ARM_ROWS
    return ((first * full).cumsum(-1)[..., :size] - 1).clamp(min=0)
