"""RCL as a smooth function of a few sample means.

For one arm, I marks its rows, ν = I − π and ξ = Y − g. All that RCL needs of the data are the
means of g and, for q = 0 … r, of ν^q, I·ν^q and I·ξ·ν^q. Such means can be taken inside strata,
or streamed over batches, and the delta method on them gives the influence function.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate, product
from math import comb

import torch
from torch import Tensor

from rcl_torch.estimators.dual import Dual, Number, inverse, one_if_negligible
from rcl_torch.estimators.rows import Factor
from rcl_torch.estimators.spec import RCLSpec


def powers(nu: Tensor, r: int) -> list[Factor]:
    """ν^q for q = 0 … r."""
    return [None, *accumulate([nu] * r, torch.mul)]


def features(
    prediction: Tensor, member: Tensor, residual: Tensor, nu: Tensor, r: int
) -> list[tuple[Factor, Factor]]:
    """The 3(r + 1) + 1 terms whose means `arm_mean` takes: ν^q, I·ν^q, I·ξ·ν^q, and g.

    Each is a pair of factors, as the mean of a product can be had without storing the product.
    """
    return [*product([None, member, residual], powers(nu, r)), (prediction, None)]


def by_carrier(values: Sequence[Number], r: int) -> list[Sequence[Number]]:
    """Values in the order of `features`, cut into one run of r + 1 for each carrier."""
    return [values[start : start + r + 1] for start in range(0, len(values) - r, r + 1)]


def coefficients(m: Sequence[Number], spec: RCLSpec) -> dict[int, Number]:
    """The coefficient of each power of ν in A, from the moments m_q = mean(ν^q), q = 0 … r.

        b̄ = 1 / m_r
        b_q = −b̄ C(r,q) m_{r−q} − Σ_{u=1}^{k−1−q} b_{q+u} C(q+u,q) m_u        q = k−1, …, 1
        A = b̄ ν^r + Σ_{q=1}^{k−1} b_q (ν^q − m_q)

    The published variant has m_r in place of b̄ in front of ν^r. Where m_r = 0, because π
    predicts every row's arm exactly, A is 1.
    """
    r = spec.r
    b = {r: inverse(m[r])}
    constant = one_if_negligible(m[r])
    for q in range(spec.k - 1, 0, -1):
        b[q] = _total(b[p] * m[p - q] * -comb(p, q) for p in b)
        constant = constant - b[q] * m[q]
    return b | {0: constant} | ({r: m[r]} if spec.published else {})


def weight_polynomial(
    m: Sequence[Number], own: Sequence[Number], spec: RCLSpec
) -> tuple[dict[int, Number], Number]:
    """A's coefficients, and Σ_{I=0} A / N_i: what the other rows add to each of the arm's weights.

    `own` holds the means of I·ν^q. The weights on the arm's residuals are W = I·(A + that sum).
    """
    a = coefficients(m, spec)
    return a, _total(a[q] * (m[q] - own[q]) for q in a) * inverse(own[0])


def arm_mean(means: Sequence[Tensor], spec: RCLSpec) -> tuple[Tensor, Tensor]:
    """θ = mean(g + W ξ) from the means of the F `features`, and its gradient in them, (F, ...)."""
    inputs = Dual.inputs(means)
    m, own, residual = by_carrier(inputs, spec.r)
    a, spill = weight_polynomial(m, own, spec)
    theta = inputs[-1] + spill * residual[0] + _total(a[q] * residual[q] for q in a)
    return theta.value, theta.slope


def evaluate(descending: Iterable[Tensor], nu: Tensor) -> Tensor:
    """A polynomial in ν, from two or more coefficients in descending order, as a new tensor."""
    first, second, *rest = descending
    value = (first * nu).add_(second)
    for coefficient in rest:
        value.mul_(nu).add_(coefficient)
    return value


def _total(terms: Iterable[Number]) -> Number:
    return reduce(lambda left, right: left + right, terms)
