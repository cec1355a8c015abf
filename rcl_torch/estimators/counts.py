"""How much data stand behind each arm's mean: effective rows, clusters and events.

A row's weight in its arm's mean is w = share · W, and a cluster's is the sum of its rows'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from rcl_torch.estimators.rows import can_read

_MOST_LEVERAGE = 0.75


class Events(NamedTuple):
    """What kind of outcome a study has. The tensors are (..., 1).

    Attributes:
        size: Σ Y² / Σ Y, the size of a typical event, if Y is yes/no, or else is mostly 0 and never
            negative, like purchases. 0 for other outcomes.
        possible: False if the size is known to be 0, which saves work.
    """

    size: Tensor
    binary: Tensor
    possible: bool = True

    @classmethod
    def of(cls, outcome: Tensor, used: Tensor) -> "Events":
        """From the outcomes, (..., N), of the rows that are `used`."""
        y = outcome * used

        def total(values: Tensor) -> Tensor:
            return values.sum(-1, keepdim=True)

        binary = total((y != 0) & (y != 1)) == 0
        sparse = (total(y < 0) == 0) & (2 * total(y > 0) < total(used))
        size = total(y.square()) / torch.where(sparse & ~binary, total(y), 1) * sparse
        return cls(torch.where(binary, 1, size), binary)


@dataclass(frozen=True)
class Counts:
    """Each is (..., n), but for `fourth`.

    Attributes:
        row_weight: Σ w² over rows, which is 1 over the effective number of rows.
        second: Σ w² over clusters, or rows. It is NaN for an arm in a single one.
        fourth: Σ w_a² w_b² over them, (..., n, n), scaled to each arm's degrees of freedom.
        inflation: What makes the arm's variance unbiased, since a heavy cluster pulls the mean
            towards itself and so hides a part of its own error.
        no_events, only_events: Whether all of the arm's outcomes are 0, or all are 1.
    """

    row_weight: Tensor
    second: Tensor
    fourth: Tensor
    inflation: Tensor
    no_events: Tensor
    only_events: Tensor
    events: Events

    @classmethod
    def of(
        cls,
        weight: Tensor,
        arm: Tensor,
        outcome: Tensor,
        n: int,
        clusters: Tensor | None,
        events: Events,
    ) -> "Counts":
        """From each row's w, arm and outcome, each (..., N). A row without an outcome has w = 0."""
        used = weight != 0

        def by_arm(values: Tensor) -> Tensor:
            return weight.new_zeros(*arm.shape[:-1], n).scatter_add(
                -1, arm, values.to(weight.dtype)
            )

        weight = weight.clamp(-1e6, 1e6)  # a baseline's 1/π can overflow in the fifth power
        row_weight = by_arm(weight.square())
        applied = torch.ones_like(row_weight)
        if clusters is None:
            units, sums = by_arm(used), [by_arm(power) for power in _powers(weight)]
            fourth = sums[3].diag_embed()
        else:
            codes, count = cluster_codes(clusters)
            long = arm.shape[-1] > 2**16  # then the memory is worth a wait for the device
            most = int(count.max()) if long and can_read(count) else arm.shape[-1]
            totals = weight.new_zeros(*arm.shape[:-1], most * n)
            totals = totals.scatter_add(-1, codes * n + arm, weight).unflatten(-1, (-1, n))
            units, sums = (totals != 0).sum(-2), [power.sum(-2) for power in _powers(totals)]
            fourth = totals.square().mT @ totals.square()
            applied = applied * count.unsqueeze(-1) / (count.unsqueeze(-1) - 1)

        # The mean and half the variance of Σ w² (e − Σ w e)², for standard normal e and Σ w = 1.
        total = torch.where(sums[0] > 0, sums[0], 1)
        _, s2, s3, s4, s5 = (
            (s / total**k).masked_fill(units < 2, 0.5) for k, s in enumerate(sums, 1)
        )
        mean = s2 - 2 * s3 + s2**2
        spread = s4 - 4 * s5 + 4 * s2 * s4 + 2 * s3**2 - 4 * s2**2 * s3 + s2**4
        df = (mean.square() / spread.maximum(1e-4 * s4)).clamp(min=1)
        factor = s2 / (s4 * df).sqrt()
        return cls(
            row_weight,
            sums[1].masked_fill(units < 2, torch.nan),
            fourth * factor.unsqueeze(-1) * factor.unsqueeze(-2),
            s2 / (mean.maximum(s2 * (1 - _MOST_LEVERAGE)) * applied),
            by_arm(used & (outcome != 0)) == 0,
            by_arm(used & (outcome != 1)) == 0,
            events,
        )

    def freedom(self, i: list[int], j: list[int]) -> tuple[Tensor, Tensor]:
        """Satterthwaite's degrees of freedom, and the inflation, of arms i against arms j.

        They follow from the weights alone, as Bell and McCaffrey's do. Where i is j, they are
        those of that arm's mean.
        """
        a, b, fourth = self.second[..., i], self.second[..., j], self.fourth
        df = (a + b).square() / (fourth[..., i, i] + fourth[..., j, j] + 2 * fourth[..., i, j])
        return df.clamp(min=1), (a * self.inflation[..., i] + b * self.inflation[..., j]) / (a + b)


def _powers(values: Tensor) -> Iterator[Tensor]:
    """The first five, by multiplication, which is several times faster than `pow`."""
    return accumulate([values] * 5, torch.mul)


def cluster_codes(clusters: Tensor) -> tuple[Tensor, Tensor]:
    """Integer labels, (..., N), as codes 0 … G − 1; and G."""
    ordered, order = clusters.sort(-1)
    codes = (ordered.diff(dim=-1, prepend=ordered[..., :1]) != 0).cumsum(-1)
    return torch.empty_like(codes).scatter(-1, order, codes), codes[..., -1] + 1
