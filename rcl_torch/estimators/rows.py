"""An estimator's inputs: checked, and laid out arm by arm."""

from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from rcl_torch.errors import InputError

Factor = Tensor | None
"""A value for each row; None stands for 1."""


def accurate_dtype(device: torch.device) -> torch.dtype:
    """The dtype that sums accumulate in: float64 where the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def can_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values."""
    return not (torch.compiler.is_compiling() or tensor.is_meta)


@dataclass(frozen=True)
class Rows:
    """Tensors of shape (..., n, N), so that every sum runs along contiguous memory.

    Attributes:
        prediction: g.
        propensity: π.
        member: I, which is 1 where the row is in the arm and 0 elsewhere.
        outcome: Y, (..., 1, N).
        weight: Sample weights, (..., 1, N); None if all are equal.
    """

    prediction: Tensor
    propensity: Tensor
    member: Tensor
    outcome: Tensor
    weight: Tensor | None

    @property
    def residual(self) -> Tensor:
        """I·ξ, where ξ = Y − g."""
        return (self.outcome - self.prediction).mul_(self.member)

    def of_arms(self, arms: slice) -> "Rows":
        """Some of the arms alone, without a copy."""
        parts = self.prediction, self.propensity, self.member
        g, pi, member = (part[..., arms, :] for part in parts)
        return Rows(g, pi, member, self.outcome, self.weight)

    def weighted(self, values: Tensor) -> Tensor:
        """`values` times the sample weights."""
        return values if self.weight is None else values * self.weight

    @property
    def total(self) -> Tensor | int:
        """The sum of the sample weights, (..., 1, 1); never 0, so it is safe to divide by."""
        if self.weight is None:
            return self.member.shape[-1]
        total = self.weight.sum(-1, keepdim=True)
        return torch.where(total > 0, total, 1)

    def product(self, *factors: Factor) -> Tensor:
        """The factors multiplied out, (..., n, N)."""
        present = [factor for factor in factors if factor is not None]
        return reduce(torch.mul, present) if present else torch.ones_like(self.member)

    def mean(self, *factors: Factor) -> Tensor:
        """The weighted mean over rows of the factors' product, (..., n, 1)."""
        present = [factor for factor in (self.weight, *factors) if factor is not None]
        if all(factor is None for factor in factors):
            return torch.ones_like(self.member[..., :1])
        *others, last = present
        # A dot product stores no product. Float32 avoids it, as autocast would round it.
        if others and last.dtype == torch.float64 and last.shape[-1] > 4096:
            total = (self.product(*others).unsqueeze(-2) @ last.unsqueeze(-1)).squeeze(-1)
        else:
            total = self.product(*present).sum(-1, keepdim=True)
        return total / self.total


def make_rows(
    outcome_pred: Tensor,
    propensity: Tensor,
    treatment: Tensor,
    outcome: Tensor,
    weights: Tensor | None,
    validate: bool,
) -> Rows:
    """Check the inputs and lay them out. Shapes are always checked, values only if `validate`."""
    _check_shapes(outcome_pred, propensity, treatment, outcome, weights)
    rows = lay_out(outcome_pred, propensity, treatment, outcome, weights)
    if not validate:
        return rows
    checks = _value_checks(rows)
    passed = torch.stack(list(checks.values()))
    if not can_read(passed):  # a compiled graph cannot raise, so its results become NaN
        return replace(rows, outcome=torch.where(passed.all(), rows.outcome, torch.nan))
    if failed := [text for text, ok in zip(checks, passed.tolist(), strict=True) if not ok]:
        raise InputError(" ".join(failed))
    return rows


def lay_out(
    outcome_pred: Tensor,
    propensity: Tensor,
    treatment: Tensor,
    outcome: Tensor,
    weights: Tensor | None,
) -> Rows:
    """Inputs that need no checking. Rows whose treatment has no column are in none of the arms."""
    dtype = accurate_dtype(outcome_pred.device)

    def by_arm(values: Tensor) -> Tensor:
        return values.mT.to(dtype, memory_format=torch.contiguous_format).contiguous()

    if propensity.shape == treatment.shape:
        treated = propensity.to(dtype)
        propensity = torch.stack([1 - treated, treated], -1)
    arms = torch.arange(outcome_pred.shape[-1], device=treatment.device).unsqueeze(-1)
    member = (treatment.unsqueeze(-2) == arms).to(dtype)
    weight = None if weights is None else weights.to(dtype).unsqueeze(-2)
    y = outcome.to(dtype).unsqueeze(-2)
    return Rows(by_arm(outcome_pred), by_arm(propensity), member, y, weight)


