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

from rcl_torch.estimators.estimate import Estimate, covariance_of
from rcl_torch.estimators.polynomial import evaluate, power_terms
from rcl_torch.estimators.rows import Rows

_DEGREE = 2
_EDGE = 1e-3
"""Propensities nearer than this to 0 or 1 count as equally extreme."""


def model_error(estimate: Estimate, rows: Rows, clusters: Tensor | None) -> Tensor:
    """What the outcome model's error adds to the estimate's covariance, (..., n, n)."""
    assert estimate.weights is not None and estimate.influence is not None
    u = rows.propensity.logit(_EDGE)
    u = u - rows.mean(u)
    u = u / (rows.mean(u.square()).sqrt() + 1e-6)

    def moments(carrier: Tensor, order: int) -> Tensor:
        return torch.cat([rows.mean(term) for term in power_terms([carrier], u, order)], -1)

    gram = moments(rows.member, 2 * _DEGREE).unfold(-1, _DEGREE + 1, 1)
    imbalance = moments(1 - estimate.weights.mT, _DEGREE).unsqueeze(-1)
    slopes = torch.linalg.pinv(gram, rtol=1e-9, hermitian=True) @ imbalance
    extra = rows.weighted(rows.residual * evaluate(reversed(slopes.unbind(-2)), u)) / rows.total
    influence = estimate.influence + extra.mT
    return covariance_of(influence, clusters) - covariance_of(estimate.influence, clusters)
