"""What the networks minimise. Every loss has one value for each member, (M,)."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from rcl_torch.estimators.baselines import TRIM
from rcl_torch.estimators.head import RCLHead
from rcl_torch.models.network import Network, Weights
from rcl_torch.models.recipe import Recipe

_HEAD = RCLHead(validate=False)


class Batch(NamedTuple):
    """Scaled rows of M members: x is (M, B, p), and the others (M, B). Weights average 1."""

    x: Tensor
    treatment: Tensor
    outcome: Tensor
    weight: Tensor | None = None

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean of (M, B) over rows."""
        return (values if self.weight is None else values * self.weight).mean(-1)

    def own(self, values: Tensor) -> Tensor:
        """From (M, n, B), each row's value for the arm that it got."""
        return values.gather(1, self.treatment.unsqueeze(1)).squeeze(1)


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
    if recipe.root_loss:
        fit = (fit + 1e-8).sqrt()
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
        zeros = g.new_zeros(len(g), n)
        above = zeros.scatter_add(1, batch.treatment, weighted * residual)
        below = zeros.scatter_add(1, batch.treatment, weighted * clever)
        epsilon = (above / below.clamp(min=1e-12)).gather(1, batch.treatment)
    return batch.mean((residual - epsilon * clever).square())


def weight_penalty(network: Network, weights: Weights, rows: int) -> Tensor | float:
    """A group lasso that switches covariates off, fading as 1/√rows; and a ridge on the heads."""
    recipe = network.recipe
    total: Tensor | float = 0.0
    if recipe.input_penalty:
        strength = recipe.input_penalty / 30 * (900 / rows) ** (0.5 * recipe.x_power)
        for group, share in zip(network.first_layers(weights), (1, 0.1), strict=True):
            if group:
                matrix = (
                    torch.cat([group[0]] + [g * recipe.x_skip for g in group[1:]], 1)
                    if len(group) > 1
                    else group[0]
                )
                norms = (matrix.square().sum(1) + 1e-12).sqrt()
                total = total + norms.sum(1) * (strength * share)
    if recipe.head_penalty:
        for matrix, _ in weights["heads"]:
            total = total + recipe.head_penalty * matrix.square().sum((1, 2))
    return total
