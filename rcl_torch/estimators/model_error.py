"""The part of RCL's error that comes from having fitted the outcome model to the same rows.

RCL's weights do not balance an arm fully, so an error δ in g leaves mean((1 − W) δ) in θ. Given
the covariates, the mean of W depends on π alone, so only δ's trend along π matters. That trend
is taken to be as uncertain as a least-squares parabola in logit π through the arm's residuals:
with h = (1, u, u²), a row's influence gains

    I ξ hᵀ mean(I h hᵀ)⁻¹ mean((1 − W) h)

This is next to nothing where the arms overlap well, and grows with the need to extrapolate.
"""

import torch
from torch import Tensor

from rcl_torch.estimators.polynomial import evaluate, powers
from rcl_torch.estimators.rows import Rows

_DEGREE = 2
_EDGE = 1e-3
"""Propensities nearer than this to 0 or 1 count as equally extreme."""


def model_error(rows: Rows, weights: Tensor, target: Tensor | None = None) -> Tensor:
    """What the outcome model's error adds to the influence of an estimator with W = `weights`.

    Both are (..., N, n). `target` is the estimand's weight on rows, in the place of 1 in 1 − W.
    """
    u = rows.propensity.logit(_EDGE)
    u -= rows.mean(u)
    u /= rows.mean(u, u).sqrt() + 1e-6

    if target is not None:
        target = (target / rows.mean(target)).expand_as(u)
    h = powers(u, _DEGREE)
    gram = torch.stack([torch.cat([rows.mean(rows.member, a, b) for a in h], -1) for b in h], -1)
    imbalance = torch.stack([rows.mean(target, a) - rows.mean(weights.mT, a) for a in h], -2)
    del h
    slopes = torch.linalg.pinv(gram, rtol=1e-9, hermitian=True) @ imbalance
    extra = rows.weighted(evaluate(reversed(slopes.unbind(-2)), u).mul_(rows.residual))
    return extra.div_(rows.total).mT
