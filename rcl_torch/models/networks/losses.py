"""What the networks minimise.

Outputs are (..., n, B) for n arms and B rows, and each loss is (...): one network has no leading
dimension, and a stack of M has one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from rcl_torch.errors import TrainingError
from rcl_torch.estimators.baselines import TRIM
from rcl_torch.estimators.head import RCLHead
from rcl_torch.models.networks.recipe import Recipe

_HEAD = RCLHead(validate=False)


@dataclass(frozen=True)
class PenaltyShape:
    """The shape of the penalties and of tying, whose strengths are the `Recipe`'s.

    Attributes:
        knee: The norm of a covariate's weights above which its penalty flattens.
        onset_steps: Pruning sets in over this many steps, or a tenth of the rows if that is fewer.
            A pure interaction takes a while to be found, and its covariates must last until then.
        jump_cost: A jump's penalty over a covariate's. A threshold is shared among several jumps.
        tying_rows: Fewer rows get no stronger pull, which would hide real differences.
        tying_every: Steps between pulls. Every step is no better, and costs more.
    """

    knee: float = 0.1
    onset_steps: int = 120
    jump_cost: float = 1 / 30
    tying_rows: int = 2500
    tying_every: int = 4


PENALTY_SHAPE = PenaltyShape()


class Targets(NamedTuple):
    """Each row's arm, scaled outcome and weight, (..., B). The weights average about 1."""

    treatment: Tensor
    outcome: Tensor
    weight: Tensor | None = None

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean of (..., B) over rows."""
        return (values if self.weight is None else values * self.weight).mean(-1)

    def own(self, values: Tensor) -> Tensor:
        """From (..., n, B), each row's value for the arm that it got."""
        return values.gather(-2, self.treatment.unsqueeze(-2)).squeeze(-2)

    def indicators(self, n_arms: int) -> Tensor:
        """1 where a row is in the arm and 0 elsewhere, (..., n, B)."""
        arms = torch.arange(n_arms, device=self.treatment.device).unsqueeze(1)
        return (self.treatment.unsqueeze(-2) == arms).float()


def raw_outputs(g: Tensor, pi: Tensor, binary: bool) -> tuple[Tensor, Tensor]:
    """A module's g and π, (B, n), as the losses take them: probabilities become logits."""
    return (g.logit(1e-7) if binary else g).T, pi.clamp(min=1e-30).log().T


def fit_losses(outcome: Tensor, logits: Tensor, targets: Targets, binary: bool) -> list[Tensor]:
    """g's mean squared error, or cross-entropy if `binary`; and π's cross-entropy."""
    loss = functional.binary_cross_entropy_with_logits if binary else functional.mse_loss
    errors = loss(targets.own(outcome), targets.outcome, reduction="none")
    return [targets.mean(errors), -targets.mean(targets.own(logits.log_softmax(-2)))]


def data_loss(
    outcome: Tensor, logits: Tensor, targets: Targets, binary: bool, recipe: Recipe
) -> Tensor:
    """outcome_weight · (g's loss + regulariser_weight · regulariser) + propensity_weight · π's."""
    outcome, logits = outcome.to(targets.outcome.dtype), logits.to(targets.outcome.dtype)
    fit, cross_entropy = fit_losses(outcome, logits, targets, binary)
    if recipe.regulariser in ("rcl", "targeted"):
        g, pi = outcome.sigmoid() if binary else outcome, logits.softmax(-2)
        if recipe.regulariser == "rcl":
            extra = _HEAD.penalty(g.mT, pi.mT, *targets[:2], weights=targets.weight)
        else:
            extra = targeted_regulariser(g, pi, targets)
        fit = fit + recipe.regulariser_weight * extra
    return recipe.outcome_weight * fit + recipe.propensity_weight * cross_entropy