def check_per_row(name: str, values: Tensor, like: Tensor, owner: str = "outcome_pred") -> None:
    """Raise unless `values` holds one value for each row of `like`, which is called `owner`."""
    _check_tensor(name, values, like)
    if values.shape != like.shape[:-1]:
        squeeze = values.shape == (*like.shape[:-1], 1)
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but {owner} of shape "
            f"{tuple(like.shape)} needs {tuple(like.shape[:-1])}: one value for each row."
            + (f" Pass {name}.squeeze(-1)." if squeeze else "")
        )


def check_labels(name: str, labels: Tensor | None, like: Tensor) -> None:
    """Raise unless `labels` is None or holds an integer for each row of `like`."""
    if labels is not None:
        check_per_row(name, labels, like)
        if labels.is_floating_point():
            raise InputError(f"{name} must hold integer labels. Pass {name}.long().")


def _check_tensor(name: str, value: object, like: Tensor) -> None:
    if not isinstance(value, Tensor):
        raise InputError(
            f"{name} must be a tensor, not {type(value).__name__}. Use torch.as_tensor({name})."
        )
    if value.device != like.device:
        raise InputError(
            f"{name} is on {value.device} and outcome_pred on {like.device}. "
            "Move all inputs to one device."
        )


def _check_shapes(
    outcome_pred: Tensor,
    propensity: Tensor,
    treatment: Tensor,
    outcome: Tensor,
    weights: Tensor | None,
) -> None:
    _check_tensor("outcome_pred", outcome_pred, outcome_pred)
    _check_tensor("propensity", propensity, outcome_pred)
    shape = tuple(outcome_pred.shape)
    if len(shape) < 2 or shape[-1] < 2 or shape[-2] == 0:
        raise InputError(
            "outcome_pred must have shape (..., rows, arms): for at least one row, a prediction "
            f"under each of two or more arms. Got {shape}."
        )
    if propensity.shape != shape and not (shape[-1] == 2 and propensity.shape == shape[:-1]):
        raise InputError(
            f"propensity has shape {tuple(propensity.shape)}, but must have outcome_pred's shape "
            f"{shape}" + (f", or {shape[:-1]} for arm 1 alone." if shape[-1] == 2 else ".")
        )
    check_per_row("treatment", treatment, outcome_pred)
    check_per_row("outcome", outcome, outcome_pred)
    if weights is not None:
        check_per_row("weights", weights, outcome_pred)


def _value_checks(rows: Rows) -> dict[str, Tensor]:
    """Message → whether the check passes. A sum is finite only if all its terms are."""
    g, y, member, weight = rows.prediction, rows.outcome, rows.member, rows.weight
    low, high = rows.propensity.detach().aminmax()
    last = member.shape[-2] - 1
    checks = {
        "outcome_pred holds NaN or infinity: check that the model's training did not diverge.": (
            g.sum().isfinite()
        ),
        "outcome holds NaN or infinity: leave those rows out first.": y.sum().isfinite(),
        "propensity holds NaN or infinity: check that the model's training did not diverge.": (
            (low + high).isfinite()
        ),
        "propensity has values outside [0, 1]. If they are logits, apply softmax or sigmoid.": ~(
            (low < 0) | (high > 1)
        ),
        f"treatment must hold whole numbers from 0 to {last}, one for each column of "
        "outcome_pred: recode the arms.": member.sum() == y.numel(),
    }
    checks[
        "propensity must add up to 1 over the arms in every row. Apply softmax, not sigmoid, or "
        "pass the chance of arm 1 alone."
    ] = ~((rows.propensity.detach().sum(-2) - 1).abs() > 0.02).any() | (low < 0) | (high > 1)
    if weight is not None:
        checks["weights must be finite and not negative."] = (
            weight.sum().isfinite() & (weight >= 0).all()
        )
    return checks
