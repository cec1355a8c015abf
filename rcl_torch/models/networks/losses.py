"""What the networks minimise. Every loss has one value for each member, (M,)."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from rcl_torch.errors import TrainingError
from rcl_torch.estimators.baselines import TRIM
from rcl_torch.estimators.head import RCLHead
from rcl_torch.models.networks.network import Network, Weights
from rcl_torch.models.networks.recipe import Recipe

KNEE = 0.1
"""The norm of a covariate's weights above which its penalty flattens."""

_HEAD = RCLHead(validate=False)
_ONSET_STEPS = 120
_TYING_ROWS = 2500  # a stronger pull than at this size hides real differences between arms
_JUMP_COST = 1 / 30


class Batch(NamedTuple):
    """Scaled rows of M members: x is (M, B, p), and the others (M, B). Weights average 1.

    What depends on no weights can come along: `member` marks each row's arm, (M, n, B), and
    `places` is x on the step functions.
    """

    x: Tensor
    treatment: Tensor
    outcome: Tensor
    weight: Tensor | None = None
    member: Tensor | None = None
    places: Tensor | None = None

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean of (M, B) over rows."""
        return (values if self.weight is None else values * self.weight).mean(-1)

    def own(self, values: Tensor) -> Tensor:
        """From (M, n, B), each row's value for the arm that it got."""
        return values.gather(1, self.treatment.unsqueeze(1)).squeeze(1)


def members_of(treatment: Tensor, n_arms: int) -> Tensor:
    """(..., B) → 1 where a row is in the arm and 0 elsewhere, (..., n, B)."""
    arms = torch.arange(n_arms, device=treatment.device).unsqueeze(1)
    return (treatment.unsqueeze(-2) == arms).float()


def fit_losses(
    outcome: Tensor, logits: Tensor, batch: Batch, binary: bool
) -> tuple[Tensor, Tensor]:
    """g's mean squared error, or cross-entropy if `binary`; and π's cross-entropy."""
    loss = functional.binary_cross_entropy_with_logits if binary else functional.mse_loss
    errors = loss(batch.own(outcome), batch.outcome, reduction="none")
    return batch.mean(errors), -batch.mean(batch.own(logits.log_softmax(1)))


@torch.no_grad()
def validation_losses(
    forward: Callable[[Tensor], tuple[Tensor, Tensor]], chunks: Iterable[Batch], binary: bool
) -> Tensor:
    """`fit_losses` summed over chunks, (M, 2)."""
    losses = []
    for batch in chunks:
        outcome, logits = forward(batch.x)
        losses.append(torch.stack(fit_losses(outcome.float(), logits.float(), batch, binary), 1))
    return sum(losses[1:], losses[0])


def data_loss(
    outcome: Tensor, logits: Tensor, batch: Batch, binary: bool, recipe: Recipe
) -> Tensor:
    """The fit of g and π, and the recipe's causal regulariser, from outputs of shape (M, n, B)."""
    outcome, logits = outcome.to(batch.outcome.dtype), logits.to(batch.outcome.dtype)
    fit, cross_entropy = fit_losses(outcome, logits, batch, binary)
    if recipe.regulariser != "none":
        g, pi = outcome.sigmoid() if binary else outcome, logits.softmax(1)
        if recipe.regulariser == "rcl":
            extra = _HEAD.penalty(g.mT, pi.mT, batch.treatment, batch.outcome, weights=batch.weight)
        else:
            extra = targeted_regulariser(g, pi, batch)
        fit = fit + recipe.regulariser_weight * extra
    return recipe.outcome_weight * fit + recipe.propensity_weight * cross_entropy


