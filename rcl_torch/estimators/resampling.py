"""The counterfactual term by the paper's literal draws, in chunks of bounded size."""

import torch
from torch import Tensor

from rcl_torch.estimators.dual import inverse
from rcl_torch.estimators.rows import Rows
from rcl_torch.estimators.strata import Pooled

CHUNK = 2**20
"""The most draws held at once, unless a single resample is larger."""


def resampled_weights(
    rows: Rows, strata: Pooled, a: Tensor, resamples: int, seed: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Give each row outside the arm the mean of R residuals drawn from the arm, in its stratum.

    With C[j, l] the share of row j's draws that hit row l, the term is Σ_j A_j Σ_l C[j, l] ξ_l.
    It is linear in A and in ξ, so both products with C are accumulated without a graph. Draws
    are uniform; sample weights enter by tilting the drawn residuals.

    Returns:
        W, (..., n, N), with the draws in it; a term of value 0 that carries the gradient in A,
        (..., n); and the Monte Carlo variance that the draws add to θ, (..., n).
    """
    count = strata.sum(rows.member)
    tilt = strata.spread(count * inverse(strata.sum(rows.weighted(rows.member)))) * rows.member
    pool = rows.weighted(tilt * rows.residual)
    outside = rows.weighted(a * (1 - rows.member))

    with torch.no_grad():
        order = torch.where(rows.member > 0, strata.index, strata.size).argsort(dim=-1, stable=True)
        start = strata.spread(count.cumsum(-1) - count).long().unsqueeze(-1)
        size = strata.spread(count).unsqueeze(-1)
        generator = None if seed is None or a.is_meta else torch.Generator(a.device)
        if generator is not None and seed is not None:
            generator.manual_seed(seed)
        drawn, received = torch.zeros_like(a), torch.zeros_like(a)
        step = max(1, CHUNK // a.numel())
        for done in range(0, resamples, step):
            shape = (*a.shape, min(step, resamples - done))
            uniform = torch.rand(shape, dtype=a.dtype, device=a.device, generator=generator)
            hit = order.gather(-1, (start + (uniform * size).long()).flatten(-2))
            drawn += pool.gather(-1, hit).view(shape).sum(-1)
            received.scatter_add_(-1, hit, outside.unsqueeze(-1).expand(shape).flatten(-2))

        centred = (pool - strata.spread(strata.sum(pool) * inverse(count))) * rows.member
        spread = strata.spread(strata.sum(centred.square()) * inverse(count))
        variance = ((outside / rows.total).square() * spread).sum(-1) / resamples

    through_a = ((outside - outside.detach()) * drawn / resamples / rows.total).sum(-1)
    return rows.member * a + tilt * received / resamples, through_a, variance
