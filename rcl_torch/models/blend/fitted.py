"""Predicting with a fitted blend."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

from rcl_torch.models.blend.trees import FittedTrees
from rcl_torch.models.kernel.index import Index
from rcl_torch.models.kernel.inputs import Inputs
from rcl_torch.models.kernel.process import FittedProcess
from rcl_torch.models.learner import Fitted
from rcl_torch.models.training.learner import FittedNetworks
from rcl_torch.tensors import as_tensor, on_host

PARTS = {
    "outcome": ("network", "kernel", "trees", "index"),
    "propensity": ("network", "linear", "trees"),
}

_EDGE = 1e-4


@dataclass(frozen=True)
class Assignment:
    """The two models of who gets which arm that never see an outcome.

    Attributes:
        slopes: Each member's logistic regression on the tamed `inputs`, (M, d, n).
    """

    trees: FittedTrees
    inputs: Inputs
    slopes: np.ndarray

    def logits(self, x: np.ndarray, member: int) -> np.ndarray:
        """The linear model's and the trees', (2, N, n)."""
        n = self.slopes.shape[-1]
        logits = np.zeros((2, len(x), n))
        logits[0] = self.inputs(as_tensor(x))[0].numpy() @ self.slopes[member]
        found = self.trees.predict(with_arm(x, None, n), member)
        logits[1, :, -found.shape[1] :] = found  # two arms have one logit
        return logits

    def out_of_fold(self, x: np.ndarray, held_out: Sequence[np.ndarray]) -> np.ndarray:
        """Each row's `logits` by a member that held it out; by the first member if none did."""
        holder = np.zeros(len(x), int)
        for member, rows in enumerate(held_out):
            holder[rows] = member
        found = np.zeros((2, len(x), self.slopes.shape[-1]))
        for member in np.unique(holder):
            found[:, holder == member] = self.logits(x[holder == member], member)
        return found


@dataclass(frozen=True)
class Parts:
    """The models of a blend.

    Attributes:
        steering: Turns the assignment's logits into K further inputs of the others, (2, n, K).
        indices: Each member's model of the outcome, less `centre` and over `scale`.
        residual_trees: Of the kernel's residuals, over `scale`, on the covariates and the arm.
    """

    networks: FittedNetworks
    assignment: Assignment
    steering: np.ndarray
    process: FittedProcess
    residual_trees: FittedTrees
    indices: list[Index]
    centre: float
    scale: float

    def predict(
        self, x: np.ndarray, member: int, wanted: np.ndarray, kernel: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each part's outcomes, (4, N, n), and logits, (3, N, n).

        Outcomes that are not `wanted`, (4,), may be anything. `kernel` is that part, if known.
        """
        n = self.steering.shape[1]
        g, logits = (np.zeros((len(p), len(x), n)) for p in PARTS.values())
        if wanted[3]:
            z = torch.cat(self.assignment.inputs(as_tensor(x)), 1)
            g[3] = self.centre + self.scale * self.indices[member](z).double().numpy()
        logits[1:] = self.assignment.logits(x, member)
        x = steered(x, logits[1:], self.steering)
        g[0], propensity = self.networks.predict(x, member)
        logits[0] = np.log(np.maximum(propensity, _EDGE))
        if kernel is None and wanted[1:3].any():
            kernel = self.process.predict(x, member)
        g[1:3] = 0 if kernel is None else kernel
        for arm in range(n if wanted[2] else 0):
            found = self.residual_trees.predict(with_arm(x, np.full(len(x), arm), n), member)
            g[2, :, arm] += self.scale * found[:, 0]
        return g.clip(0, 1) if self.networks.binary else g, logits


def steered(x: np.ndarray, logits: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """What models of g read: the covariates, and the log-odds of any strongly selected arm."""
    odds = np.einsum("pia,pak->ik", logits, steering)
    return np.hstack([x, odds], dtype=x.dtype) if odds.shape[1] else x


def with_arm(x: np.ndarray, arm: np.ndarray | None, n: int) -> np.ndarray:
    """What trees read: the covariates, and a column for each arm. They need one column at least."""
    if arm is None:
        return x if x.shape[1] else np.zeros((len(x), 1), x.dtype)
    return np.hstack([x, arm[:, None] == np.arange(n == 2, n)], dtype=x.dtype)


@dataclass(frozen=True)
class FittedBlend(Fitted):
    """The parts, their `shares` in the outcome and in the logits, and their `fits` to each."""

    models: Parts
    shares: list[np.ndarray]
    intercepts: np.ndarray
    fits: list[np.ndarray]

    @property
    def device(self) -> torch.device:
        return self.models.networks.device

    def curves(self) -> list[dict[str, float]]:
        return self.models.networks.curves()

    def parts(self) -> list[dict[str, Any]]:
        shares = [own / max(own.sum(), 1e-300) for own in self.shares]
        return [
            {"predicts": predicts, "part": part, "share": shares[i][j], "r2": self.fits[i][j]}
            for i, predicts in enumerate(PARTS)
            for j, part in enumerate(PARTS[predicts])
        ]

    @on_host()
    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        g, logits = self.models.predict(x, member, self.shares[0] > 0)
        logits = np.tensordot(self.shares[1], logits, 1) + self.intercepts
        return np.tensordot(self.shares[0], g, 1), softmax(logits, 1)

    def state(self) -> dict[str, Any]:
        models, assignment = self.models, self.models.assignment
        return {
            "networks": models.networks.state(),
            "process": models.process.state(),
            "residual_trees": models.residual_trees.state(),
            "indices": [{k: v.numpy() for k, v in vars(one).items()} for one in models.indices],
            "centre": models.centre,
            "scale": models.scale,
            "arm_trees": assignment.trees.state(),
            "inputs": {name: part.numpy() for name, part in vars(assignment.inputs).items()},
            "slopes": assignment.slopes,
            "steering": models.steering,
            "shares": self.shares,
            "intercepts": self.intercepts,
            "fits": self.fits,
        }

    @classmethod
    def restore(cls, state: dict[str, Any], networks: FittedNetworks) -> "FittedBlend":
        inputs = Inputs(**{name: torch.tensor(part) for name, part in state["inputs"].items()})
        models = Parts(
            networks,
            Assignment(FittedTrees.restore(state["arm_trees"]), inputs, state["slopes"]),
            state["steering"],
            FittedProcess.restore(state["process"]),
            FittedTrees.restore(state["residual_trees"]),
            [Index(**{k: torch.tensor(v) for k, v in one.items()}) for one in state["indices"]],
            state["centre"],
            state["scale"],
        )
        return cls(models, state["shares"], state["intercepts"], state["fits"])
