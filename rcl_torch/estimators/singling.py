"""The few columns of the views that matter far more than a kernel expects.

A kernel spreads its prior evenly over thousands of columns, so it shrinks a rare word with a large
effect to nearly nothing. This is the sparse part of the prior: a forward selection by the gain in
likelihood, of treatment and outcome together, as in double selection (Belloni, Chernozhukov and
Hansen 2014).
"""

from collections.abc import Sequence
from math import log

import torch
from torch import Tensor

from rcl_torch.linalg.solve import Ridge

MOST = 64
_CANDIDATES = 256
_LEAST_ROWS = 5
"""A word in fewer rows would be picked for one wild outcome."""
_TAIL_ROWS = 10
"""A sum over m rows has heavier tails than χ² has, so its gain is divided by 1 + (this / m)²."""


def single_out(views: Sequence[Tensor], features: Tensor, targets: Tensor, rows: Tensor) -> Tensor:
    """The chosen columns, (N, C). Of a sparse view they are 1 where it has a value.

    Under the covariance Σ = I + φ φᵀ, a column x gains χ² = Σ_t (xᵀ Σ⁻¹ t)² / xᵀ Σ⁻¹ x. The k-th
    of P columns needs 2 log(P / k) + 2 K, which keeps the share of false picks small.

    Args:
        views: Each (N, width).
        features: φ, (M, F), of the `rows` (M,) that decide.
        targets: Their t, (M, K).
    """
    views = [_presence(view) if view.is_sparse else view for view in views]
    widths, count = [view.shape[1] for view in views], len(rows)
    with torch.no_grad():
        features = features - features.mean(0)
        smooth = Ridge(features.T @ features, 1.0).whiten(features.T).T  # Σ⁻¹ = I − smooth smoothᵀ

        def solved(values: Tensor) -> Tensor:
            values = values - values.mean(0)
            return values - smooth @ (smooth.T @ values)

        left = solved(targets)
        left = left * ((left * targets).mean(0) + 1e-12).rsqrt()
        gains = torch.cat([_gains(view.index_select(0, rows), smooth, left) for view in views])
        places = gains.topk(min(_CANDIDATES, len(gains))).indices.sort().values
        x = _columns(views, widths, places, rows)
        x = x - x.mean(0)
        x = x / (x.abs().amax(0) + 1e-30)
        products, scores, chosen = x.T @ solved(x), x.T @ left, list[int]()
        tails = 1 + (_TAIL_ROWS * x.pow(4).sum(0) / (x.square().sum(0).square() + 1e-30)).square()
        noise = torch.ones_like(scores[0])  # each target's, which falls as columns are chosen
        floor = 1e-3 * products.diagonal() + 1e-6
        while len(chosen) < min(MOST, count // 20):
            sizes = products.diagonal()
            gains = (scores.square() / noise).sum(1) / (sizes * tails)
            gain, best = torch.where(sizes > floor, gains, 0).max(0)
            if not gain > 2 * log(max(sum(widths) / (len(chosen) + 1), 20)) + 2 * left.shape[1]:
                break
            chosen.append(int(best))
            noise = (noise - scores[best].square() / sizes[best] / count).clamp(min=0.05)
            slopes = products[:, best, None] / sizes[best]
            products, scores = products - slopes * products[best], scores - slopes * scores[best]
    everyone = torch.arange(len(views[0]), device=rows.device)
    return _columns(views, widths, places[sorted(chosen)], everyone)


def _presence(view: Tensor) -> Tensor:
    return view.bool().to(view.dtype)


def _gains(x: Tensor, smooth: Tensor, left: Tensor) -> Tensor:
    """Each column's χ² on its own, (width,)."""
    if x.is_sparse:
        holders = x.sum(0).to_dense()
        squares = holders * (1 - holders / len(x)) * (holders >= _LEAST_ROWS)
    else:
        x = x - x.mean(0)
        x = x / (x.abs().amax(0) + 1e-30)
        squares = x.square().sum(0)
    sizes = squares - (x.t() @ smooth).square().sum(1)
    return torch.where(sizes > 1e-4 * squares + 1e-6, (x.t() @ left).square().sum(1) / sizes, 0)


def _columns(views: Sequence[Tensor], widths: list[int], places: Tensor, rows: Tensor) -> Tensor:
    """The views' columns at these sorted places among all of them, (rows, places)."""
    parts, start = [], 0
    for view, width in zip(views, widths, strict=True):
        own = places[(places >= start) & (places < start + width)] - start
        parts.append(view.index_select(1, own).to_dense()[rows])
        start += width
    return torch.cat(parts, 1)
