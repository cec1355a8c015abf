"""Kernels between all pairs of rows: a (A, d) and b (B, d) give (A, B).

Multiply the columns by their inverse length scales first. The kernels work in place on their one
temporary, as large CPU tensors are bound by page faults, so no gradient flows through them.
"""

import torch
from torch import Tensor


def squared_distances(a: Tensor, b: Tensor, factor: float = 1.0) -> Tensor:
    """factor · |a − b|², by one matrix product. Centre the columns, or rounding swamps it."""
    squares = torch.addmm(b.square().sum(1), a, b.T, alpha=-2 * factor, beta=factor)
    return squares.add_(a.square().sum(1, keepdim=True), alpha=factor).clamp_(min=0)


def matern(a: Tensor, b: Tensor) -> Tensor:
    """Matérn 5/2: (1 + r + r²/3) exp(−r), r = √5 |a − b| (Rasmussen and Williams 2006, 4.17)."""
    r = squared_distances(a, b, 5).sqrt_()
    return torch.addcmul(r, r, r, value=1 / 3).add_(1).mul_(r.neg_().exp_())
