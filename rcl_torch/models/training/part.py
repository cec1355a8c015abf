"""A network as a part of a blend."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from rcl_torch.models.networks.recipe import Recipe
from rcl_torch.models.parts import OUTCOME, PROPENSITY, FittedPart, Part, Predicted, Task
from rcl_torch.models.training.fitted import FittedNetworks
from rcl_torch.models.training.learner import NetworkLearner
from rcl_torch.tables.sample import Sample


@dataclass(frozen=True)
class FittedNetworkPart(FittedPart):
    networks: FittedNetworks
    least_propensity: float

    @property
    def device(self) -> torch.device:
        return self.networks.device

    def predict(self, x: np.ndarray, member: int) -> Predicted:
        g, pi = self.networks.predict(x, member)
        return {OUTCOME: g, PROPENSITY: np.log(np.maximum(pi, self.least_propensity))}

    def curves(self) -> list[dict[str, float]]:
        return self.networks.curves()

    def state(self) -> dict[str, Any]:
        return {"networks": self.networks.state(), "least_propensity": self.least_propensity}


@dataclass(frozen=True)
class NetworkPart(Part):
    """Learns from every row. `least_propensity` keeps one sure prediction from ruling the blend."""

    recipe: Recipe
    least_propensity: float = 1e-4

    def fit(self, task: Task) -> FittedNetworkPart:
        learner = NetworkLearner(self.recipe)
        networks = learner.fit(task.sample, task.splits, task.seed, task.runtime, task.progress)
        return FittedNetworkPart(networks, self.least_propensity)

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedNetworkPart:
        networks = NetworkLearner(self.recipe).restore(state["networks"], sample)
        return FittedNetworkPart(networks, state["least_propensity"])