def targeted_regulariser(g: Tensor, pi: Tensor, targets: Targets) -> Tensor:
    """Dragonnet's regulariser (Shi, Blei and Veitch 2019): mean((Y − g − ε_D / π_D)²).

    Each arm has its own ε, set to the value that minimises the term on the batch, which is
    where training ε would lead. π is shrunk towards uniform so that 1/π stays below about 100.
    """
    n = g.shape[-2]
    clever = (1 + n * TRIM) / (targets.own(pi) + TRIM)
    residual = targets.outcome - targets.own(g)
    with torch.no_grad():
        weighted = clever if targets.weight is None else clever * targets.weight
        inside = targets.indicators(n)
        above, below = ((inside * (weighted * v)[..., None, :]).sum(-1) for v in (residual, clever))
        epsilon = (above / below.clamp(min=1e-12)).gather(-1, targets.treatment)
    return targets.mean((residual - epsilon * clever).square())


def weight_penalty(
    recipe: Recipe,
    first_layers: Sequence[Tensor | None],
    jumps: Sequence[Tensor],
    heads: Sequence[Tensor],
    rows: int,
    step: int,
    noise: Tensor | float = 1.0,
) -> Tensor | float:
    """noise · (Σ_j λ knee log(1 + |w_j| / knee) + λ_jumps Σ |jump|) + head_penalty Σ w_heads².

    w_j are covariate j's weights in the first layer of g, or of π. The logarithm prunes an idle
    covariate, and hardly shrinks one in use. Each matrix is (..., outputs, inputs).
    """
    total: Tensor | float = 0.0
    *on_inputs, on_jumps = penalty_strengths(recipe, rows, step)
    for matrix, strength in zip(first_layers, on_inputs, strict=False):
        if matrix is not None and strength:
            costs = (covariate_norms(matrix) / PENALTY_SHAPE.knee).log1p()
            total = total + costs.sum((-2, -1)) * (noise * (strength * PENALTY_SHAPE.knee))
    for matrix in jumps:
        total = total + matrix.abs().sum((-2, -1)) * (noise * on_jumps)
    for matrix in heads if recipe.head_penalty else ():
        total = total + matrix.square().sum((-2, -1)) * recipe.head_penalty
    return total


def penalty_strengths(recipe: Recipe, rows: int, step: int) -> tuple[float, float, float]:
    """λ for g's covariates, for π's and for the jumps. As in the lasso, they fall as 1/√rows."""
    full = recipe.input_penalty / rows**0.5
    now = full * min(step / min(PENALTY_SHAPE.onset_steps, rows / 10), 1) ** 2
    return (
        now * recipe.outcome_weight,
        now * recipe.propensity_weight,
        full * PENALTY_SHAPE.jump_cost,
    )


def covariate_norms(matrix: Tensor) -> Tensor:
    """The norm of each covariate's weights in a first layer, (..., 1, p); smooth at 0."""
    return ((matrix * matrix).sum(-2, keepdim=True) + 1e-12).sqrt()


def noise_level(outcome_loss: Tensor, binary: bool) -> Tensor:
    """The factor on the penalties: the residuals' SD, as in the lasso, from g's loss so far.

    At full strength, they would prune weak terms that stand well clear of a low noise.
    """
    return torch.ones_like(outcome_loss) if binary else outcome_loss.clamp(1e-3, 1).sqrt()


def tying_rate(recipe: Recipe, rows: int, step: int, learning_rate: float) -> float:
    """The share of the way to their mean that the arms' heads move after update number `step`.

    Heads that learn alone each underfit in their own rows, and the gap passes for an effect.
    The pull is tying / √rows for each step at the rate 0.01, and keeps pace with the rate.
    """
    each = recipe.tying * (learning_rate / 0.01) / max(rows, PENALTY_SHAPE.tying_rows) ** 0.5
    return 0.0 if step % PENALTY_SHAPE.tying_every else min(each * PENALTY_SHAPE.tying_every, 1.0)


def check_converging(losses: np.ndarray, step: int, recipe: Recipe) -> None:
    """Raise if a training loss is NaN or absurd: on a standardised outcome, a constant scores 1."""
    if not (losses < 1e3).all():
        raise TrainingError(
            f"Training diverged: the loss reached {losses.max():.3g} by step {step}. Lower the "
            f"model's learning_rate, which is {recipe.learning_rate:g}, or the weight of a "
            "penalty if you raised one."
        )
