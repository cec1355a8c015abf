"""An estimator's effect as a torchmetrics metric, for `LightningModule.log`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from rcl_torch.errors import InputError
from rcl_torch.estimators.base import Estimator
from rcl_torch.estimators.estimate import critical_value
from rcl_torch.estimators.head import RCLHead

_ROWS = ("outcome_pred", "propensity", "treatment", "outcome")
_EXTRAS = ("weights", "clusters", "covariates", "features")


class EffectMetric(Metric):
    """What one call of `head` gives for all the rows of all batches and processes.

    It keeps those rows, as strata, balancing and small-sample intervals need them all. `RCLMetric`
    takes constant memory, for the pooled estimator alone. While an arm has no rows, all is NaN.

    Args:
        head: Any `RCLHead` or `Baseline`. None is `RCLHead()`.
        treated: With `control`, the arms that are compared.
        interval: False computes the effect as one number, for `self.log("ate", metric)`. True
            computes "ate", "std_error", "ci_low" and "ci_high", for `self.log_dict`.
        level: That of the interval.
        scale: "difference", "risk_ratio" or "odds_ratio".

    >>> metric, g = EffectMetric(), torch.tensor([[0.0, 1.0]] * 2)
    >>> for y in torch.tensor([[0.0, 2.0], [1.0, 4.0]]):
    ...     metric.update(g, torch.tensor([0.2, 0.8]), torch.tensor([0, 1]), y)
    >>> metric.compute()
    tensor(2.5000, dtype=torch.float64)
    """

    full_state_update = False
    is_differentiable = False

    def __init__(
        self,
        head: Estimator | None = None,
        *,
        treated: int = 1,
        control: int = 0,
        interval: bool = False,
        level: float = 0.95,
        scale: str = "difference",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not isinstance(head, Estimator | None):
            raise InputError(f"head must be an estimator, such as RCLHead(); got {head!r}.")
        critical_value(level)
        self.head, self.arms = RCLHead() if head is None else head, (treated, control)
        self.interval, self.level, self.scale = interval, level, scale
        self.widths: list[int] = []
        for name in (*_ROWS, *_EXTRAS):
            self.add_state(name, [], dist_reduce_fx="cat")

    def update(
        self,
        outcome_pred: Tensor,
        propensity: Tensor,
        treatment: Tensor,
        outcome: Tensor,
        weights: Tensor | None = None,
        *,
        clusters: Tensor | None = None,
        covariates: Tensor | None = None,
        features: Tensor | Sequence[Tensor] | None = None,
    ) -> None:
        """Add a batch as the head takes it, without leading dimensions. It may lack an arm."""
        if features is not None:
            views = [features] if isinstance(features, Tensor) else list(features)
            self.widths, features = [view.shape[1] for view in views], torch.cat(views, 1)
        batch = (
            outcome_pred,
            propensity,
            treatment,
            outcome,
            weights,
            clusters,
            covariates,
            features,
        )
        given = {k: v for k, v in zip(_ROWS + _EXTRAS, batch, strict=True) if v is not None}
        if outcome_pred.ndim != 2 or {v.shape[:1] for v in given.values()} != {outcome.shape}:
            shapes = {name: tuple(part.shape) for name, part in given.items()}
            raise InputError(
                f"A batch needs outcome_pred of shape (rows, arms), an outcome of (rows,), and as "
                f"many rows in the rest; got {shapes}."
            )
        for name, part in given.items():
            getattr(self, name).append(part.detach())

    def compute(self) -> Tensor | dict[str, Tensor]:
        held = {name: getattr(self, name) for name in _ROWS + _EXTRAS}
        rows: dict[str, Any] = {k: dim_zero_cat(v) for k, v in held.items() if len(v)}
        values = [torch.full((), torch.nan, device=self.device)] * 4
        if rows and len(rows["treatment"].unique()) >= rows["outcome_pred"].shape[1]:
            if "features" in rows:
                rows["features"] = list(rows["features"].split(self.widths, 1))
            estimate = self.head(**rows)
            values = [
                estimate.ate(*self.arms, scale=self.scale),
                estimate.std_error(*self.arms, scale=self.scale),
                *estimate.interval(*self.arms, self.level, scale=self.scale),
            ]
        named = dict(zip(("ate", "std_error", "ci_low", "ci_high"), values, strict=True))
        return named if self.interval else named["ate"]
