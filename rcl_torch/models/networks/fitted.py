"""Predicting with trained networks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rcl_torch.models.learner import Fitted
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.tensors import as_tensor, cpu_threads

_CHUNK = 2048


@torch.no_grad()
def predict_rows(
    forward: Callable[[Tensor], tuple[Tensor, Tensor]],
    x: np.ndarray,
    scaler: Scaler,
    member: int,
    n_arms: int,
    binary: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """g and π of raw covariates, each (N, n), from a `forward` that runs a stack of one."""
    g, pi = np.empty((2, len(x), n_arms))
    with cpu_threads(1):
        for start in range(0, len(x), _CHUNK):
            cut = slice(start, start + _CHUNK)
            outcome, logits = forward(
                scaler.covariates(as_tensor(x[cut]), slice(member, member + 1))
            )
            parts = scaler.predictions(outcome[0], logits[0], member, binary)
            g[cut], pi[cut] = (part.numpy() for part in parts)
    return g, pi


@dataclass(frozen=True)
class FittedNetworks(Fitted):
    """Trained members. `weights` is (2, M, P): those kept for g, and those kept for π."""

    network: Network
    scaler: Scaler
    weights: Tensor
    binary: bool
    history: list[dict[str, float]]

    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        """Outcome predictions and propensities of raw covariates, each (N, n)."""
        network = self.network
        for_g, for_pi = (network.unpack(part[member : member + 1]) for part in self.weights)

        def forward(z: Tensor) -> tuple[Tensor, Tensor]:
            return network(for_g, z)[0], network(for_pi, z)[1]

        return predict_rows(forward, x, self.scaler, member, network.n_arms, self.binary)

    def state(self) -> dict[str, Any]:
        return {
            "recipe": vars(self.network.recipe),
            "weights": self.weights.numpy(),
            "scaler": {name: value.numpy() for name, value in self.scaler.state_dict().items()},
        }
