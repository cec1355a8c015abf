"""Predicting with a fitted blend."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

from rcl_torch.models.blend.trees import FittedTrees
from rcl_torch.models.kernel.inputs import Inputs
from rcl_torch.models.kernel.process import FittedProcess
from rcl_torch.models.learner import Fitted
from rcl_torch.models.networks.fitted import FittedNetworks
from rcl_torch.tensors import as_tensor, on_host

OUTCOME_PARTS = ("network", "kernel", "trees")
PROPENSITY_PARTS = ("network", "linear", "trees")

_EDGE = 1e-4


@dataclass(frozen=True)
class Parts:
    """The models of a blend.

    Attributes:
        residual_trees: Of the kernel's residuals, over `scale`, on the covariates and the arm.
        arm_trees: Of the arm.
        slopes: Each member's logistic regression on the tamed `inputs`, (M, d, n).
    """

    networks: FittedNetworks
    process: FittedProcess
    residual_trees: FittedTrees
    scale: float
    arm_trees: FittedTrees
    inputs: Inputs
    slopes: np.ndarray

    def predict(
        self, x: np.ndarray, member: int, wanted: np.ndarray, kernel: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each part's outcomes and logits, both (3, N, n).

        Those that are not `wanted`, (2, 3), may be anything. `kernel` is that part, if it is known.
        """
        n = self.slopes.shape[-1]
        g, logits = np.zeros((2, 3, len(x), n))
        if wanted[:, 0].any():
            g[0], propensity = self.networks.predict(x, member)
            logits[0] = np.log(np.maximum(propensity, _EDGE))
        if wanted[0, 1:].any():
            g[1:] = self.process.predict(x, member) if kernel is None else kernel
        for arm in range(n if wanted[0, 2] else 0):
            found = self.residual_trees.predict(with_arm(x, np.full(len(x), arm), n), member)
            g[2, :, arm] += self.scale * found[:, 0]
        if wanted[1, 1]:
            logits[1] = self.inputs(as_tensor(x))[0].numpy() @ self.slopes[member]
        if wanted[1, 2]:
            found = self.arm_trees.predict(with_arm(x, None, n), member)
            logits[2, :, -found.shape[1] :] = found  # two arms have one logit
        return g.clip(0, 1) if self.networks.binary else g, logits


def with_arm(x: np.ndarray, arm: np.ndarray | None, n: int) -> np.ndarray:
    """What trees read: the covariates, and a column for each arm. They need one column at least."""
    if arm is None:
        return x if x.shape[1] else np.zeros((len(x), 1), x.dtype)
    return np.hstack([x, arm[:, None] == np.arange(n == 2, n)], dtype=x.dtype)


@dataclass(frozen=True)
class FittedBlend(Fitted):
    """The parts, their `shares` in the outcome and in the logits, (2, 3), and their `fits`."""

    models: Parts
    shares: np.ndarray
    intercepts: np.ndarray
    fits: np.ndarray

    @property
    def device(self) -> torch.device:
        return self.models.networks.device

    def curves(self) -> list[dict[str, float]]:
        return self.models.networks.curves()

    def parts(self) -> list[dict[str, Any]]:
        names = {"outcome": OUTCOME_PARTS, "propensity": PROPENSITY_PARTS}
        shares = self.shares / np.maximum(self.shares.sum(1, keepdims=True), 1e-300)
        return [
            {"predicts": predicts, "part": part, "share": shares[i, j], "r2": self.fits[i, j]}
            for i, predicts in enumerate(names)
            for j, part in enumerate(names[predicts])
        ]

    @on_host()
    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        g, logits = self.models.predict(x, member, self.shares > 0)
        logits = np.tensordot(self.shares[1], logits, 1) + self.intercepts
        return np.tensordot(self.shares[0], g, 1), softmax(logits, 1)

    def state(self) -> dict[str, Any]:
        models = self.models
        return {
            "networks": models.networks.state(),
            "process": models.process.state(),
            "residual_trees": models.residual_trees.state(),
            "scale": models.scale,
            "arm_trees": models.arm_trees.state(),
            "inputs": {name: part.numpy() for name, part in vars(models.inputs).items()},
            "slopes": models.slopes,
            "shares": self.shares,
            "intercepts": self.intercepts,
            "fits": self.fits,
        }

    @classmethod
    def restore(cls, state: dict[str, Any], networks: FittedNetworks) -> "FittedBlend":
        models = Parts(
            networks,
            FittedProcess.restore(state["process"]),
            FittedTrees.restore(state["residual_trees"]),
            state["scale"],
            FittedTrees.restore(state["arm_trees"]),
            Inputs(**{name: torch.tensor(part) for name, part in state["inputs"].items()}),
            state["slopes"],
        )
        return cls(models, state["shares"], state["intercepts"], state["fits"])
