"""A loss that makes a network's own predictions carry the balanced effect."""

from typing import Any

import torch
from torch import Tensor, nn

from rcl_torch.errors import InputError
from rcl_torch.estimators.dual import inverse
from rcl_torch.estimators.estimands import Estimand
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.rows import check_per_row

STRENGTH = 4.0
"""A squared error resists a shift δ of the effect with about δ² / 5, so this outweighs it."""


class EffectLoss(nn.Module):
    """What `RCLHead.objective` returns. Add its value to a batch's loss.

    A network that is trained to predict shrinks its slopes, and its own effect, mean(g_a − g_0),
    keeps the confounding that this leaves. For the balanced estimates τ_a, the loss is

        strength · Σ_a (mean(g_a − g_0) − τ_a)²

    The square of a batch's mean exceeds that of the whole by its variance, which would penalise
    effects that differ between rows. So only products of different rows count: a U-statistic,
    which is unbiased, and can be slightly negative. It is in the outcome's squared units.

    Attributes:
        effects: τ, (n − 1,).
        estimate: The balanced `Estimate` that gave them, with its intervals.
    """

    effects: Tensor

    def __init__(self, estimate: Estimate, estimand: Estimand, strength: float = STRENGTH) -> None:
        super().__init__()
        self.estimate, self.estimand, self.strength = estimate, estimand, strength
        arms = range(1, estimate.means.shape[-1])
        self.register_buffer("effects", torch.stack([estimate.ate(a, 0) for a in arms], -1).float())

    def forward(
        self,
        outcome_pred: Tensor,
        propensity: Tensor | None = None,
        treatment: Tensor | None = None,
        *,
        weights: Tensor | None = None,
    ) -> Tensor:
        """The loss of a batch, (), in float32 at least.

        Args:
            outcome_pred: (B, n), in the units of the outcome that the objective was made from.
            propensity, treatment: As `RCLHead` takes them. The average effect needs neither.
            weights: Sample weights, (B,).
        """
        n = len(self.effects) + 1
        if not isinstance(outcome_pred, Tensor) or outcome_pred.shape[1:] != (n,):
            raise InputError(
                f"outcome_pred must be a tensor of shape (rows, {n}): a prediction under each arm. "
                f"Got {tuple(getattr(outcome_pred, 'shape', ()))}."
            )
        g = outcome_pred.to(torch.promote_types(outcome_pred.dtype, torch.float32))
        h = self._population(g, propensity, treatment)
        if weights is not None:
            check_per_row("weights", weights, g)
            h = h * weights[:, None]
        return self.strength * squared_mean(g[:, 1:] - g[:, :1] - self.effects.to(g), h).sum()

    def _population(self, g: Tensor, propensity: Tensor | None, treatment: Tensor | None) -> Tensor:
        """Each row's weight in each effect, (B, 1 or n − 1)."""
        if self.estimand == Estimand():
            return torch.ones_like(g[:, :1])
        if propensity is None or treatment is None:
            raise InputError(
                f"The {self.estimand.effect} weights the rows. Call objective(g, pi, t)."
            )
        check_per_row("treatment", treatment, g)
        pi = propensity.detach().to(g)
        pi = torch.stack([1 - pi, pi]) if pi.ndim == 1 else pi.T
        member = (treatment == torch.arange(len(pi), device=g.device)[:, None]).to(g)
        each: Any = [among.h for among in self.estimand.populations(pi, member, False)]
        return torch.cat(each).T


def squared_mean(values: Tensor, weights: Tensor) -> Tensor:
    """An unbiased estimate of the square of each column's weighted mean, from (..., B, K)."""
    terms, weights = values * weights, weights.expand_as(values)
    pairs = weights.sum(-2).square() - weights.square().sum(-2)
    return (terms.sum(-2).square() - terms.square().sum(-2)) * inverse(pairs)


def as_views(features: Any) -> Any:
    """Images, (N, channels, height, width), and strings as a study's views of them."""
    strings = isinstance(features, list | tuple) and all(isinstance(f, str) for f in features)
    if not (strings or (isinstance(features, Tensor) and features.ndim == 4)):
        return features
    from rcl_torch.inputs.images import Images  # these load pandas
    from rcl_torch.inputs.texts import Texts
    from rcl_torch.inputs.views import views_of
    from rcl_torch.tensors import sparse_or_dense

    column = Texts(features) if strings else Images(features.detach().float().cpu())
    return {name: sparse_or_dense(view) for name, view in views_of(column)[0].items()}
