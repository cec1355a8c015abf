"""Predicting with trained networks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rcl_torch.models.devices import HOST
from rcl_torch.models.learner import Fitted
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.tensors import as_tensor, cpu_threads, on_host

_CHUNK, _DEVICE_CHUNK = 2048, 2**16


@dataclass(frozen=True)
class FittedNetworks(Fitted):
    """Trained members. `weights` is (2, M, P): those kept for g, and those kept for π.

    `slopes`, (M, p, 1), are those of any line that is added to the networks' outcomes.
    They trained on `device`, and predict there. The weights and the scaler rest on the host.
    """

    network: Network
    scaler: Scaler
    weights: Tensor
    binary: bool
    history: list[dict[str, float]]
    device: torch.device = HOST
    slopes: Tensor | None = None

    @torch.no_grad()
    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        """Outcome predictions and propensities of raw covariates, each (N, n)."""
        network, own, on_cpu = self.network, slice(member, member + 1), self.device.type == "cpu"
        for_g, for_pi = (network.unpack(part) for part in self.weights[:, own].to(self.device))
        g, pi = np.empty((2, len(x), network.n_arms))
        chunk = _CHUNK if on_cpu else _DEVICE_CHUNK
        with on_host(), cpu_threads(1 if on_cpu else None):
            scaler = self.scaler.for_covariates(self.device)
            for start in range(0, len(x), chunk):
                cut = slice(start, start + chunk)
                z = scaler.covariates(as_tensor(x[cut]).to(self.device), own)
                outcome = network(for_g, z)[0]
                if self.slopes is not None:
                    outcome += (z @ self.slopes[own].to(z)).mT
                outcome, logits = torch.cat([outcome, network(for_pi, z)[1]]).cpu()
                parts = self.scaler.predictions(outcome, logits, member, self.binary)
                g[cut], pi[cut] = (part.numpy() for part in parts)
        return g, pi

    def state(self) -> dict[str, Any]:
        return {
            "recipe": vars(self.network.recipe),
            "weights": self.weights.numpy(),
            "scaler": self.scaler.arrays(),
            "slopes": None if self.slopes is None else self.slopes.numpy(),
        }
