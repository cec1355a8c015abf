"""Student's t in torch, which has no incomplete beta function. No value is read on the host."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_POINTS, _ROUNDS = 64, 3
_STEP, _NODES = 0.3, 150


def normal_quantile(tail: Tensor) -> Tensor:
    """The z for which a standard normal lies outside ±z with probability `tail`."""
    return torch.erfinv(1 - tail) * 2**0.5  # MPS has no ndtri


def student_tail(t: Tensor, df: Tensor) -> Tensor:
    """P(|T| > t) = ∫ (1 + t² (1 + e^2s) / df)^(−df/2) / (π cosh s) ds, by the trapezoid rule.

    >>> student_tail(torch.tensor(2.228), torch.tensor(10.0))
    tensor(0.0500)
    """
    s = (torch.arange(_NODES, dtype=t.dtype, device=t.device) - 0.6 * _NODES) * _STEP
    stretched = (t.square() / df).unsqueeze(-1) * (1 + (2 * s).exp())
    weight = 1 / s.cosh()
    return ((stretched.log1p() * (-df / 2).unsqueeze(-1)).exp() * weight).sum(-1) / weight.sum()


def student_quantile(tail: Tensor, df: Tensor) -> Tensor:
    """The t at which `student_tail` is `tail`, by Newton's method on the logarithms of both.

    >>> student_quantile(torch.tensor(0.05).double(), torch.tensor(3.0).double())
    tensor(3.1824, dtype=torch.float64)
    """
    t = (df * (normal_quantile(tail).square() / (df - 0.25)).expm1()).sqrt()
    # The density's constant sets only the size of the steps. lgamma would lose it for a large df.
    constant = (1 - 1 / (4 * df + 1)) * math.sqrt(2 / math.pi)
    for _ in range(4):
        found = student_tail(t, df)
        density = constant * ((t.square() / df).log1p() * -(df + 1) / 2).exp()
        t = t * ((found / tail).log() * found / (density * t)).exp()
    return t


def crossing(rising: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Where a `rising` function passes 0, between e^−12 and e^12, shaped `like`.

    Ever finer grids run along a new first axis. The last is interpolated, which gives gradients.
    """
    grid = torch.linspace(0, 1, _POINTS, dtype=like.dtype, device=like.device)
    grid, low, width = grid.view(-1, *[1] * like.ndim), torch.full_like(like, -12.0), 24.0
    for _ in range(_ROUNDS):
        values = rising((low + width * grid).exp())
        cell = ((values < 0).sum(0, keepdim=True) - 1).clamp(0, _POINTS - 2)
        width /= _POINTS - 1
        low = low + width * cell[0].to(low.dtype)
    before, after = values.gather(0, cell)[0], values.gather(0, cell + 1)[0]
    part = before / torch.where(after > before, before - after, -1)
    return (low + width * part.clamp(0, 1)).exp()
