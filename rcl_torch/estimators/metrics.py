"""torchmetrics metrics: a streaming RCL estimate, and the paper's error measures."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor
from torchmetrics import Metric

from rcl_torch.errors import InputError
from rcl_torch.estimators import polynomial
from rcl_torch.estimators.dual import inverse
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.rows import accurate_dtype, make_rows
from rcl_torch.estimators.spec import RCLSpec, is_count


@dataclass(frozen=True)
class _RunningSums:
    """Sums over rows with weights w and features φ, centred so that large means lose no digits.

    `scatter` is Σ w² ψ ψᵀ with ψ = (1, φ − mean), and `mean` is Σ w φ / `total`.
    """

    total: Tensor
    mean: Tensor
    scatter: Tensor

    @classmethod
    def of(cls, features: Tensor, weight: Tensor) -> Self:
        total = weight.sum()
        mean = features @ weight * inverse(total)
        centred = torch.cat([torch.ones_like(features[:1]), features - mean[:, None]]) * weight
        return cls(total, mean, centred @ centred.T)

    @classmethod
    def unpack(cls, state: Tensor, size: int) -> Self:
        return cls(state[0], state[1 : size + 1], state[size + 1 :].view(size + 1, size + 1))

    def pack(self) -> Tensor:
        return torch.cat([self.total[None], self.mean, self.scatter.flatten()])

    def __add__(self, other: "_RunningSums") -> "_RunningSums":
        total = self.total + other.total
        mean = self.mean + (other.mean - self.mean) * other.total * inverse(total)
        return _RunningSums(total, mean, self._about(mean) + other._about(mean))

    def _about(self, mean: Tensor) -> Tensor:
        shift = torch.nn.functional.pad(self.mean - mean, (1, 0))
        moved = self.scatter + shift[:, None] * self.scatter[0]
        return moved + moved[:, :1] * shift


class _Streaming(Metric):
    """A metric over the `_RunningSums` of `size` features, in constant memory."""

    full_state_update = False
    is_differentiable = False
    state: Tensor

    def __init__(self, size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.size = size
        empty = torch.zeros(1 + size + (size + 1) ** 2, dtype=torch.float64)
        self.add_state("state", empty, dist_reduce_fx=self._merge)

    def _merge(self, states: Tensor) -> Tensor:
        parts = [_RunningSums.unpack(state, self.size) for state in states]
        return reduce(_RunningSums.__add__, parts).pack()

    def _add(self, features: Tensor, weight: Tensor | None = None) -> None:
        weight = torch.ones_like(features[0]) if weight is None else weight
        batch = _RunningSums.of(features.detach(), weight.detach()).pack()
        self.state = self._merge(torch.stack([self.state.to(batch.dtype), batch]))

    def _apply(self, fn: Any, exclude_state: Any = "") -> Any:
        if accurate_dtype(fn(torch.zeros(1, device=self.device)).device) == torch.float32:
            self.state = self.state.float()
            self._defaults["state"] = torch.zeros_like(self.state)
        return super()._apply(fn, exclude_state)


class RCLMetric(_Streaming):
    """The pooled RCL estimate over all batches and processes, equal to one call of `RCLHead`.

    `update` takes a batch as `RCLHead` does, without leading dimensions; a batch may lack an arm.
    `compute` returns tensors under "ate" and "std_error", for arm `treated` minus arm `control`,
    and under "means" and "covariance". `Estimate(means, covariance)` gives any other contrast.
    The values for an arm that has had no rows are NaN.

    >>> metric, g = RCLMetric(n_arms=2), torch.tensor([[0.0, 1.0]] * 2)
    >>> for y in torch.tensor([[0.0, 2.0], [1.0, 4.0]]):
    ...     metric.update(g, torch.tensor([0.2, 0.8]), torch.tensor([0, 1]), y)
    >>> metric.compute()["ate"]
    tensor(2.5000, dtype=torch.float64)
    """

    def __init__(
        self,
        n_arms: int = 2,
        r: int = 2,
        k: int = 1,
        variant: str = "theorem",
        *,
        treated: int = 1,
        control: int = 0,
        validate: bool = True,
        **kwargs: Any,
    ) -> None:
        spec = RCLSpec(r, k, variant=variant)
        if not is_count(n_arms, 2):
            raise InputError(f"n_arms must be a whole number of at least 2; got {n_arms!r}.")
        super().__init__(n_arms * (3 * (r + 1) + 1), **kwargs)
        self.spec, self.n_arms, self.validate = spec, n_arms, validate
        self.treated, self.control = treated, control

    def update(
        self,
        outcome_pred: Tensor,
        propensity: Tensor,
        treatment: Tensor,
        outcome: Tensor,
        weights: Tensor | None = None,
    ) -> None:
        rows = make_rows(outcome_pred, propensity, treatment, outcome, weights, self.validate)
        if outcome_pred.shape[1:] != (self.n_arms,):
            raise InputError(
                f"outcome_pred has shape {tuple(outcome_pred.shape)}, but this metric takes "
                f"(rows, {self.n_arms}). Set n_arms, and flatten any leading dimensions."
            )
        nu = rows.member - rows.propensity
        terms = polynomial.features(rows.prediction, rows.member, rows.residual, nu, self.spec.r)
        self._add(
            torch.cat([rows.product(*term) for term in terms]),
            None if rows.weight is None else rows.weight[0],
        )

    def compute(self) -> dict[str, Tensor]:
        moments, n = _RunningSums.unpack(self.state, self.size), self.n_arms
        means = moments.mean.view(-1, n).unbind()
        theta, gradient = polynomial.arm_mean(means, self.spec)
        share = polynomial.by_carrier(means, self.spec.r)[1][0]
        missing = torch.zeros_like(theta).masked_fill(share == 0, torch.nan)
        gradient = gradient / moments.total + missing
        scatter = moments.scatter[1:, 1:].reshape(*gradient.shape, *gradient.shape)
        covariance = (gradient[..., None, None] * scatter * gradient).sum((0, 2))
        estimate = Estimate(theta + missing, covariance)
        return {
            "ate": estimate.ate(self.treated, self.control),
            "std_error": estimate.std_error(self.treated, self.control),
            "means": estimate.means,
            "covariance": covariance,
        }


def relative_error(estimated: Tensor, true: Tensor) -> Tensor:
    """The paper's error of one trial, from arm means (..., n): Σ|θ̂^ij − θ^ij| / Σ|θ^ij|, i < j.

    A trial with a mean that is not finite has an infinite error.

    >>> relative_error(torch.tensor([0.0, 3.0]), torch.tensor([1.0, 3.0]))
    tensor(0.5000)
    """
    if estimated.shape != true.shape or true.ndim == 0 or true.shape[-1] < 2:
        raise InputError(
            "Pass estimated and true arm means of one shape, (..., arms), with two or more arms; "
            f"got {tuple(estimated.shape)} and {tuple(true.shape)}."
        )

    def over_pairs(means: Tensor) -> Tensor:
        return (means.unsqueeze(-1) - means.unsqueeze(-2)).abs().sum((-2, -1))

    error = over_pairs(estimated - true) / over_pairs(true)
    return torch.where(estimated.isfinite().all(-1), error, torch.inf)


class _TrialErrors(_Streaming):
    higher_is_better = False
    infinite: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(1, **kwargs)
        self.add_state("infinite", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, estimated: Tensor, true: Tensor) -> None:
        """Add trials, given their estimated and true arm means, (..., n)."""
        dtype = accurate_dtype(estimated.device)
        errors = relative_error(estimated.to(dtype), true.to(dtype)).reshape(1, -1)
        self.infinite = self.infinite + errors.isinf().sum()
        self._add(errors.masked_fill(errors.isinf(), 0))


class EpsilonATE(_TrialErrors):
    """ε_ATE: the mean of `relative_error` over trials; infinite if any trial is."""

    def compute(self) -> Tensor:
        moments = _RunningSums.unpack(self.state, 1)
        mean = moments.mean[0].masked_fill(moments.total == 0, torch.nan)
        return mean.masked_fill(self.infinite > 0, torch.inf)


class SigmaATE(_TrialErrors):
    """σ_ATE: the sample SD of `relative_error` over trials; NaN if any trial is infinite."""

    def compute(self) -> Tensor:
        moments = _RunningSums.unpack(self.state, 1)
        deviation = (moments.scatter[1, 1] / (moments.total - 1)).sqrt()
        return deviation.masked_fill((self.infinite > 0) | (moments.total < 2), torch.nan)