def targeted_regulariser(g: Tensor, pi: Tensor, batch: Batch) -> Tensor:
    """Dragonnet's regulariser (Shi, Blei and Veitch, 2019): mean((Y − g − ε_D / π_D)²).

    Each arm has its own ε, set to the value that minimises the term on the batch, which is
    where training ε would lead. π is shrunk towards uniform so that 1/π stays below about 100.
    """
    n = g.shape[1]
    clever = (1 + n * TRIM) / (batch.own(pi) + TRIM)
    residual = batch.outcome - batch.own(g)
    with torch.no_grad():
        weighted = clever if batch.weight is None else clever * batch.weight
        member = members_of(batch.treatment, n)
        above, below = ((member * (weighted * v).unsqueeze(1)).sum(2) for v in (residual, clever))
        epsilon = (above / below.clamp(min=1e-12)).gather(1, batch.treatment)
    return batch.mean((residual - epsilon * clever).square())


def penalty_strengths(recipe: Recipe, rows: int, step: int) -> tuple[list[float], float]:
    """The factors of `weight_penalty`: for each of the network's first layers, and for jumps.

    They fade as 1/√rows. The former set in gradually: a pure interaction takes a while to be
    found, and its covariates must not be pruned first. A small sample overfits sooner, so there
    they set in sooner.
    """
    strength = recipe.input_penalty / rows**0.5
    now = strength * min(step / min(_ONSET_STEPS, rows / 10), 1) ** 2
    return [now * recipe.outcome_weight, now * recipe.propensity_weight], strength * _JUMP_COST


def noise_level(outcome_loss: Tensor, binary: bool) -> Tensor:
    """The factor on the penalties: the residuals' SD, as in the lasso, from g's loss so far.

    At full strength, they would prune weak terms that stand well clear of a low noise.
    """
    return torch.ones_like(outcome_loss) if binary else outcome_loss.clamp(1e-3, 1).sqrt()


def tying_rate(recipe: Recipe, rows: int, learning_rate: float) -> float:
    """The share of the way to their mean that the arms' heads move after each step.

    Heads that learn alone each underfit in their own rows, and the gap passes for an effect.
    Like weight decay, the pull keeps step with the present learning rate.
    """
    return min(recipe.tying * (learning_rate / 0.01) / max(rows, _TYING_ROWS) ** 0.5, 1.0)


def covariate_norms(matrix: Tensor) -> Tensor:
    """The norm of each covariate's weights in a first layer, (M, 1, p); smooth at 0."""
    return ((matrix * matrix).sum(1, keepdim=True) + 1e-12).sqrt()


def weight_penalty(
    network: Network, weights: Weights, rows: int, step: int, noise: Tensor | float = 1.0
) -> Tensor | float:
    """Penalties that switch covariates and jumps off, and a ridge on the heads.

    A covariate costs the logarithm of its weights' norm, which prunes an idle one and hardly
    shrinks one in use. `noise` is each member's `noise_level`, (M,).
    """
    recipe = network.recipe
    total: Tensor | float = 0.0
    if recipe.input_penalty:
        on_inputs, on_jumps = penalty_strengths(recipe, rows, step)
        for matrix, factor in zip(network.first_layers(weights), on_inputs, strict=False):
            total = total + (covariate_norms(matrix) / KNEE).log1p().sum((1, 2)) * (factor * KNEE)
        for jumps, _ in weights["jumps"]:
            total = total + jumps.abs().sum((1, 2)) * on_jumps
        total = total * noise
    if recipe.head_penalty:
        for matrix, _ in weights["heads"]:
            total = total + recipe.head_penalty * matrix.square().sum((1, 2))
    return total


DIVERGED = 1e3
"""A training loss above this is no fit at all: on a standardised outcome, a constant scores 1."""


def check_converging(losses: np.ndarray, step: int, recipe: Recipe) -> None:
    """Raise if a training loss is NaN or absurd."""
    if not (losses < DIVERGED).all():
        raise TrainingError(
            f"Training diverged: the loss reached {losses.max():.3g} by step {step}. Lower the "
            f"model's learning_rate, which is {recipe.learning_rate:g}, or the weight of a "
            "penalty if you raised one."
        )
