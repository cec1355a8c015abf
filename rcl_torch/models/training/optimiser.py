"""AdamW for a stack, where each member has its own rate and can leave."""

from typing import Any

import torch
from torch import Tensor

from rcl_torch.models.networks.recipe import Recipe

BETA_1, BETA_2 = 0.9, 0.999
_STATE = ("weights", "average", "first", "second", "rate")


class StackedAdam:
    """Updates `weights` (M, P) in place, and keeps their running `average`."""

    def __init__(self, weights: Tensor, recipe: Recipe) -> None:
        self.recipe, self.steps = recipe, 0
        self.weights = weights.detach().clone()
        self.average = self.weights.clone()
        self.first, self.second = torch.zeros_like(self.average), torch.zeros_like(self.average)
        self.rate = torch.ones_like(self.average[:, :1])

    @property
    def learning_rate(self) -> float:
        """That of the next step, before each member's own `rate`."""
        return self.recipe.learning_rate / (1 + self.recipe.rate_decay * self.steps)

    def step(self, gradient: Tensor) -> None:
        """One update, with no device synchronisation."""
        recipe, rate = self.recipe, self.learning_rate
        self.steps += 1
        self.first.lerp_(gradient, 1 - BETA_1)
        self.second.mul_(BETA_2).addcmul_(gradient, gradient, value=1 - BETA_2)
        direction = (self.second + 1e-16).rsqrt_().mul_(self.first)
        unbiased = (1 - BETA_2**self.steps) ** 0.5 / (1 - BETA_1**self.steps)
        if recipe.weight_decay:
            direction.add_(self.weights, alpha=recipe.weight_decay / unbiased)
        self.weights.addcmul_(direction, self.rate, value=-rate * unbiased)
        memory = min(recipe.averaging, self.steps / (self.steps + 9))
        self.average.lerp_(self.weights, 1 - memory)

    def retain(self, kept: Tensor) -> None:
        """Go on with these rows of the stack alone."""
        for name in _STATE:
            setattr(self, name, getattr(self, name)[kept])

    def state_dict(self) -> dict[str, Any]:
        """All that the next step depends on."""
        return {name: getattr(self, name) for name in ("steps", *_STATE)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict`."""
        self.steps, device = state["steps"], self.weights.device
        for name in _STATE:
            setattr(self, name, state[name].to(device))
