"""Standardising columns. Every function ignores NaN, and gives a constant column the gain 0."""

import numpy as np
import torch
from torch import Tensor


def moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean and SD, from (N, ...). A column without values has 0 for both.

    The deviations are divided by the largest before they are squared, so float32 holds any units.
    """
    centre = x.nanmean(0).nan_to_num(0)
    if not len(x):
        return centre, centre
    apart = x - centre
    size = apart.abs().nan_to_num(0).amax(0).clamp(min=torch.finfo(x.dtype).tiny)
    return centre, size * (apart / size).square().nanmean(0).nan_to_num(0).sqrt()


def gain(centre: Tensor, spread: Tensor) -> Tensor:
    """1 / SD, and 0 where the SD is no more than the rounding of the mean."""
    varies = spread > 4 * torch.finfo(spread.dtype).eps * centre.abs() + 1e-30
    return varies / torch.where(varies, spread, 1)


def standardiser(x: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the gain that give each column of (N, ...) the mean 0 and the SD 1."""
    centre, spread = moments(x)
    return centre, gain(centre, spread)


def standardise(x: Tensor, centre: Tensor | None = None, gain: Tensor | None = None) -> Tensor:
    """(x − centre) · gain, by default x's own. Missing values become 0."""
    if centre is None or gain is None:
        centre, gain = standardiser(x)
    return ((x - centre) * gain).nan_to_num(0)


def quantiles(ordered: Tensor, *shares: float) -> list[Tensor]:
    """Each column's value at these shares of its ranks; (N, p) is sorted, with NaN last."""
    last = ((~ordered.isnan()).sum(0, keepdim=True) - 1).clamp(min=0)
    return [ordered.gather(0, (last * share).long())[0].nan_to_num(0) for share in shares]


def winsorise(x: Tensor, tail: float) -> Tensor:
    """(N, p) with each column's outermost share `tail`, at either end, moved in to the rest.

    A column that this would make constant, such as a rare dummy, stays as it is.
    """
    count = (~x.isnan()).sum(0, keepdim=True).clamp(min=1)
    cut = torch.minimum((count * tail).ceil().long(), (count - 1) // 2)
    if x.is_cpu:  # NumPy sorts ten times as fast
        ordered = torch.from_numpy(np.sort(x.detach().T.contiguous().numpy())).T
    else:
        ordered = x.sort(0).values
    low, high = ordered.gather(0, cut), ordered.gather(0, count - 1 - cut)
    return torch.where(low < high, x.clamp(low, high), x)


def associations(x: Tensor, targets: Tensor) -> Tensor:
    """Each column's largest absolute correlation with any target: (N, p), (N, K) → (p,)."""
    return (standardise(x).T @ standardise(targets).to(x)).abs().amax(1) / len(x)
